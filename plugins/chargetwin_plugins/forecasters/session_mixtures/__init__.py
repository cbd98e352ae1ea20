"""Possible days of a station: section 4.1.2 of the EPFL report (Chevron et al., 2023)."""
