"""Plugins that commit to plans and bids."""
