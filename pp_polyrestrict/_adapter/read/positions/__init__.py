"""Tap positions and shunt steps as decisions: which move together, and the problem at any of their settings."""

from .settings import Positions, no_positions, read_positions

__all__ = ["Positions", "no_positions", "read_positions"]
