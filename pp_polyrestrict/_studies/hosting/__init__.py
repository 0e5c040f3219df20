"""Hosting capacity. `study` is the way in, and a connection request shares the rest."""
