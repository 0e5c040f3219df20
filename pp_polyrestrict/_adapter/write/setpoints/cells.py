"""Which of the quantities y each cell of a set-point table shows."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._model.arrays import Indices, Mask, Reals, Texts
from ...read.layout import element_index
from ...read.reading import Reading

_POWERS = ("p_mw", "q_mvar")  # in the order of the `part` that `Powers` takes


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell that has a value is a sum of terms coefficient * y[entry] + offset, or the root of one.

    The arrays have an entry for each term.
    """

    index: pd.MultiIndex
    columns: pd.Index
    row: Indices
    column: Indices
    entry: Indices
    coefficient: Reals
    offset: Reals
    is_root: Mask


class FreeSlacks(NamedTuple):
    """The slacks whose voltage is chosen."""

    sources: Indices
    labels: pd.MultiIndex


class _Terms(NamedTuple):
    """Some terms of `Cells`. A single value stands for all of them."""

    row: Indices
    name: Texts | str
    entry: Indices
    coefficient: Reals | float
    offset: Reals | float = 0.0
    is_root: bool = False


def free_slacks(reading: Reading) -> FreeSlacks:
    sources = reading.source.sources
    free = _free_slack_sources(reading)
    elements = sources.labels(reading.columns)[free] if len(free) else free
    return FreeSlacks(free, element_index(sources.et[free], elements))


def _free_slack_sources(reading: Reading) -> Indices:
    sources = reading.source.sources
    return np.flatnonzero(sources.slack & reading.voltage.controllable[sources.holder])


def setpoint_index(reading: Reading) -> pd.MultiIndex:
    """The rows of a set-point table: the units, and then the slacks whose voltage is chosen."""
    units = reading.source.layout.index
    return units.append(free_slacks(reading).labels) if reading.voltage.controllable.any() else units


# There is a table for each iterate and each time step, and its cells change only with the sources' limits.
_CELLS_BY_LIMITS: "weakref.WeakKeyDictionary[Any, Cells]" = weakref.WeakKeyDictionary()


def cells_of(reading: Reading) -> Cells:
    if reading.limits not in _CELLS_BY_LIMITS:
        _CELLS_BY_LIMITS[reading.limits] = _find_cells(reading)
    return _CELLS_BY_LIMITS[reading.limits]


def _find_cells(reading: Reading) -> Cells:
    blocks = [np.broadcast_arrays(*terms) for terms in (*_unit_terms(reading), *_source_terms(reading))]
    row, name, entry, coefficient, offset, is_root = (np.concatenate(part) for part in zip(*blocks, strict=True))
    columns = _column_order(reading, name.tolist())
    return Cells(setpoint_index(reading), columns, row, columns.get_indexer(name), entry, coefficient, offset, is_root)


def _unit_terms(reading: Reading) -> Iterator[_Terms]:
    """The powers that are set-points. A dcline's to end has no P of its own, and a unit that holds a voltage no Q."""
    layout = reading.source.layout
    problem = reading.problem
    setpoints = problem.quantities.u
    base_mva = problem.network.base_mva
    has_p = np.flatnonzero(layout.p_name != "")
    yield _Terms(layout.row[has_p], layout.p_name[has_p], setpoints[problem.units.layout.p[has_p]], base_mva)
    has_q = np.setdiff1d(np.arange(len(layout)), reading.source.holding_units)
    yield _Terms(layout.row[has_q], layout.q_name[has_q], setpoints[problem.units.layout.q[has_q]], base_mva)


def _source_terms(reading: Reading) -> Iterator[_Terms]:
    """The voltage of each source that has a row, and those of its powers that follow from the power flow."""
    sources = reading.source.sources
    quantities = reading.problem.quantities
    slacks = _free_slack_sources(reading)
    row = _source_rows(reading, slacks)
    shown = np.flatnonzero(row >= 0)
    if not len(shown):
        return
    yield _Terms(row[slacks], "p_mw", *reading.powers.fed_in(slacks, 0))

    holding = shown[sources.held[shown]]
    entry, coefficient, offset = reading.powers.fed_in(holding, 1)
    sign = np.where(sources.et[holding] == "dcline", -1, 1)  # res_dcline has what each end draws
    names = column_names("q", sources.end[holding], "mvar")
    yield _Terms(row[holding], names, entry, sign * coefficient, sign * offset)

    held_voltage = quantities.u[reading.problem.units.layout.held[sources.holder]]
    squared_voltage = np.where(sources.held, held_voltage, quantities.v[sources.node])
    yield _Terms(row[shown], column_names("vm", sources.end[shown], "pu"), squared_voltage[shown], 1.0, is_root=True)

    for part, name in enumerate(_POWERS):
        for place, entry, coefficient in reading.powers.drawn_within(slacks, part):
            yield _Terms(row[slacks][place], name, entry, coefficient)


def _source_rows(reading: Reading, free_slacks: Indices) -> Indices:
    """Each source's row in the table, or -1 if it has none."""
    layout = reading.source.layout
    unit = reading.source.source_unit
    row = np.full(len(unit), -1)
    row[unit >= 0] = layout.row[unit[unit >= 0]]
    row[free_slacks] = len(layout.index) + np.arange(len(free_slacks))
    return row


def _column_order(reading: Reading, names: list[str]) -> pd.Index:
    """The usual columns come first. Only a table of asymmetric units alone does without p_mw and q_mvar."""
    usual: list[str] = []
    if not names or set(_POWERS) & set(names):
        usual += _POWERS
    if "gen" in reading.source.layout.et:
        usual.append("vm_pu")
    return pd.Index(dict.fromkeys([*usual, *names]))


def column_names(quantity: str, ends: Texts, unit: str) -> Texts:
    """The column of a quantity for each of the sources' ends, such as "vm_pu" or "vm_from_pu"."""
    return np.char.add(np.char.add(quantity, ends), f"_{unit}")
