"""The real-time stage: section 4.3.5 of the EPFL report (Chevron et al., 2023)."""
