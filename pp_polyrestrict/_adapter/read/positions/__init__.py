"""Taps, shunts and switches as decisions: which move together, and the problem at any of their settings."""

from .settings import MOST_COMBINATIONS, Positions, no_positions, read_positions

__all__ = ["MOST_COMBINATIONS", "Positions", "no_positions", "read_positions"]
