"""Frequency reserve from V2G chargers that each decide alone, after Ziras et al. (PSCC 2018)."""
