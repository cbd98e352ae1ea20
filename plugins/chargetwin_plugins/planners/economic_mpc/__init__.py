"""The economic layer of a highway station: section 3.1 of this paper.

Klemets, Haugen and Torsæter, "MPC-based control structure for high-power charging stations capable of
providing ancillary services", Int. J. Electrical Power and Energy Systems, 2024.
"""
