"""Replay a unit at constant power, also beside a voltage-dependent load.

`pp.runpp` multiplies a bus's whole net demand by the factor f(vm) of its loads, a unit's power S included. A storage
that draws S (1 / f(vm) - 1), at the answer's vm, makes up for that. pandapower then still scales the fixed demand by
itself, so the replay has the answer's voltage only if that demand was modelled rightly.
"""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ...._model.arrays import Complexes, Indices
from ...private import SPLIT_LOAD_SHARES
from ...read.demand import SIGN
from ...read.reading import Reading
from .replay import add_rows

_SCALED_TABLES = ("load", "sgen", "storage")  # pandapower does not scale a gen's or a dcline's power


@dataclass(frozen=True, eq=False)
class ConstantPowers:
    """What an answer needs drawn at constant power, in MVA and by row of net.bus."""

    reading: Reading
    setpoints: pd.DataFrame
    V: Complexes  # by node
    plant: Complexes  # of a new plant, which is in no table
    stand_ins: Complexes  # of sgens that stand in for gens

    def add_to(self, replay: pp.pandapowerNet) -> Complexes:
        """This adds the storages to a replay, and returns what they draw at each bus."""
        drawn = self.plant.copy()
        if self.reading.source.shares.any():
            drawn += self._compensation()
        if self.reading.source.scaled_units.any():
            self._give_units_the_shares_of_their_bus(replay)
        rows = np.flatnonzero(drawn)
        if len(rows):
            buses = self.reading.columns.index("bus")[rows]
            storages = pd.DataFrame({"bus": buses, "p_mw": drawn[rows].real, "q_mvar": drawn[rows].imag})
            add_rows(replay, "storage", storages)
        return drawn

    def remove_from(self, solved: pp.pandapowerNet, drawn: Complexes) -> None:
        """This leaves the results of the net's own elements, with each unit at its set-point."""
        surplus = drawn.copy()
        if drawn.any():
            solved["res_storage"] = solved.res_storage.iloc[: len(self.reading.columns.index("storage"))].copy()
        if self.reading.source.scaled_units.any():
            rows, power = self._units("load")
            reported = solved.res_load.p_mw.to_numpy()[rows] + 1j * solved.res_load.q_mvar.to_numpy()[rows]
            np.add.at(surplus, self._bus_rows("load", rows), np.nan_to_num(reported - power))
            for column, values in (("p_mw", power.real), ("q_mvar", power.imag)):
                solved.res_load.iloc[rows, solved.res_load.columns.get_loc(column)] = values
        if surplus.any():
            solved.res_bus["p_mw"] -= surplus.real
            solved.res_bus["q_mvar"] -= surplus.imag

    def _compensation(self) -> Complexes:
        constant = self.plant + self.stand_ins
        for table in _SCALED_TABLES:
            rows, power = self._units(table)
            np.add.at(constant, self._bus_rows(table, rows), SIGN[table] * power)
        node = self.reading.source.grid.bus_node
        vm = np.where(node >= 0, np.abs(self.V[node]), 1.0)
        current_share, impedance_share = self.reading.source.shares[:, :, node]
        p_factor, q_factor = 1 + current_share * (vm - 1) + impedance_share * (vm**2 - 1)
        return constant.real * (1 / p_factor - 1) + 1j * constant.imag * (1 / q_factor - 1)

    def _give_units_the_shares_of_their_bus(self, replay: pp.pandapowerNet) -> None:
        """pandapower takes the mean over all loads of a bus, which these then leave as that of the fixed ones."""
        rows, _ = self._units("load")
        if not len(rows):
            return
        node = self.reading.source.grid.element_node["load"][rows]
        for column, (kind, part) in _share_columns().items():
            percent = np.array(self.reading.columns("load", column, 0.0), float)
            percent[rows] = 100 * self.reading.source.shares[kind, part, node]
            replay.load[column] = percent

    def _units(self, table: str) -> tuple[Indices, Complexes]:
        """The rows of a table that have a set-point, and their P + iQ in the table's own sign."""
        own = self.setpoints[self.setpoints.index.get_level_values(0) == table]
        if own.empty:
            return np.zeros(0, int), np.zeros(0, complex)
        rows = self.reading.columns.index(table).get_indexer(own.index.get_level_values(1))
        return rows, own.p_mw.to_numpy() + 1j * own.q_mvar.to_numpy()

    def _bus_rows(self, table: str, rows: Indices) -> Indices:
        columns = self.reading.columns
        return columns.index("bus").get_indexer(columns(table, "bus")[rows])


def _share_columns() -> dict[str, tuple[int, int]]:
    """Each column of a load's shares, and its place in `Source.shares`: current or impedance, and P or Q."""
    parts = ("_p", "_q") if SPLIT_LOAD_SHARES else ("",)
    return {
        f"const_{kind}{part}_percent": (kind_place, part_place)
        for kind_place, kind in enumerate("iz")
        for part_place, part in enumerate(parts)
    }
