"""Searches over set-points. They see a formulation only through its interface."""
