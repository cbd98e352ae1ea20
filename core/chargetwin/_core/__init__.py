"""The private core. Import from `chargetwin` and its public modules instead."""
