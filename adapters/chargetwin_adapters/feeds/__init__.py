"""Prices, the sky class and other histories that arrive live."""
