"""Three-layer control of a highway charging station, and its baselines.

Klemets, Haugen and Torsæter, "MPC-based control structure for high-power charging stations capable of
providing ancillary services", Int. J. Electrical Power and Energy Systems, 2024.
"""
