"""Modbus TCP, driven by register maps: written in TOML, or found by SunSpec discovery."""
