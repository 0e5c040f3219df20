"""The exchange with the grid. On three phases, `pp.runpp_3ph` does not always report it in full."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp

from ..._model.arrays import Complexes, Mask, Reals, Sparse, sparse
from ..check.schema import PHASE_POWERS
from ..read.powers import ACTIVE, REACTIVE
from ..read.reading import Reading

_AGREEMENT = 1e-6  # as a share of the exchange, or in MVA if that is less than 1 MVA


@dataclass(frozen=True, eq=False)
class GridExchange:
    """C y + offset is the P in MW and the Q in Mvar that the net draws from the grid. P has no offset."""

    C: Sparse
    offset: Reals


def grid_exchange(reading: Reading) -> GridExchange:
    """The grid is all the ext_grids together, or the slack gens of a net that has none."""
    sources = reading.source.sources
    et = "ext_grid" if "ext_grid" in sources.et else "gen"
    rows = sources.table_row[(sources.et == et) & sources.slack]
    entries = []
    offset = np.zeros(2)
    for part in (ACTIVE, REACTIVE):
        powers = reading.powers.of(et, part)
        of_grid = sparse(powers.entries, (len(powers.offset), reading.problem.quantities.size))[rows]
        entries.append((part, of_grid.indices, of_grid.data))
        offset[part] = powers.offset[rows].sum()
    return GridExchange(sparse(entries, (2, reading.problem.quantities.size)), offset)


@dataclass(frozen=True, eq=False)
class Exchanges:
    """P + iQ in MVA, summed over the phases, by row of net.ext_grid."""

    modelled: Complexes
    reported: Complexes  # in `res_ext_grid_3ph`

    @property
    def difference_mva(self) -> Reals:
        return np.abs(self.modelled - self.reported)

    @property
    def differs(self) -> Mask:
        return self.difference_mva > _AGREEMENT * np.maximum(np.abs(self.modelled), 1.0)

    @property
    def trusted(self) -> Complexes:
        """pandapower's figure, unless it leaves something out. The study warns of that."""
        return np.where(self.differs, self.modelled, self.reported)


def exchanges_3ph(reading: Reading, y: Reals, solved: pp.pandapowerNet) -> Exchanges:
    p_mw, q_mvar = (_modelled_power(reading, y, part) for part in (0, 1))
    by_phase = solved.res_ext_grid_3ph[list(PHASE_POWERS)].to_numpy(float).T.reshape(2, 3, -1)
    reported_p_mw, reported_q_mvar = by_phase.sum(axis=1)
    return Exchanges(p_mw + 1j * q_mvar, reported_p_mw + 1j * reported_q_mvar)


def _modelled_power(reading: Reading, y: Reals, part: int) -> Reals:
    entries, offset = reading.powers.of("ext_grid", part)
    return sparse(entries, (len(offset), len(y))) @ y + offset
