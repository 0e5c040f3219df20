"""The exchange with each ext_grid on three phases, which `pp.runpp_3ph` does not always report in full."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp

from ..._model.arrays import Complexes, Mask, Reals, sparse
from ..check.schema import PHASE_POWERS
from ..read.reading import Reading

_AGREEMENT = 1e-6  # as a share of the exchange, or in MVA if that is less than 1 MVA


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
