"""The controllable transformers and shunts, each with what it is in the network at every one of its positions."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import InvalidNetError
from ..._model.arrays import Array
from .. import private
from ..check.positions import (
    POSITION_COLUMNS,
    controllable_rows,
    has_table,
    idle_tap_fault,
    position_faults,
    position_range,
    table_name,
)
from ..check.schema import PHASE_TABLES, UNIT_TABLES
from ..private import Case
from .reading import Source

_NONE = np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Device:
    """One that no slack reaches has no branch and no node."""

    et: str
    row: int  # in its table
    label: int
    positions: range
    present: int  # a place in `positions`, as is `neutral`
    neutral: int
    branches: Array  # a transformer's, in the network
    nodes: Array  # a shunt's
    # By position. For each branch: the impedance from both ends, both end shunts, and the tap. Or a shunt's admittance.
    values: Array

    @property
    def name(self) -> str:
        return f"{self.et} {self.label}"


def read_devices(source: Source) -> list[Device]:
    net = source.columns.net
    rows = {et: {int(k): net[et].iloc[k] for k in controllable_rows(net, et)} for et in POSITION_COLUMNS}
    if faults := [fault for et in rows for row in rows[et].values() for fault in position_faults(net, et, row)]:
        raise InvalidNetError(faults)
    devices = [*_transformers(source, rows), *(_shunt(source, k, row) for k, row in rows["shunt"].items())]
    for device in (device for device in devices if len(device.branches) and len(device.positions) > 1):
        if not (np.isfinite(device.values).all() and device.values[:, [0, 4]].all()):
            faults.append(f"{device.name}: at some tap_pos its impedance or ratio is zero or empty. Check its taps.")
        elif (device.values == device.values[0]).all():
            faults.append(idle_tap_fault(device.et, device.label))
    if faults:
        raise InvalidNetError(faults)
    return devices


def _device(et: str, k: int, row: pd.Series, branches: Array, nodes: Array, values: Array) -> Device:
    positions, present = position_range(et, row), row[POSITION_COLUMNS[et]]
    neutral = np.clip(np.nan_to_num(row.get("tap_neutral", np.nan), nan=present), positions[0], positions[-1])
    places = (int(position) - positions.start for position in (present, neutral))
    return Device(et, k, int(row.name), positions, next(places), next(places), branches, nodes, values)


def _shunt(source: Source, k: int, row: pd.Series) -> Device:
    net, grid, steps = source.columns.net, source.grid, np.array(position_range("shunt", row))
    bus = net.bus.index.get_loc(row.bus)
    if grid.bus_node[bus] < 0:
        return _device("shunt", k, row, _NONE, _NONE, np.zeros((len(steps), 0)))
    power = steps * complex(row.p_mw, row.q_mvar)
    if has_table("shunt", row):
        table = _own_table(net, "shunt", row).loc[steps, ["p_mw", "q_mvar"]].astype(float).fillna(0.0)
        power = table.p_mw.to_numpy() + 1j * table.q_mvar.to_numpy()
    rated_kv = np.nan_to_num(row.get("vn_kv", np.nan), nan=net.bus.vn_kv.iat[bus])
    admittance = power.conj() * (grid.case.base_kv[grid.case.bus_row[bus]] / rated_kv) ** 2 / net.sn_mva
    return _device("shunt", k, row, _NONE, grid.bus_node[[bus]], admittance[:, None])


def _own_table(net: pp.pandapowerNet, et: str, row: pd.Series) -> pd.DataFrame:
    table = net[table_name(et)]
    table = table[table.id_characteristic == row.id_characteristic_table].drop_duplicates("step", keep="last")
    return table.set_index(table.step.to_numpy(float))


def _transformers(source: Source, rows: dict[str, dict[int, pd.Series]]) -> list[Device]:
    if not (rows := {et: rows[et] for et in ("trafo", "trafo3w") if rows[et]}):
        return []
    case, copies, devices = source.grid.case, _convert_copies(source, rows), []
    values = np.vstack([copies.impedance, copies.end_shunt, copies.tap])
    for et in rows:
        first, of_table = len(source.columns.index(et)), np.flatnonzero(copies.branch_et == et)
        found = np.full((first + sum(len(position_range(et, row)) for row in rows[et].values()), 3), -1)
        found[copies.branch_position[of_table], copies.winding[of_table]] = of_table
        in_table = np.flatnonzero(case.branch_et == et)
        for k, row in rows[et].items():
            branches, count = in_table[case.branch_position[in_table] == k], len(position_range(et, row))
            own = found[first : first + count, case.winding[branches]]
            devices.append(_device(et, k, row, branches, _NONE, values[:, own].swapaxes(0, 1)))
            first += count
    return devices


def _convert_copies(source: Source, rows: dict[str, dict[int, pd.Series]]) -> Case:
    """Add a copy of each transformer for each position, so that one conversion by pandapower gives them all."""
    net, tables = copy.copy(source.columns.net), list[pd.DataFrame]()
    for name in (*UNIT_TABLES, *PHASE_TABLES, "dcline"):
        net[name] = net[name][net[name].slack.to_numpy()] if name == "gen" else net[name].iloc[:0]
    for et, own in rows.items():
        ranges = [position_range(et, row) for row in own.values()]
        which, positions = np.repeat(list(own), list(map(len, ranges))), np.concatenate(ranges).astype(float)
        copies = net[et].iloc[which].assign(tap_pos=positions)
        copies.index = net[et].index.max() + 1 + np.arange(len(copies))
        if tabled := [k for k, row in own.items() if has_table(et, row)]:
            # pandapower reads one position for each characteristic, so each copy needs its own.
            first = int(net[table_name(et)].id_characteristic.max()) + 1 + sum(map(len, tables))
            steps = pd.concat([_own_table(net, et, own[k]).loc[positions[which == k]] for k in tabled])
            tables.append(steps.assign(id_characteristic=first + np.arange(len(steps))))
            copies.loc[np.isin(which, tabled), "id_characteristic_table"] = first + np.arange(len(steps))
        net[et] = pd.concat([net[et], copies])
    if tables:
        net[table_name("trafo")] = pd.concat([net[table_name("trafo")], *tables], ignore_index=True)
    with np.errstate(all="ignore"):
        try:
            return private.convert(net, source.options)
        except (UserWarning, FloatingPointError, ValueError) as error:
            text = f"pandapower cannot convert each tap_pos of the controllable transformers ({error}). Check them."
            raise InvalidNetError([text]) from error
