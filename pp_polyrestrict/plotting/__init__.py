"""Pictures of the results. Each function draws on the axes that it is given, or on new ones, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as _error:
    raise ImportError("pp_polyrestrict.plotting needs matplotlib. Install it with: pip install matplotlib") from _error

from ._connection import connection
from ._convergence import convergence
from ._envelopes import envelopes
from ._flexibility import flexibility_area
from ._hosting import hosting_capacity
from ._profile import voltage_profile
from ._region import region_slice
from ._resupply import resupply
from ._schedule import schedule

__all__ = [
    "connection",
    "convergence",
    "envelopes",
    "flexibility_area",
    "hosting_capacity",
    "region_slice",
    "resupply",
    "schedule",
    "voltage_profile",
]
