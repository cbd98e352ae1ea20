"""The conformance checks of control plugins and of adapters, and the stand-ins that they run between."""
