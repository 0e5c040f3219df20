"""Which result each plot takes, and the error for another."""

from collections.abc import Callable
from typing import NamedTuple

import pandapower as pp
import pandas as pd

from .._errors import OptionError
from .._studies.connection.result import ConnectionResult
from .._studies.flexibility import FlexibilityArea
from .._studies.opf.result import OPFResult
from .._studies.regions.region import Region
from .._studies.schedule.result import Schedule


class Drawable(NamedTuple):
    """Something that a plot takes."""

    name: str
    call: str  # of the plot that draws it
    fits: Callable[[object], bool]


def _of_type(kind: type) -> Callable[[object], bool]:
    return lambda given: isinstance(given, kind)


def _is_table(given: object, levels: int, *columns: str) -> bool:
    """A table is known by its columns, since its `attrs` do not survive a file."""
    return isinstance(given, pd.DataFrame) and given.index.nlevels == levels and {*columns} <= {*given.columns}


def _is_capacity(given: object) -> bool:
    """The steps of a connection have the same two columns, and one more."""
    return _is_table(given, 1, "p_mw", "limit") and not _is_table(given, 1, "wanted_mw")


NET = Drawable("a pandapower net", "voltage_profile(net)", _of_type(pp.pandapowerNet))
OPF = Drawable("the result of pr.runopp", "convergence(result)", _of_type(OPFResult))
CONNECTION = Drawable("the result of pr.connection", "connection(result)", _of_type(ConnectionResult))
AREA = Drawable("the result of pr.flexibility_area", "flexibility_area(area)", _of_type(FlexibilityArea))
REGION = Drawable("the result of pr.restriction", "region_slice(region, x, y)", _of_type(Region))
SCHEDULE = Drawable("the result of pr.schedule", "schedule(plan)", _of_type(Schedule))
CAPACITY = Drawable("the table of pr.hosting_capacity", "hosting_capacity(net, capacity)", _is_capacity)
ENVELOPES = Drawable(
    "the table of pr.operating_envelopes",
    "envelopes(table)",
    lambda given: _is_table(given, 2, "min_limit", "max_limit"),
)
PLANS = Drawable(
    "the table of pr.resupply",
    "resupply(net, plans)",
    lambda given: _is_table(given, 2, "unsupplied_mw", "limit"),
)
_DRAWABLES = (NET, OPF, CONNECTION, AREA, REGION, SCHEDULE, CAPACITY, ENVELOPES, PLANS)


def check_input(plot: str, argument: str, given: object, wanted: Drawable) -> None:
    """The error names what the plot takes, and the plot that suits what it was given."""
    if wanted.fits(given):
        return
    takes = f"pr.plotting.{plot} takes {wanted.name} as `{argument}`"
    for other in _DRAWABLES:
        if other.fits(given):
            raise OptionError(f"{takes}, but got {other.name}. Draw that with pr.plotting.{other.call}.")
    if isinstance(given, pd.DataFrame):
        raise OptionError(f"{takes}, but got a table that no plot draws. Pass the whole result.")
    raise OptionError(f"{takes}, but got an object of type {type(given).__name__}, which no plot draws.")
