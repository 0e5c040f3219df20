"""The per-unit model of a net."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse.linalg import splu

from .._adapter import Purpose
from .._model.arrays import Complexes, Indices, Sparse
from .pipeline import Result, Study, summary
from .pipeline.memory import check_memory, memory_explained

_COLUMNS_AT_ONCE = 256  # of Z. Solving for all at once would take three times the memory of Z itself
_WAY_OUT = "Take one feeder of the net with pp.select_subnet. The studies need no Z, and take the whole net."


@dataclass(frozen=True, eq=False, repr=False)
class Feeder(Result):
    """The per-unit model of a net. The dense matrices are built when first asked for.

    Attributes:
        sn_mva: The base of the per-unit values.
        notes: The text of each warning.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.from_pandapower(pr.networks.three_node())
        Feeder: 3 buses in per unit of 1 MVA
          It is radial, with 1 slack.
          Z, R and X are 2 by 2.
    """

    sn_mva: float
    _admittance: Sparse  # between the nodes that are no slacks
    _buses: pd.Index  # those at such a node
    _rows: Indices  # of `_admittance`, for each of those buses
    _bus_count: int
    _unsupplied_count: int
    _slack_count: int
    _is_meshed: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        unsupplied = summary.counted(self._unsupplied_count, "bus", "buses")
        return summary.summary(
            f"Feeder: {summary.counted(self._bus_count, 'bus', 'buses')} in per unit of {self.sn_mva:g} MVA",
            f"It is {'meshed' if self._is_meshed else 'radial'}, with {summary.counted(self._slack_count, 'slack')}.",
            f"No slack reaches {unsupplied}." if self._unsupplied_count else "",
            f"Z, R and X are {len(self._buses)} by {len(self._buses)}.",
            notes=self.notes,
        )

    @cached_property
    def Z(self) -> pd.DataFrame:
        """The inverse of pandapower's bus admittance matrix without the slacks, by bus.

        Buses fused with a slack, and those that no slack reaches, are left out. Fused buses have equal rows.

        Raises:
            OptionError: The matrix, of 16 bytes for each pair of buses, does not fit in memory.
        """
        size = len(self._buses)
        what = f"Z of {size:,} buses"
        check_memory(what, np.dtype(complex).itemsize * size**2, _WAY_OUT)
        with memory_explained(what, _WAY_OUT):
            return pd.DataFrame(_inverse(self._admittance, self._rows), self._buses, self._buses, copy=False)

    @property
    def R(self) -> pd.DataFrame:
        """The real part of Z."""
        return pd.DataFrame(self.Z.to_numpy().real, self._buses, self._buses, copy=False)

    @property
    def X(self) -> pd.DataFrame:
        """The imaginary part of Z."""
        return pd.DataFrame(self.Z.to_numpy().imag, self._buses, self._buses, copy=False)


def _inverse(matrix: Sparse, places: Indices) -> Complexes:
    """The rows and the columns of a sparse matrix's inverse at these places."""
    inverse = np.empty((len(places), len(places)), complex)
    if not len(places):
        return inverse
    factors = splu(matrix.tocsc())
    for first in range(0, len(places), _COLUMNS_AT_ONCE):
        columns = places[first : first + _COLUMNS_AT_ONCE]
        unit_vectors = np.zeros((matrix.shape[0], len(columns)), complex, order="F")
        unit_vectors[columns, np.arange(len(columns))] = 1.0
        inverse[:, first : first + len(columns)] = factors.solve(unit_vectors)[places]
    return inverse


def from_pandapower(net: pp.pandapowerNet, **pandapower_keywords: Any) -> Feeder:
    """The per-unit model of a net, equal to that of `pp.runpp`.

    Args:
        net: It is not changed.
        pandapower_keywords: The power flow keywords, as for `runopp`.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.from_pandapower(pr.networks.three_node()).R.round(4).to_numpy().tolist()
        [[0.01, 0.01], [0.01, 0.02]]
    """
    study = Study("from_pandapower", pandapower_keywords)
    if study.options.get("run_control"):
        study.note_no_effect("run_control", "the matrices are those at the taps in the tables. Leave it out.")
    reading = study.read(net, Purpose(costs=False, limits=False, holding="always", controllers=False), chosen=None)
    network = reading.problem.network
    bus_node = reading.source.grid.bus_node
    nodes = network.tree.children
    is_shown = np.isin(bus_node, nodes)
    return Feeder(
        sn_mva=network.base_mva,
        _admittance=network.admittance[nodes][:, nodes],
        _buses=reading.columns.index("bus")[is_shown].rename("bus"),
        _rows=np.searchsorted(nodes, bus_node[is_shown]),
        _bus_count=len(bus_node),
        _unsupplied_count=int((bus_node < 0).sum()),
        _slack_count=int(reading.source.sources.slack.sum()),
        _is_meshed=bool(network.closes_loop.any()),
        **study.record(),
    )
