"""What the adapters for equipment share: health, retries, listeners, map files and safe values."""
