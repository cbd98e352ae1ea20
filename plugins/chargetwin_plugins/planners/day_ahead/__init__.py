"""The day-ahead stage: section 4.3.3 of the EPFL report (Chevron et al., 2023)."""
