"""The model's voltages, by bus and under the names of pandapower's results."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes
from ..read.reading import Reading


class VoltageNames(NamedTuple):
    """The two result columns of one phase."""

    magnitude: str
    angle: str


def bus_voltages(reading: Reading, V: Complexes) -> Complexes:
    """The complex voltages, as (phases, rows of net.bus). A bus that no slack reaches has NaN."""
    node = reading.source.grid.bus_node
    by_node = reading.problem.network.phase_voltages(V)
    return np.where(node >= 0, by_node[:, node], np.nan)


def voltage_names(reading: Reading) -> list[VoltageNames]:
    """The result columns of each phase."""
    infixes = [f"_{phase}" if phase else "" for phase in reading.columns.phases]
    return [VoltageNames(f"vm{infix}_pu", f"va{infix}_degree") for infix in infixes]
