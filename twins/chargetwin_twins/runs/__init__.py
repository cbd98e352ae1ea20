"""A run's folder: what is recorded in it, and the figures drawn from that."""
