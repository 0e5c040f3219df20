"""The per-unit model of a net, and the check of it against pandapower."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.notes import announce
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.write.crosscheck import Validation, cross_check
from .._adapter.write.findings import phase_findings
from .pipeline import summary
from .pipeline.failures import infeasible
from .pipeline.options import check_flags


class Feeder:
    """The per-unit model of a net, on the base `sn_mva`. The dense matrices are built when first asked for.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.from_pandapower(pr.networks.three_node())
        Feeder: 3 buses in per unit of 1 MVA
          It is radial, with 1 slack.
          Z, R and X are 2 by 2.
    """

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.sn_mva = reading.problem.network.base_mva

    def __repr__(self) -> str:
        network, node = self._reading.problem.network, self._reading.source.grid.bus_node
        loops, slacks = int(network.closes_loop.sum()), int(self._reading.source.sources.slack.sum())
        shown = int(np.isin(node, network.tree.children).sum())
        return summary.summary(
            f"Feeder: {summary.counted(len(node), 'bus', 'buses')} in per unit of {self.sn_mva:g} MVA",
            f"It is {'meshed' if loops else 'radial'}, with {summary.counted(slacks, 'slack')}.",
            f"No slack reaches {summary.counted(int((node < 0).sum()), 'bus', 'buses')}." if (node < 0).any() else "",
            f"Z, R and X are {shown} by {shown}.",
        )

    @cached_property
    def Z(self) -> pd.DataFrame:
        """The inverse of pandapower's bus admittance matrix without the slacks, by bus.

        Buses fused with a slack, and those that no slack reaches, are left out. Fused buses have equal rows.
        """
        network, node = self._reading.problem.network, self._reading.source.grid.bus_node
        shown = np.isin(node, network.tree.children)
        rows, buses = (
            np.searchsorted(network.tree.children, node[shown]),
            self._reading.columns.index("bus")[shown].rename("bus"),
        )
        return pd.DataFrame(network.impedance_matrix()[0][np.ix_(rows, rows)], buses, buses)

    @property
    def R(self) -> pd.DataFrame:
        """The real part of Z."""
        return pd.DataFrame(self.Z.to_numpy().real, self.Z.index, self.Z.columns)

    @property
    def X(self) -> pd.DataFrame:
        """The imaginary part of Z."""
        return pd.DataFrame(self.Z.to_numpy().imag, self.Z.index, self.Z.columns)


def from_pandapower(net: pp.pandapowerNet) -> Feeder:
    """The per-unit model of a net, equal to that of `pp.runpp`. The net is not changed.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.from_pandapower(pr.networks.three_node()).R.round(4).to_numpy().tolist()
        [[0.01, 0.01], [0.01, 0.02]]
    """
    return Feeder(read(net, Purpose(costs=False, limits=False, holding="always")))


def validate(net: pp.pandapowerNet, *, three_phase: bool = False) -> Validation:
    """Hold the package's own power flow against `pp.runpp`, at the net's present set-points.

    With `three_phase`, it is that of the phases, against `pp.runpp_3ph`. Limits play no part. The net is not changed.

    Raises:
        CrossCheckError: They differ by more than 1e-6 pu.
        InfeasibleError: There is no power flow solution to compare.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.validate(pr.networks.two_node()).max_difference_pu < 1e-6
        True
    """
    check_flags(three_phase=three_phase)
    purpose = Purpose(costs=False, limits=False, holding="always", fixed_voltages=True, three_phase=three_phase)
    reading = read(net, purpose)
    if reading.source.options.get("enforce_q_lims"):  # a gen at its limit then lets its voltage go
        reading = read(net, replace(purpose, holding="never"))
    solved = reading.formulation.power_flow(reading.present)
    if solved is None:
        raise infeasible(reading, None, "At the net's present set-points", u=reading.present)
    checked = cross_check(reading, solved)
    announce([*(phase_findings(reading) if three_phase else ()), *checked.findings])
    return checked.validation
