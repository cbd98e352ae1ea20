"""Dashboards and alert rules for a site, on the tables of its store."""
