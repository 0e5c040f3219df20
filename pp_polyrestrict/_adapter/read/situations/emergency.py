"""The N-1 limit columns. After an outage each takes the place of the usual limit, wherever it is not empty."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._errors import InvalidNetError
from ...._model.arrays import Reals, Texts
from ...check.schema import N_MINUS_1, OUTAGE_TABLES, TABLES, VOLTAGE_LIMITS, limit_of
from ...check.values import NOT_A_NUMBER, numbers, plain_limits, plain_name
from ..columns import Columns, Key
from ..profiles import Profiles

_READ = {
    table: tuple(name for name, usual in N_MINUS_1.items() if table in limit_of(usual).tables)
    for table in ("bus", *OUTAGE_TABLES)
}


class _Column(NamedTuple):
    values: Reals  # NaN where the usual limit applies
    origin: Texts  # the name of the column that applies


@dataclass(frozen=True, eq=False)
class EmergencyLimits:
    """The cells of the N-1 columns, by the usual column that they stand in for."""

    given: Mapping[Key, _Column]

    @property
    def origins(self) -> dict[Key, Texts]:
        return {key: column.origin for key, column in self.given.items()}

    def over(self, usual: Mapping[Key, Reals]) -> dict[Key, Reals]:
        """These columns, with the N-1 limit in each cell that has one."""
        cells = dict(usual)
        for key in self.given.keys() & usual.keys():
            values = self.given[key].values
            cells[key] = np.where(np.isnan(values), usual[key], values)
        return cells

    def over_profiles(self, profiles: Profiles) -> Profiles:
        """These profiles, likewise."""
        values = dict(profiles.values)
        for key in self.given.keys() & values.keys():
            rows, usual = values[key]
            given = self.given[key].values[rows]
            values[key] = values[key]._replace(values=np.where(np.isnan(given), usual, given))
        return replace(profiles, values=values)

    def cells(self, columns: Columns) -> dict[Key, Reals]:
        """The tables' limit columns that an outage changes."""
        return self.over({key: columns(*key) for key in self.given})


def read_emergency_limits(columns: Columns) -> EmergencyLimits:
    """Read the N-1 columns, or raise one error for all that is wrong with them. Of two spellings the lower counts."""
    faults: list[str] = []
    given: dict[Key, _Column] = {}
    for table, names in _READ.items():
        for name in names:
            values = _read_column(columns, table, name, faults)
            if not np.isnan(values).all():
                usual = N_MINUS_1[name]
                earlier = given.get((table, usual), _Column(np.full(len(values), np.nan), np.full(len(values), usual)))
                counts = ~np.isnan(values) & ~(earlier.values <= values)
                given[table, usual] = _Column(
                    np.where(counts, values, earlier.values), np.where(counts, name, earlier.origin)
                )
    limits = EmergencyLimits(given)
    faults += _crossed_voltages(columns, limits)
    if faults:
        raise InvalidNetError(faults)
    return limits


def _read_column(columns: Columns, table: str, name: str, faults: list[str]) -> Reals:
    values, unreadable = numbers(columns(table, name))
    values = plain_limits(values)
    used = columns(table, "in_service")
    faults += columns.faults(table, used & unreadable, f"{name} is no number. {NOT_A_NUMBER}")
    unreachable = values == np.inf if limit_of(name).is_lower else values <= 0
    faults += columns.faults(
        table, used & unreachable, f"nothing can meet its {name}. Leave it empty for the usual limit."
    )
    return values


def _crossed_voltages(columns: Columns, limits: EmergencyLimits) -> Iterator[str]:
    after = columns.replacing(limits.cells(columns))
    after.origins = limits.origins
    low, high = (after.limit("bus", column) for column in VOLTAGE_LIMITS)
    rows = np.flatnonzero(columns("bus", "in_service") & (low > high))
    low_names, high_names = (after.origin("bus", column, rows) for column in VOLTAGE_LIMITS)
    for label, low_name, high_name in zip(columns.index("bus")[rows], low_names, high_names, strict=True):
        yield f"bus {label}: {low_name} is above {high_name}. Correct one of them."


def unread_emergency_columns(columns: Columns) -> Iterator[str]:
    """The columns that look like N-1 limits and hold a number, but have another name or are in another table."""
    for table in TABLES:
        for name in columns.net[table].columns.tolist():
            looks_like_one = plain_name(name).startswith(("min_", "max_")) and "nminus1" in plain_name(name)
            if looks_like_one and name not in _READ.get(table, ()):
                values, _ = numbers(columns(table, name))
                if np.isfinite(values).any():
                    yield f"{name!r} in net.{table}"
