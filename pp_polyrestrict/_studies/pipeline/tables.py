"""The tables of a result over time, and the row that one time step gives to each."""

import numpy as np

from ..._adapter import Reading, bus_voltages, power_names, setpoint_columns, voltage_names
from ..._model.arrays import Complexes, Reals


def power_tables(reading: Reading) -> list[str]:
    """p_mw and q_mvar, and on three phases p_a_mw, q_a_mvar and so on."""
    phases = dict.fromkeys(("", *reading.columns.phases))
    return [name for phase in phases for name in power_names(phase)]


def voltage_tables(reading: Reading) -> list[str]:
    """vm_pu, or on three phases vm_a_pu, vm_b_pu and vm_c_pu."""
    return [magnitude for magnitude, _ in voltage_names(reading)]


def power_rows(reading: Reading, y: Reals) -> dict[str, Reals]:
    """The powers by unit. A table that applies to no unit gets no row."""
    columns = setpoint_columns(reading, y)
    return {name: columns[name] for name in power_tables(reading) if name in columns}


def voltage_rows(reading: Reading, V: Complexes) -> dict[str, Reals]:
    """The voltage magnitudes by bus."""
    return dict(zip(voltage_tables(reading), np.abs(bus_voltages(reading, V)), strict=True))
