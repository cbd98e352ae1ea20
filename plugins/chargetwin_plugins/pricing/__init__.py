"""Charging prices that keep a station able to give its reserve, after Čičić, Gasnier and
Canudas-de-Wit (CDC 2023)."""
