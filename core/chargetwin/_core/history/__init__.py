"""Histories: where they come from, and what a plugin may know of them."""
