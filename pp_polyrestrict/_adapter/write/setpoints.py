"""The model's vectors as tables in pandapower's terms, and back."""

import numpy as np
import pandas as pd

from ..._errors import OptionError
from ..._model.arrays import Array
from ..._model.powerflow import power_flow
from ..read.reading import Reading
from ..read.units import element_index

_UNIT_OF = {"vm_pu": "pu", "loading_percent": "%", "p_mw": "MW", "q_mvar": "Mvar"}


def free_slacks(reading: Reading) -> tuple[Array, pd.MultiIndex]:
    """The controllable slacks: their positions among the roots, and their labels."""
    which = np.flatnonzero(reading.voltage.controllable)
    slacks = [reading.source.grid.slacks[k] for k in which]
    return which, element_index([s.et for s in slacks], [reading.columns.index(s.et)[s.position] for s in slacks])


def setpoint_index(reading: Reading) -> pd.MultiIndex:
    index = reading.source.layout.index
    return index.append(free_slacks(reading)[1]) if reading.voltage.controllable.any() else index


def setpoint_columns(reading: Reading, u: Array, x: Array | None) -> dict[str, Array]:
    """Without the state x, what follows from it (a gen's voltage, a slack's power) is NaN."""
    feeder, units = reading.problem.feeder, reading.problem.units
    power, is_gen = units.power(u) * feeder.base_mva, reading.source.layout.et == "gen"
    if not _has_voltages(reading):
        return {"p_mw": power.real, "q_mvar": power.imag}
    which = np.flatnonzero(reading.voltage.controllable)
    P, Q, v, _ = np.full((4, len(feeder)), np.nan) if x is None else x.reshape(4, -1)
    vm = np.where(is_gen & (units.sign != 0), (np.sqrt(np.abs(v)) * np.abs(feeder.ratio))[units.node], np.nan)
    power = np.append(power, (P + 1j * Q)[feeder.tree.roots[which]] * feeder.base_mva)
    return {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": np.append(vm, np.sqrt(units.slack_v(u)[which]))}


def _has_voltages(reading: Reading) -> bool:
    return bool(len(reading.source.layout.positions["gen"]) or reading.voltage.controllable.any())


def setpoint_table(reading: Reading, u: Array, x: Array | None) -> pd.DataFrame:
    return pd.DataFrame(setpoint_columns(reading, u, x), setpoint_index(reading))


def table_with_state(reading: Reading, u: Array) -> pd.DataFrame:
    """The set-point table, with a power flow run only if the table has cells that need one."""
    solved = power_flow(reading.problem, u) if _has_voltages(reading) else None
    return setpoint_table(reading, u, None if solved is None else solved[1])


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
    index, (which, slack_index) = reading.source.layout.index, free_slacks(reading)
    strangers = table.index[~table.index.isin(index.append(slack_index))]
    if len(strangers):
        names = ", ".join(f"{et} {element}" for et, element in strangers[:10])
        raise OptionError(f"{what} has rows for what is not a controllable unit in service: {names}. Drop them.")
    if not {"p_mw", "q_mvar", "vm_pu"} & set(table.columns):
        raise OptionError(f"{what} has none of the columns p_mw, q_mvar and vm_pu. Add one.")
    try:
        cells = table.reindex(columns=["p_mw", "q_mvar", "vm_pu"]).astype(float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"{what} must hold numbers: {error}") from error
    vm = np.full(len(reading.voltage.controllable), np.nan)
    vm[which] = cells.reindex(slack_index).vm_pu
    return np.concatenate([cells.reindex(index).to_numpy()[:, :2].T.ravel(), vm])


def setpoint_vector(reading: Reading, table: pd.DataFrame, what: str) -> Array:
    """The vector u of a set-point table. Cells may be left out only where the unit has no choice."""
    units, base = reading.problem.units, reading.problem.feeder.base_mva
    entries = table_entries(reading, table, what)
    u = np.concatenate([entries[: 2 * len(units)] / base, np.abs(units.slack_v(entries)) * units.slack_v(entries)])
    missing = units.free[~np.isfinite(u[units.free])]
    if len(missing):
        names = ", ".join("{} {} {}".format(*label) for label in entry_labels(reading, missing[:10]))
        raise OptionError(f"{what} lacks a finite number for {names}. Fill it in.")
    return np.where(np.isnan(u), units.project(np.nan_to_num(u)), u)


def entry_labels(reading: Reading, entries: Array) -> list[tuple[str, int, str]]:
    """The et, element and column of these entries of u."""
    units = [(str(et), int(element)) for et, element in reading.source.layout.index]
    slacks = [(s.et, int(reading.columns.index(s.et)[s.position]), "vm_pu") for s in reading.source.grid.slacks]
    labels = [(*unit, column) for column in ("p_mw", "q_mvar") for unit in units] + slacks
    return [labels[k] for k in entries]


def limit_name(reading: Reading, row: int) -> str:
    limits = reading.problem.limits
    return f"{limits.et[row]} {limits.element[row]} {limits.column[row]}"


def limit_table(reading: Reading, rows: Array, excess: Array, prices: Array | None = None) -> pd.DataFrame:
    """These limit rows, the furthest first, with a branch's ends merged."""
    limits = reading.problem.limits
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    keys = list(zip(limits.et[rows].tolist(), limits.element[rows].tolist(), limits.column[rows].tolist(), strict=True))
    number = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    group = np.array([number[key] for key in keys], int)
    first = rows[np.unique(group, return_index=True)[1]]
    table = {
        "et": limits.et[first].astype(object),
        "element": limits.element[first],
        "column": limits.column[first].astype(object),
        "limit": limits.limit[first],
        "value": limits.values(excess)[first],
    }
    if prices is None:
        return pd.DataFrame({**table, "excess": np.abs(table["value"] - table["limit"])})
    return pd.DataFrame({**table, "price": np.bincount(group, (prices * limits.bound_per_unit())[rows], len(first))})


def describe(violations: pd.DataFrame) -> str:
    """The worst few rows of a table of broken limits, as a sentence."""
    parts = []
    for et, element, column, limit, value, excess in violations.head(3).itertuples(index=False):
        unit, side = _UNIT_OF[column[4:]], "below" if column.startswith("min") else "above"
        parts.append(f"{et} {element} is at {value:.6g} {unit}, {excess:.3g} {unit} {side} its {column} of {limit:g}")
    more = f"; and {len(violations) - 3} more limits are broken" if len(violations) > 3 else ""
    return "; ".join(parts) + more + "."
