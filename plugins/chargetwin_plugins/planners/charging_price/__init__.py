"""Charging prices that keep a station able to give its reserve, after Čičić et al. (CDC 2023)."""
