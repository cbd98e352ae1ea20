"""Readers of history files, as their publishers write them."""
