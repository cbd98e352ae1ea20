"""The tracking layer of a highway station: section 3.2 of Klemets et al. (2024)."""
