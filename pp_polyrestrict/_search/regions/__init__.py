"""Searches within a polytope."""
