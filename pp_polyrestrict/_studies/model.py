"""The per-unit model of a net, and the check of it against pandapower."""

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.read.reading import Reading, read
from .._adapter.write.crosscheck import Validation, cross_check
from .._model.powerflow import power_flow
from .failures import infeasible


class Feeder:
    """The per-unit model of a net, on the base `sn_mva`. The dense matrices are built when first asked for."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.sn_mva = reading.problem.feeder.base_mva

    @cached_property
    def Z(self) -> pd.DataFrame:
        """The inverse of pandapower's bus admittance matrix without the slacks, by bus.

        Buses fused with a slack, and those that no slack reaches, are left out. Fused buses have equal rows.
        """
        feeder, node = self._reading.problem.feeder, self._reading.source.grid.bus_node
        shown = np.isin(node, feeder.tree.children)
        rows, ratio = np.searchsorted(feeder.tree.children, node[shown]), feeder.ratio[node[shown]]
        buses = self._reading.columns.index("bus")[shown].rename("bus")
        return pd.DataFrame(
            feeder.impedance_matrix()[0][np.ix_(rows, rows)] * np.outer(ratio, ratio.conj()), buses, buses
        )

    @property
    def R(self) -> pd.DataFrame:
        """The real part of Z."""
        return pd.DataFrame(self.Z.to_numpy().real, self.Z.index, self.Z.columns)

    @property
    def X(self) -> pd.DataFrame:
        """The imaginary part of Z."""
        return pd.DataFrame(self.Z.to_numpy().imag, self.Z.index, self.Z.columns)


def from_pandapower(net: pp.pandapowerNet) -> Feeder:
    """The per-unit model of a radial net, equal to that of `pp.runpp`. The net is not changed."""
    return Feeder(read(net, with_costs=False))


def validate(net: pp.pandapowerNet) -> Validation:
    """Hold the package's own power flow against `pp.runpp`, at the net's present set-points. The net is not changed.

    Raises:
        CrossCheckError: They differ by more than 1e-6 pu.
        InfeasibleError: There is no power flow solution to compare.
    """
    reading = read(net, with_costs=False)
    solved = power_flow(reading.problem, reading.present)
    if solved is None:
        raise infeasible(reading, None, "At the net's present set-points", u=reading.present)
    return cross_check(reading, reading.present, solved[0])[0]
