"""Frequency reserve from V2G chargers that each decide alone, after Ziras, Zecchino and Marinelli
(PSCC 2018)."""
