"""The controllable transformers and shunts, each with what it is in the network at every one of its positions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ...._errors import InvalidNetError
from ...._model.arrays import Complexes, Indices
from ...._model.network import Branches
from ... import private
from ...check.positions import (
    POSITION_COLUMNS,
    controllable_rows,
    has_table,
    idle_tap_fault,
    position_faults,
    position_range,
    table_name,
)
from ...check.schema import WINDINGS
from ...private import Converted
from ..network.grid import without_units
from ..reading import Source

# The rows of `branch_values`.
IMPEDANCE = slice(0, 2)
END_SHUNT = slice(2, 4)
TAP = 4

_NONE = np.zeros(0, int)

_Rows = dict[int, pd.Series]  # the cells of some rows of one table


@dataclass(frozen=True, eq=False)
class Device:
    """One that no slack reaches has no winding and no bus."""

    et: str
    row: int  # in its table
    label: int
    positions: range
    present: int  # an index into `positions`, as is `neutral`
    neutral: int
    windings: Indices  # of a transformer's branches
    buses: Indices  # a shunt's row of net.bus
    values: Complexes  # by position: the `branch_values` of its branches, or a shunt's admittance

    @property
    def name(self) -> str:
        return f"{self.et} {self.label}"

    def branches_in(self, converted: Converted) -> tuple[Indices, Indices]:
        """A transformer's branches in any switching state, and their places in `values`."""
        branches = np.flatnonzero((converted.branch_row == self.row) & (converted.branch_et == self.et))
        branches = branches[np.isin(converted.winding[branches], self.windings)]
        return branches, np.searchsorted(self.windings, converted.winding[branches])


def branch_values(branches: Branches | Converted) -> Complexes:
    """Each branch's column has the impedance from both ends, both end shunts, and the tap."""
    return np.vstack([branches.impedance, branches.end_shunt, branches.tap])


def read_devices(source: Source) -> list[Device]:
    net = source.columns.net
    rows = {et: {int(row): net[et].iloc[row] for row in controllable_rows(net, et)} for et in POSITION_COLUMNS}
    faults = [fault for et in rows for cells in rows[et].values() for fault in position_faults(net, et, cells)]
    if faults:
        raise InvalidNetError(faults)
    shunts = [_shunt(source, row, cells) for row, cells in rows.pop("shunt").items()]
    transformers = list(_transformers(source, {et: own for et, own in rows.items() if own}))
    faults = [fault for device in transformers for fault in _tap_faults(device)]
    if faults:
        raise InvalidNetError(faults)
    return [*transformers, *shunts]


def _tap_faults(device: Device) -> Iterator[str]:
    if not len(device.windings) or len(device.positions) == 1:
        return
    values = device.values
    if not (np.isfinite(values).all() and values[:, IMPEDANCE].all() and values[:, TAP].all()):
        yield f"{device.name}: at some tap_pos its impedance or ratio is zero or empty. Check its taps."
    elif (values == values[0]).all():
        yield idle_tap_fault(device.et, device.label)


def _device(
    et: str, row: int, cells: pd.Series, values: Complexes, windings: Indices = _NONE, buses: Indices = _NONE
) -> Device:
    positions = position_range(et, cells)
    present = cells[POSITION_COLUMNS[et]]
    neutral = np.nan_to_num(cells.get("tap_neutral", np.nan), nan=present)
    neutral = np.clip(neutral, positions[0], positions[-1])
    return Device(
        et=et,
        row=row,
        label=int(cells.name),
        positions=positions,
        present=int(present) - positions.start,
        neutral=int(neutral) - positions.start,
        windings=windings,
        buses=buses,
        values=values,
    )


def _shunt(source: Source, row: int, cells: pd.Series) -> Device:
    net = source.columns.net
    grid = source.grid
    steps = np.array(position_range("shunt", cells))
    bus = net.bus.index.get_loc(cells.bus)
    if grid.bus_node[bus] < 0:
        return _device("shunt", row, cells, np.zeros((len(steps), 0), complex))
    if has_table("shunt", cells):
        table = _own_table(net, "shunt", cells).loc[steps, ["p_mw", "q_mvar"]].astype(float).fillna(0.0)
        power = table.p_mw.to_numpy() + 1j * table.q_mvar.to_numpy()
    else:
        power = steps * complex(cells.p_mw, cells.q_mvar)
    rated_kv = np.nan_to_num(cells.get("vn_kv", np.nan), nan=net.bus.vn_kv.iat[bus])
    base_kv = grid.converted.base_kv[grid.converted.bus_row[bus]]
    admittance = power.conj() * (base_kv / rated_kv) ** 2 / net.sn_mva
    return _device("shunt", row, cells, admittance[:, None], buses=np.array([bus]))


def _own_table(net: pp.pandapowerNet, et: str, cells: pd.Series) -> pd.DataFrame:
    """An element's rows of its characteristic table, by position."""
    table = net[table_name(et)]
    table = table[table.id_characteristic == cells.id_characteristic_table].drop_duplicates("step", keep="last")
    return table.set_index(table.step.to_numpy(float))


def _transformers(source: Source, rows: dict[str, _Rows]) -> Iterator[Device]:
    if not rows:
        return
    converted = source.grid.converted
    copies = _convert_copies(source, rows)
    values = branch_values(copies)
    for et, own in rows.items():
        # The copies follow the table's own rows, in the order of their originals.
        next_copy = len(source.columns.index(et))
        copy_count = sum(len(position_range(et, cells)) for cells in own.values())
        branch_of = np.full((next_copy + copy_count, len(WINDINGS)), -1)
        of_table = np.flatnonzero(copies.branch_et == et)
        branch_of[copies.branch_row[of_table], copies.winding[of_table]] = of_table
        for row, cells in own.items():
            branches = np.flatnonzero((converted.branch_et == et) & (converted.branch_row == row))
            count = len(position_range(et, cells))
            by_position = branch_of[next_copy : next_copy + count, converted.winding[branches]]
            yield _device(et, row, cells, values[:, by_position].swapaxes(0, 1), windings=converted.winding[branches])
            next_copy += count


def _convert_copies(source: Source, rows: dict[str, _Rows]) -> Converted:
    """Add a copy of each transformer for each position, so that one conversion by pandapower gives them all."""
    net = without_units(source.columns.net)
    for et, own in rows.items():
        _add_copies(net, et, own)
    try:
        with np.errstate(all="ignore"):
            return private.convert(net, source.options)
    except (UserWarning, FloatingPointError, ValueError) as error:
        text = f"pandapower cannot convert each tap_pos of the controllable transformers ({error}). Check them."
        raise InvalidNetError([text]) from error


def _add_copies(net: pp.pandapowerNet, et: str, own: _Rows) -> None:
    ranges = [position_range(et, cells) for cells in own.values()]
    original = np.repeat(list(own), [len(positions) for positions in ranges])
    tap_pos = np.concatenate(ranges).astype(float)
    copies = net[et].iloc[original].assign(tap_pos=tap_pos)
    copies.index = net[et].index.max() + 1 + np.arange(len(copies))
    tabled = [row for row, cells in own.items() if has_table(et, cells)]
    if tabled:
        # pandapower reads one position for each characteristic, so each copy needs its own.
        table = net[table_name(et)]
        added = pd.concat([_own_table(net, et, own[row]).loc[tap_pos[original == row]] for row in tabled])
        ids = int(table.id_characteristic.max()) + 1 + np.arange(len(added))
        copies.loc[np.isin(original, tabled), "id_characteristic_table"] = ids
        net[table_name(et)] = pd.concat([table, added.assign(id_characteristic=ids)], ignore_index=True)
    net[et] = pd.concat([net[et], copies])
