"""Pictures of the results. Each function draws on the axes that it is given, or on new ones, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as _error:
    raise ImportError("pp_polyrestrict.plotting needs matplotlib. Install it with: pip install matplotlib") from _error

from ._nets import hosting_capacity, voltage_profile
from ._results import convergence, envelopes, flexibility_area, region_slice
from ._schedule import schedule

__all__ = [
    "convergence",
    "envelopes",
    "flexibility_area",
    "hosting_capacity",
    "region_slice",
    "schedule",
    "voltage_profile",
]
