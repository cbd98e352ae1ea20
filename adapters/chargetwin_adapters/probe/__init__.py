"""Commissioning: see what a device says, without a site file, and without commanding it."""

from .probing import probe

__all__ = ["probe"]
