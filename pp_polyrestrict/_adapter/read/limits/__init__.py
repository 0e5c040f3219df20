"""The net's limits as rows on the quantities y, measured as the `res_*` tables measure them.

A new limit is a line in the schema's `LIMITS`, and a function that yields its block of rows, listed in `_BLOCKS`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from ...._model.arrays import Mask
from ...._model.limits import Limits
from ...check.schema import LIMITS, PHASE_LIMITS, POWER_LIMITS
from ..columns import Columns, Key
from ..powers import Powers
from .curves import curve_refusals, curve_rows
from .exchange import exchange_rows, rating_rows
from .loading import loading_faults, loading_rows, unrated_rows
from .rows import Block, join_blocks, name_origins
from .voltage import VoltageLimits, unbalance_rows, voltage_faults, voltage_rows

# Each gets what is known of the net and the study. Its `powers` has the grid, the columns and the places in y.
_BLOCKS: tuple[Callable[["NetLimits"], Iterable[Block]], ...] = (
    voltage_rows,
    loading_rows,
    unbalance_rows,
    exchange_rows,
    rating_rows,
    curve_rows,
)

_NO_ROWS_ON_POWER = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen", "poly_cost")
_OTHER_LIMITS = {limit.column for limit in LIMITS} - {*POWER_LIMITS, *PHASE_LIMITS}


@dataclass(frozen=True, eq=False)
class NetLimits:
    """The limits for one set of columns."""

    powers: Powers
    fixed_voltages: bool
    enforce_sn_mva: bool

    @cached_property
    def voltage(self) -> VoltageLimits:
        return VoltageLimits(self.powers, self.fixed_voltages)

    @cached_property
    def letting_go(self) -> Mask:
        """The sources that let their voltage go at a Q limit, and so need no row for it."""
        sources = self.powers.sources
        return sources.held & self.voltage.lets_go[sources.holder]

    @cached_property
    def rows(self) -> Limits:
        rows = join_blocks((block for blocks in _BLOCKS for block in blocks(self)), self.powers.at)
        return name_origins(rows, self.powers.columns)

    @cached_property
    def unrated(self) -> Limits:
        """The rows at 100 % for the branches that have a rating, but no limit."""
        return join_blocks(unrated_rows(self), self.powers.at)

    @cached_property
    def faults(self) -> tuple[str, ...]:
        """The contradictions that show only once it is known which buses are fused."""
        return (*self.voltage.faults(), *self.powers.sources.faults(self.powers.columns))

    @cached_property
    def refusals(self) -> tuple[str, ...]:
        return tuple(curve_refusals(self.powers))


def limit_faults(columns: Columns) -> Iterator[str]:
    """The contradictions that the tables alone show."""
    yield from voltage_faults(columns)
    yield from loading_faults(columns)


def moves_limits(columns: Columns, replaced: Iterable[Key]) -> bool:
    """Whether a replaced column can bear on the rows. A unit's own range does so only through a capability curve."""
    return any(
        table not in _NO_ROWS_ON_POWER or table in columns.curves or column in _OTHER_LIMITS
        for table, column in replaced
    )
