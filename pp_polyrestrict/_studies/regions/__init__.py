"""Polytopes of safe set-points."""
