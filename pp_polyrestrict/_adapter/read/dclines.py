"""DC lines. Each is dispatched in the direction of its present `p_mw`, with the losses of `pp.runpp`."""

import numpy as np

from ..._model.arrays import Array
from .columns import Columns

_LEAST_FORWARD_MW = 1e-9  # at exactly 0, pp.runpp would take the fixed losses from the other end


def end_powers(columns: Columns) -> tuple[Array, Array]:
    """Each end draws slope * p_mw + offset, in MW. Both are (2, dclines), for the from end and the to end."""
    kept, loss = 1 - columns("dcline", "loss_percent") / 100, columns("dcline", "loss_mw")
    backwards, ones = columns("dcline", "p_mw") < 0, np.ones(len(kept))
    return np.where(backwards, [kept, -ones], [ones, -kept]), np.where(backwards, [loss, 0 * loss], [0 * loss, loss])


def p_range(columns: Columns) -> tuple[Array, Array]:
    """`max_p_mw` is on the power that is sent, in either direction."""
    low, most = columns.limit("dcline", "min_p_mw"), columns.limit("dcline", "max_p_mw")
    backwards = [np.maximum(np.where(low < 0, low, -most), -most), np.zeros(len(most))]
    forwards = [np.maximum(low, np.minimum(_LEAST_FORWARD_MW, most)), most]
    return tuple(np.where(columns("dcline", "p_mw") < 0, backwards, forwards))
