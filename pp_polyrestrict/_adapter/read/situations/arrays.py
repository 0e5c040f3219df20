"""The demand and the held voltages of many cases at once, as arrays with a column for each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...._model.arrays import Complexes, Indices, Mask, Reals, sparse
from ...._model.demand import Demand, UncertainDemand
from ...._model.series import Series
from ..columns import Columns
from ..demand import SIGN, fixed_power, fixed_rows
from ..layout import is_unit
from ..profiles import Profiles
from ..reading import Reading
from ..slack_bands import voltage_radius
from ..uncertainty import uncertain_demand, with_regulators_bands
from .grouping import POWERS, equal_rows

_CELLS_AT_ONCE = 50_000  # cases times ports. The arrays of so many stay in the processor's cache


def single_series(reading: Reading) -> Series:
    return replace(Series.of(reading.problem), held_v=_squared_by_entry(reading, reading.voltage.set_vm[None]))


def series_of(first: Reading, profiles: Profiles, steps: Indices, uncertainty: float | pd.DataFrame | None) -> Series:
    """These steps, which have the same limit rows as the first of them, whose reading this is.

    Where nothing is dispatched, u is to be `first.present`, and what a unit gives beyond that is part of the demand.
    """
    source = first.source
    own = first.problem.demand
    shape = (len(own.power), len(steps))
    is_dependent = source.shares.any()
    power = np.empty(shape, complex)
    current = np.empty(shape, complex) if is_dependent else own.current[:, None]
    impedance = np.empty(shape, complex) if is_dependent else own.impedance[:, None]
    uncertain = None if uncertainty is None else UncertainDemand(np.empty(shape, complex), np.empty(shape, complex))

    tables = list(dict.fromkeys(table for table, column in profiles.values if column in POWERS))
    fixed = _Change(first, {table: fixed_rows(source.grid, first.columns, table) for table in tables})
    of_units = _Change(first, {} if source.purpose.dispatch else {table: _units(first, table) for table in tables})
    size = max(_CELLS_AT_ONCE // len(own.power), 1)
    for start in range(0, len(steps), size):
        part = slice(start, start + size)
        columns = _columns_at(first.columns, profiles, steps[part])
        change = fixed.at(columns)
        if is_dependent:
            shares = source.shares[..., None]
            more_current, more_impedance = change.real * shares[:, 0] + 1j * change.imag * shares[:, 1]
            current[:, part] = own.current[:, None] + more_current
            impedance[:, part] = own.impedance[:, None] + more_impedance
            change = change - more_current - more_impedance
        power[:, part] = own.power[:, None] + of_units.at(columns) + change
        if uncertain is not None and uncertainty is not None:
            ranges = uncertain_demand(replace(first, columns=columns), uncertainty, len(steps[part]))
            uncertain.centre[:, part] = ranges.centre
            uncertain.radius[:, part] = ranges.radius

    if uncertain is not None and not (uncertain.centre.any() or uncertain.radius.any()):
        uncertain = None
    held_vm = held_voltages(first, profiles, steps)
    bands = with_regulators_bands(first, None if uncertainty is None else voltage_radius(first, uncertainty, held_vm))
    if bands is not None:
        nothing = np.zeros((len(own.power), 1), complex)
        uncertain = replace(uncertain or UncertainDemand(nothing, nothing), voltage_radius=bands)
    held_v = _squared_by_entry(first, held_vm)
    return Series(first.problem, Demand(power, current, impedance), held_v=held_v, uncertain=uncertain)


def held_voltages(first: Reading, profiles: Profiles, steps: Indices) -> Reals:
    """The voltage in the tables at each held port, as steps by ports. It has one row if no profile moves any."""
    sources = first.source.sources
    held_vm = first.voltage.set_vm[None]
    for (table, column), (rows, values) in profiles.values.items():
        if column == "vm_pu":
            own = np.flatnonzero((sources.et == table) & sources.held & ~sources.shares_node)
            place = pd.Index(rows).get_indexer(sources.table_row[own])
            held_vm = np.broadcast_to(held_vm, (len(steps), held_vm.shape[1])).copy()
            held_vm[:, sources.holder[own[place >= 0]]] = values[np.ix_(steps, place[place >= 0])]
    return held_vm


def alike_in_voltages(first: Reading, profiles: Profiles, steps: Indices) -> list[Indices]:
    """The places in `steps`, in groups whose held voltages one series can take.

    A fixed voltage has a limit row only in the cases in which it breaks that limit. And only a reading sets the voltage
    of sources that share a node, as they may after switching even if they do not in the intact net.
    """
    sources = first.source.sources
    broken = first.voltage.broken_by(held_voltages(first, profiles, steps)) & ~first.voltage.controllable
    parts = list(broken)
    for (table, column), (rows, values) in profiles.values.items():
        if column == "vm_pu":
            is_shared = np.isin(rows, sources.table_row[(sources.et == table) & sources.shares_node])
            parts.append(values[np.ix_(steps, is_shared)])
    return equal_rows(np.hstack(parts))


def _squared_by_entry(reading: Reading, held_vm: Reals) -> Reals:
    """The squares as the voltages of u by cases, with NaN for those that are chosen or cut off."""
    layout = reading.source.setpoints
    is_fixed = ~reading.voltage.controllable
    held_v = np.full((layout.voltages, len(held_vm)), np.nan)
    held_v[layout.voltage_of_port[is_fixed]] = held_vm.T[is_fixed] ** 2
    return held_v


def _units(reading: Reading, table: str) -> Mask:
    return is_unit(reading.columns, table) & (reading.source.grid.element_node[table] >= 0)


def _columns_at(columns: Columns, profiles: Profiles, steps: Indices) -> Columns:
    """The columns, with each power that has a profile as steps by rows."""
    replaced = {}
    for key, (rows, values) in profiles.values.items():
        if key[1] in POWERS:
            replaced[key] = np.tile(columns(*key), (len(steps), 1))
            replaced[key][:, rows] = values[steps]
    return columns.replacing(replaced)


class _Change:
    """How much more than in one reading some rows of some tables draw at each port."""

    def __init__(self, first: Reading, rows: dict[str, Mask]) -> None:
        grid = first.source.grid
        self.options = first.source.options
        self.size = len(grid.network.port_bus)
        self.terms = []
        for table, is_counted in rows.items():
            counted = np.flatnonzero(is_counted)
            for phase in first.columns.phases_of(table) if len(counted) else ():
                ports = grid.ports(table, phase)[:, counted]
                share = SIGN[table] / (grid.network.base_mva * len(ports))
                drawn = sparse([(ports, counted, share)], (self.size, len(is_counted)))
                self.terms.append((table, phase, drawn, fixed_power(first.columns, table, self.options, phase)))

    def at(self, columns: Columns) -> Complexes:
        """The change as ports by cases, for columns that have the cases in rows."""
        change = np.zeros((self.size, 1), complex)
        for table, phase, drawn, power in self.terms:
            change = change + drawn @ np.atleast_2d(fixed_power(columns, table, self.options, phase) - power).T
        return change
