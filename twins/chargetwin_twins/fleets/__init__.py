"""Reports on many cars at one site."""
