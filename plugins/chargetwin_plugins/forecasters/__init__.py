"""Plugins that say what will happen."""
