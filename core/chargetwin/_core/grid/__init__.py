"""The grid model: defined in pandapower, solved from prepared matrices."""
