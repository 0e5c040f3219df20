"""Find the corners where a current or an unbalance is high, though no probe shows it. Nothing here is a proof.

A tie line carries next to nothing if both of its sides export, and most if only one does. Its row is a square, which
has no slope at zero, so no tangent leads there. The phasor under the square is nearly linear in the powers, and does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals
from .boxes import Boxes, Probes, halves, offsets
from .spread import modulus_rows, modulus_spread

_MOST_CELLS = 4_000_000  # rows times units. Beyond that, the first proof that fails has to show these corners
_DIRECTIONS = 6  # in half a turn. Between two of them, a modulus is missed by at most 3.5 %
# As shares of the modulus that a row allows:
_NEAR = 0.92  # a corner that comes to less is left out, which allows for the error of the linear phasors
_HIDDEN = 0.08  # ... and so is one that adds less to what a probe has reached in its direction
_MOST_NEW_PROBES = 8


class _Peaks(NamedTuple):
    """Corners at which phasors lie further out than in the directions beside theirs."""

    row: Indices
    middle: Reals  # of the phasor's part in that direction, at the origin
    slopes: Reals  # of that part
    height: Reals  # that part at the corner


class _Moduli(NamedTuple):
    """The phasors behind some rows, to first order around the origin, and as shares of the modulus that each allows."""

    rows: Indices
    phasors: Complexes
    slopes: Complexes  # rows by units
    abs_slopes: Reals


@dataclass(frozen=True, eq=False)
class Survey:
    """The hidden corners of any box around an origin."""

    boxes: Boxes

    @cached_property
    def _moduli(self) -> _Moduli | None:
        """None if the equations have no phasors. Those are radial and balanced, where the extremes miss little."""
        boxes = self.boxes
        origin = boxes.origin
        limits = origin.problem.limits
        rows = modulus_rows(limits)
        rows = rows[boxes.excess_at_origin[rows] < 0]
        if not 0 < len(rows) * boxes.directions.shape[1] <= _MOST_CELLS:
            return None
        linear = origin.linear_phasors(limits.leading.entry[rows], boxes.directions)
        if linear is None:
            return None

        at_limit = np.sqrt(np.abs(linear.values) ** 2 - origin.values[rows] / limits.leading.coefficient[rows])
        allowed = np.maximum(at_limit - modulus_spread(origin, rows), np.finfo(float).eps * at_limit)
        slopes = linear.slopes * (1 / allowed[:, None])
        return _Moduli(rows, linear.values / allowed, slopes, np.abs(slopes))

    def with_hidden_corners(self, widths: Reals, known: Probes) -> Probes:
        """These probes, and the highest few of the corners that they hide."""
        if not widths.any() or self._moduli is None:
            return known
        peaks = _peaks(self._moduli, widths)
        probes = known
        reached = (peaks.slopes @ offsets(widths, known.places).T).max(axis=1)
        for _ in range(_MOST_NEW_PROBES):
            hidden = np.flatnonzero(peaks.height > peaks.middle + reached + _HIDDEN)
            if not len(hidden):
                break
            highest = hidden[peaks.height[hidden].argmax()]
            corner = np.where(peaks.slopes[highest] > 0, np.inf, -np.inf)
            probes = probes.joined(Probes(corner[None], peaks.row[[highest]]))
            reached = np.maximum(reached, peaks.slopes @ offsets(widths, corner))
        return probes


def _peaks(moduli: _Moduli, widths: Reals) -> _Peaks:
    """The peaks that come near their limits, or near the highest in a box that is still too wide."""
    down, up = halves(widths)
    half_width = (up + down) / 2
    middle = moduli.phasors + moduli.slopes @ ((up - down) / 2)
    k = np.flatnonzero(np.abs(middle) + moduli.abs_slopes @ half_width > _NEAR)
    slopes = moduli.slopes[k]

    # The directions begin with that of the unit which moves the phasor most.
    strongest = slopes[np.arange(len(k)), (moduli.abs_slopes[k] * half_width).argmax(axis=1)]
    turns = np.exp(-1j * (np.angle(strongest) + np.pi * np.arange(_DIRECTIONS)[:, None] / _DIRECTIONS))
    travel = np.array([np.abs((turn[:, None] * slopes).real) @ half_width for turn in turns])
    turns = np.vstack([turns, -turns])
    height = (turns * middle[k]).real + np.vstack([travel, travel])

    is_peak = (height >= np.roll(height, 1, axis=0)) & (height > np.roll(height, -1, axis=0))
    direction, which = np.nonzero(is_peak & (height > _NEAR * height.max(initial=1.0)))
    turn = turns[direction, which]
    return _Peaks(
        row=moduli.rows[k[which]],
        middle=(turn * moduli.phasors[k[which]]).real,
        slopes=(turn[:, None] * slopes[which]).real,
        height=height[direction, which],
    )
