"""Commissioning: see what a device says, without a site file, and without commanding it."""
