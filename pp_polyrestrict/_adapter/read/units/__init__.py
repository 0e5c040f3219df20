"""The controllable units: their own limits, their present set-points, and what they draw."""

from .building import read_units
from .faults import unit_faults

__all__ = ["read_units", "unit_faults"]
