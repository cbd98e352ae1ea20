"""Plugins that ask the guard for power."""
