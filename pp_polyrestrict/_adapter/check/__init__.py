"""Tidy the tables, and say what is wrong with them or not modelled."""
