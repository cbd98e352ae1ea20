"""The choice of V2G chargers' levels: section V-D of Ziras, Zecchino and Marinelli (PSCC 2018)."""
