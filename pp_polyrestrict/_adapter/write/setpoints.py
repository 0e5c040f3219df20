"""Set-point tables, from the model's vectors and back."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._equations.interface import Point
from ..._errors import OptionError
from ..._model.arrays import Array
from ..read.layout import element_index
from ..read.limits import NetLimits
from ..read.reading import Reading

Label = tuple[str, int, str]


@dataclass(frozen=True, eq=False)
class _Cells:
    """Each cell of a set-point table that has a value is a sum of terms coefficient * y[entry] + offset, or a root."""

    index: pd.MultiIndex
    columns: pd.Index
    row: Array
    column: Array
    entry: Array
    coefficient: Array
    offset: Array
    root: Array


def free_slacks(reading: Reading) -> tuple[Array, pd.MultiIndex]:
    """The slacks whose voltage is chosen: their places among the sources, and their labels."""
    sources = reading.source.sources
    which = np.flatnonzero(sources.slack & reading.voltage.controllable[sources.holder])
    return which, element_index(sources.et[which], sources.labels(reading.columns)[which] if len(which) else [])


def setpoint_index(reading: Reading) -> pd.MultiIndex:
    index = reading.source.layout.index
    return index.append(free_slacks(reading)[1]) if reading.voltage.controllable.any() else index


_KNOWN: "weakref.WeakKeyDictionary[NetLimits, _Cells]" = weakref.WeakKeyDictionary()


def _cells(reading: Reading) -> _Cells:
    """There is a table for each iterate and each time step, and its cells change only with the sources' limits."""
    return _KNOWN.get(reading.limits) or _KNOWN.setdefault(reading.limits, _find_cells(reading))


def _find_cells(reading: Reading) -> _Cells:
    layout, sources, at = reading.source.layout, reading.source.sources, reading.problem.quantities
    unit, count, base = reading.source.source_unit, len(layout), reading.problem.network.base_mva
    row = np.append(layout.row, -1)[unit]
    slacks = free_slacks(reading)[0] if reading.voltage.controllable.any() else unit[:0]
    row[slacks] = len(layout.index) + np.arange(len(slacks))
    has_p, has_q = np.flatnonzero(layout.p_name != ""), np.setdiff1d(np.arange(count), reading.source.holding_units)
    parts: list[tuple[Any, ...]] = [
        (layout.row[has_p], layout.p_name[has_p], at.u[has_p], base, 0.0, False),
        (layout.row[has_q], layout.q_name[has_q], at.u[count + has_q], base, 0.0, False),
    ]
    if len(shown := np.flatnonzero(row >= 0)):
        held, end = shown[sources.held[shown]], sources.end
        (entry, coefficient, offset), sign = reading.powers.fed_in(held, 1), np.where(end[held] == "", 1, -1)
        voltage = np.where(sources.held, at.u[2 * count + sources.holder], at.v[sources.node])
        parts += [
            (row[slacks], "p_mw", *reading.powers.fed_in(slacks, 0), False),
            (row[held], _named("q", end[held], "_mvar"), entry, sign * coefficient, sign * offset, False),
            (row[shown], _named("vm", end[shown], "_pu"), voltage[shown], 1.0, 0.0, True),
        ]
        for part, name in enumerate(("p_mw", "q_mvar")):
            parts += [
                (row[slacks][k], name, *term, 0.0, False) for k, *term in reading.powers.drawn_within(slacks, part)
            ]
    rows, names, *values = (
        np.concatenate(part) for part in zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
    )
    usual = [] if len(names) and not {"p_mw", "q_mvar"} & set(names) else ["p_mw", "q_mvar"]
    columns = pd.Index(dict.fromkeys([*usual, *["vm_pu"] * ("gen" in layout.et), *names.tolist()]))
    return _Cells(setpoint_index(reading), columns, rows, columns.get_indexer(names), *values)


def _named(before: str, ends: Array, after: str) -> Array:
    return np.char.add(np.char.add(before, ends), after)


def setpoint_columns(reading: Reading, y: Array) -> dict[str, Array]:
    """What follows from a power flow, such as a slack's power, is NaN where y is."""
    cells = _cells(reading)
    table, values = (
        np.full((len(cells.columns), len(cells.index)), np.nan),
        cells.coefficient * y[cells.entry] + cells.offset,
    )
    table[cells.column, cells.row] = 0.0
    np.add.at(table, (cells.column, cells.row), np.where(cells.root, np.sqrt(np.abs(values)), values))
    return dict(zip(cells.columns, table, strict=True))


def setpoint_table(reading: Reading, y: Array) -> pd.DataFrame:
    cells = _cells(reading)
    return pd.DataFrame(np.array(list(setpoint_columns(reading, y).values())).T, cells.index, cells.columns)


def table_at(reading: Reading, u: Array, near: Point | None = None) -> pd.DataFrame:
    """The set-point table, with a power flow run only if the table has cells that need one."""
    at = reading.problem.quantities
    point = reading.formulation.power_flow(u, near) if (_cells(reading).entry < at.measured).any() else None
    return setpoint_table(reading, at.unsolved(u) if point is None else point.y)


def entry_labels(reading: Reading, entries: Array) -> list[Label]:
    """The et, element and column of these entries of u. A voltage that several sources hold is named by the first."""
    layout, sources = reading.source.layout, reading.source.sources
    ets, elements = layout.et.tolist(), layout.label.tolist()
    labels = [
        label for names in (layout.p_name, layout.q_name) for label in zip(ets, elements, names.tolist(), strict=True)
    ]
    first = np.flatnonzero(sources.held)[np.unique(sources.holder[sources.held], return_index=True)[1]]
    names = _named("vm", sources.end[first], "_pu").tolist()
    labels += zip(sources.et[first].tolist(), sources.labels(reading.columns)[first].tolist(), names, strict=True)
    return [labels[k] for k in entries]


def node_buses(reading: Reading, nodes: Array) -> list[tuple[str, int]]:
    """("bus", label) of the first bus at each node, or ("node", number) for a star point or an open end."""
    first = dict(
        zip(reading.source.grid.bus_node[::-1].tolist(), reading.columns.index("bus")[::-1].tolist(), strict=True)
    )
    return [("bus", first[node]) if node in first else ("node", node) for node in nodes.tolist()]


def table_entries(reading: Reading, table: pd.DataFrame, what: str) -> Array:
    """A set-point table's cells in the order of u and in its own units, NaN where it has none."""
    if not isinstance(table, pd.DataFrame) or table.index.nlevels != 2 or not table.index.is_unique:
        raise OptionError(f"{what} must be a DataFrame with one row for each (et, element), like result.setpoints.")
    cells, at = _cells(reading), reading.problem.quantities
    strangers = table.index[~table.index.isin(cells.index)]
    if len(strangers):
        names = ", ".join(f"{et} {element}" for et, element in strangers[:10])
        raise OptionError(f"{what} has rows for what is not a controllable unit in service: {names}. Drop them.")
    if not {"p_mw", "q_mvar", "vm_pu", *cells.columns} & set(table.columns):
        raise OptionError(f"{what} has none of the columns p_mw, q_mvar and vm_pu. Add one.")
    try:
        given = table.reindex(columns=cells.columns).astype(float).reindex(cells.index).to_numpy()
    except (TypeError, ValueError) as error:
        raise OptionError(f"{what} must hold numbers: {error}") from error
    entries = np.full(at.size, np.nan)
    entries[cells.entry] = given[cells.row, cells.column]
    return entries[at.u]


def setpoint_vector(reading: Reading, table: pd.DataFrame, what: str) -> Array:
    """The vector u of a set-point table. Cells may be left out only where the unit has no choice."""
    units, base = reading.problem.units, reading.problem.network.base_mva
    entries = table_entries(reading, table, what)
    u = np.concatenate([entries[: 2 * len(units)] / base, np.abs(units.held_v(entries)) * units.held_v(entries)])
    missing = units.free[~np.isfinite(u[units.free])]
    if len(missing):
        names = ", ".join("{} {} {}".format(*label) for label in entry_labels(reading, missing[:10]))
        raise OptionError(f"{what} lacks a finite number for {names}. Fill it in.")
    return np.where(np.isnan(u), units.project(np.nan_to_num(u)), u)
