"""A live run: stand-ins for the devices, the run folder from the journal, and verifying it."""
