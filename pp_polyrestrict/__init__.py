"""Optimal power flow and proved safe regions for pandapower nets."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import networks
from ._adapter.write.crosscheck import Validation
from ._algorithms.run import StopReason
from ._errors import (
    CrossCheckError,
    InfeasibleError,
    InvalidNetError,
    OptionError,
    PolyrestrictError,
    PolyrestrictWarning,
    UnsupportedNetError,
)
from ._studies.bound import LowerBound, lower_bound
from ._studies.envelopes import operating_envelopes
from ._studies.flexibility import FlexibilityArea, flexibility_area
from ._studies.hosting import hosting_capacity
from ._studies.model import Feeder, from_pandapower, validate
from ._studies.opf import runopp
from ._studies.opf_3ph import runopp_3ph
from ._studies.paper import WangRegion, wang_region
from ._studies.profiles import ProfileResult, run_profiles
from ._studies.region import Region, restriction
from ._studies.result import OPFResult
from ._studies.schedule import Schedule, schedule

if _TYPE_CHECKING:
    from . import plotting as plotting

__version__ = _version("pp_polyrestrict")

__all__ = [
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
    "flexibility_area",
    "from_pandapower",
    "hosting_capacity",
    "lower_bound",
    "networks",
    "operating_envelopes",
    "restriction",
    "run_profiles",
    "runopp",
    "runopp_3ph",
    "schedule",
    "validate",
    "wang_region",
]


def __getattr__(name: str) -> object:
    if name == "plotting":  # matplotlib is an extra
        return _import_module(".plotting", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
