"""Resupply after an outage. `study` is the way in."""
