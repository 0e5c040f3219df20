"""DC lines. Each is dispatched in the direction of its present `p_mw`, with the losses of `pp.runpp`."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Mask, Reals
from .columns import Columns

_LEAST_FORWARD_MW = 1e-9  # at exactly 0, pp.runpp would take the fixed losses from the other end


class EndPowers(NamedTuple):
    """Each end draws slope * p_mw + offset, in MW. Both are (2, dclines), for the from end and the to end."""

    slope: Reals
    offset: Reals


def _is_backwards(columns: Columns) -> Mask:
    """`pp.runpp` counts 0 as backwards. A line at 0 is dispatched forwards, unless it has to stay there."""
    p_mw = columns("dcline", "p_mw")
    stays = (columns.limit("dcline", "max_p_mw") == 0) | ((p_mw == 0) & (not columns.limits))
    return (p_mw < 0) | stays


def end_powers(columns: Columns) -> EndPowers:
    arriving = 1 - columns("dcline", "loss_percent") / 100
    fixed_loss = columns("dcline", "loss_mw")
    whole = np.ones(len(arriving))
    nothing = np.zeros(len(arriving))
    backwards = _is_backwards(columns)
    slope = np.where(backwards, [arriving, -whole], [whole, -arriving])
    offset = np.where(backwards, [fixed_loss, nothing], [nothing, fixed_loss])
    return EndPowers(slope, offset)


def p_range(columns: Columns) -> tuple[Reals, Reals]:
    """`max_p_mw`, and a `min_p_mw` above 0, are on the power that is sent, in either direction."""
    least = columns.limit("dcline", "min_p_mw")
    most = columns.limit("dcline", "max_p_mw")
    forward_low = np.maximum(least, np.minimum(_LEAST_FORWARD_MW, most))
    backward_low = np.where(least < 0, np.maximum(least, -most), -most)
    backward_high = np.where(least > 0, -least, 0.0)
    backwards = _is_backwards(columns)
    return np.where(backwards, backward_low, forward_low), np.where(backwards, backward_high, most)
