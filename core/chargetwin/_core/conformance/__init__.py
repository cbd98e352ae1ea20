"""The conformance suite for adapters, and the stand-ins that it runs them between."""
