"""Optimal power flow and proved safe regions for pandapower nets."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import _released, networks
from ._errors import (
    CrossCheckError,
    InfeasibleError,
    InvalidNetError,
    OptionError,
    PolyrestrictError,
    PolyrestrictWarning,
    UnsupportedNetError,
)
from ._search.run import StopReason
from ._studies.bound import LowerBound, lower_bound
from ._studies.connection.result import ConnectionResult
from ._studies.connection.study import connection
from ._studies.envelopes import operating_envelopes
from ._studies.feeder import Feeder, from_pandapower
from ._studies.flexibility import FlexibilityArea, flexibility_area
from ._studies.hosting.study import hosting_capacity
from ._studies.opf.result import OPFResult
from ._studies.opf.study import runopp
from ._studies.opf.three_phase import runopp_3ph
from ._studies.profiles.study import ProfileResult, run_profiles
from ._studies.regions.region import Region
from ._studies.regions.study import restriction
from ._studies.regions.wang import WangRegion, wang_region
from ._studies.resupply.study import resupply
from ._studies.schedule.study import Schedule, schedule
from ._studies.validate import Validation, validate

if _TYPE_CHECKING:
    from . import plotting as plotting

__version__ = _version("pp_polyrestrict")

__all__ = [
    "ConnectionResult",
    "CrossCheckError",
    "Feeder",
    "FlexibilityArea",
    "InfeasibleError",
    "InvalidNetError",
    "LowerBound",
    "OPFResult",
    "OptionError",
    "PolyrestrictError",
    "PolyrestrictWarning",
    "ProfileResult",
    "Region",
    "Schedule",
    "StopReason",
    "UnsupportedNetError",
    "Validation",
    "WangRegion",
    "connection",
    "flexibility_area",
    "from_pandapower",
    "hosting_capacity",
    "lower_bound",
    "networks",
    "operating_envelopes",
    "restriction",
    "resupply",
    "run_profiles",
    "runopp",
    "runopp_3ph",
    "schedule",
    "validate",
    "wang_region",
]


def _publish() -> None:
    """A pickle names a class by its module. With that of the package, no move inside it can break one."""
    for name in __all__:
        if isinstance(value := globals()[name], type):
            value.__module__ = __name__
    _released.restore_paths(globals())


_publish()


def __getattr__(name: str) -> object:
    if name == "plotting":  # matplotlib is an extra
        return _import_module(".plotting", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
