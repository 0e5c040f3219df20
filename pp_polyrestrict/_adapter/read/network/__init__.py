"""The passive part of a net, and where pandapower's buses, branches and elements sit in it."""

from .grid import Grid, build_grid
from .three_phase import build_phase_grid

__all__ = ["Grid", "build_grid", "build_phase_grid"]
