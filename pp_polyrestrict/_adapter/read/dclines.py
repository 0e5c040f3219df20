"""DC lines. Each is dispatched in the direction of its present `p_mw`, with the losses of `pp.runpp`."""

import numpy as np

from ..._model.arrays import Array
from .columns import Columns

_LEAST_FORWARD_MW = 1e-9  # at exactly 0, pp.runpp would take the fixed losses from the other end


def _backwards(columns: Columns) -> Array:
    """`pp.runpp` counts 0 as backwards. A line at 0 is dispatched forwards, unless it has to stay there."""
    p_mw = columns("dcline", "p_mw")
    stays = (columns.limit("dcline", "max_p_mw") == 0) | ((p_mw == 0) & (not columns.limits))
    return (p_mw < 0) | stays


def end_powers(columns: Columns) -> tuple[Array, Array]:
    """Each end draws slope * p_mw + offset, in MW. Both are (2, dclines), for the from end and the to end."""
    kept, loss = 1 - columns("dcline", "loss_percent") / 100, columns("dcline", "loss_mw")
    backwards, ones = _backwards(columns), np.ones(len(kept))
    return np.where(backwards, [kept, -ones], [ones, -kept]), np.where(backwards, [loss, 0 * loss], [0 * loss, loss])


def p_range(columns: Columns) -> tuple[Array, Array]:
    """`max_p_mw`, and a `min_p_mw` above 0, are on the power that is sent, in either direction."""
    low, most = columns.limit("dcline", "min_p_mw"), columns.limit("dcline", "max_p_mw")
    backwards = [np.maximum(np.where(low < 0, low, -most), -most), np.where(low > 0, -low, 0.0)]
    forwards = [np.maximum(low, np.minimum(_LEAST_FORWARD_MW, most)), most]
    return tuple(np.where(_backwards(columns), backwards, forwards))
