"""The moving box of a net with controllers.

Around an anchor, and for any slopes of the kinks' lines, a change dx of the state solves the equations exactly when

    (I - M) dx = b + E eta(dx) + G r(dx).

|M| would take a controller's negative feedback for positive. So the box comes from the factors I - M = L U, whose
pivots hold that feedback with its sign. For a triangular T, |T^-1| <= <T>^-1, where <T> has the diagonal of T and minus
the moduli of its other entries. So if the right-hand side lies within w of (I - M) c all over the box c +- rho, and

    <L> <U> rho >= w,

then solving for dx maps that box into itself, and by Brouwer's theorem the box holds a solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import SuperLU

from ..._equations.radial.factors import factorise
from ..._equations.radial.linearisation import KinkedLinearisation
from ..._model.arrays import Reals, Sparse, absolute, csr, row_of_entries
from ..._model.curve import Interval
from ..._model.problem import Problem
from ..setpoint_box import SetpointBox
from .box import ROUNDING, Box, demand_side, largest_remainder, largest_xi
from .breaches import States
from .outlines import Outline, outline_between, outline_over

_SPARE = 0.05  # of the range of each r. It approaches its fixed point from within, so it takes more to pass it
_SPARE_OF_ETA = 0.15  # likewise. Each eta is of second order, so more costs little, and it saves a round
_MAX_ROUNDS = 60
_TRUSTED_ROUNDS = 4  # where a box grows without end, its outline after so many still says which slopes would serve
_MOST_FACTORISATIONS = 5
_FLAT_AFTER = 2  # failures. Flat lines give a wide box, but their remainders are bounded as the curves are
_WORTH_NEW_SLOPES = 1.5  # times the remainders' ranges that the chords would give
_SLIGHT = 1e-12  # in v. Remainders that move it by less are not worth new slopes either


class Enclosure(NamedTuple):
    """A box that holds a solution for all of some set-points, and the lines with which it was found."""

    anchor: KinkedLinearisation
    box: Box
    outline: Outline  # over that box


def with_bands(problem: Problem, box: SetpointBox) -> SetpointBox:
    """The box, with one more direction for each uncertain voltage."""
    banded = np.flatnonzero(problem.voltage_spread)
    return box.extended(banded, problem.voltage_spread[banded])


def enclose_kinked(anchor: KinkedLinearisation, setpoints: SetpointBox) -> Enclosure | None:
    """A box that holds a solution for all these set-points, among which must be the bands, and all uncertain demand.

    Each kink's remainder is least for the slope of its chord over the box. So the box is found again while that helps.
    """
    anchor = replace(anchor, chords=_first_slopes(anchor, setpoints))
    found = []
    for attempt in range(1, _MOST_FACTORISATIONS + 1):
        box, outline = _grow(anchor, setpoints)
        if outline is None:
            break
        slopes = outline.chords
        if box is not None:
            found.append(Enclosure(anchor, box, outline))
            if not _are_worth_chords(anchor, outline):
                break
        elif not outline.passes_a_kink:
            break
        elif attempt == _FLAT_AFTER and not found:
            slopes = np.where(np.arange(len(slopes)) < len(anchor.equations.kinks.droop_node), 0.0, slopes)
        anchor = replace(anchor, chords=slopes)
    v = anchor.equations.feeder.blocks[2]
    return min(found, key=lambda enclosure: enclosure.box.radius[v].sum(), default=None)


def _are_worth_chords(anchor: KinkedLinearisation, outline: Outline) -> bool:
    """Whether the kinks' remainders would move the voltages much less, if each line had its chord's slope."""
    leverage = anchor.equations.kinks.leverage
    present, least = (leverage @ outline.remainders(slopes).radius for slopes in (anchor.slopes, outline.chords))
    return bool(present > _WORTH_NEW_SLOPES * least + _SLIGHT)


def _first_slopes(anchor: KinkedLinearisation, setpoints: SetpointBox) -> Reals:
    """The chords for a guess: that each voltage moves as far as the one that is held above it."""
    equations = anchor.equations
    kinks = equations.kinks
    nodes = equations.feeder.nodes
    layout = equations.problem.units.layout
    if not setpoints.radius[layout.v].any():
        return anchor.slopes
    of_targets = setpoints.radius[layout.targets] / equations.ratio[nodes.taps.regulated] ** 2
    by_regulator = np.append(of_targets * ~anchor.slopes[kinks.of_taps].any(axis=0), 0.0)
    by_slack = setpoints.radius[layout.held][nodes.tree.island]
    radius = np.where(nodes.zone >= 0, by_regulator[nodes.zone], by_slack)[kinks.node]
    radius[kinks.of_taps] = of_targets + by_slack[nodes.taps.upper]
    radius = np.maximum(radius, ROUNDING)
    return outline_between(anchor, setpoints, Interval(anchor.arguments - radius, anchor.arguments + radius)).chords


class _Grown(NamedTuple):
    box: Box | None
    outline: Outline | None  # over that box, or over an early attempt at it


def _grow(anchor: KinkedLinearisation, setpoints: SetpointBox) -> _Grown:
    """Widen the remainders' ranges from nothing, until they hold all that the remainders can be on their box."""
    try:
        triangles = _Triangles(anchor)
        if not triangles.has_positive_pivots:
            return _Grown(None, None)
    except RuntimeError:  # I - M is singular
        return _Grown(None, None)
    equations = anchor.equations
    G = equations.kinks.G
    b, spread = demand_side(anchor, setpoints.centre)
    spread = spread + absolute(anchor.B @ setpoints.directions) @ setpoints.half_width
    padding = ROUNDING * (equations.state_scale + np.abs(anchor.x) + anchor.abs_M @ np.abs(anchor.x))
    least_h = ROUNDING * equations.flow_scale[anchor.remainder_node] ** 2
    least_r = ROUNDING * np.abs(anchor.sizes * anchor.shapes)
    v = equations.feeder.blocks[2]

    h = np.zeros(len(least_h))
    r = Interval(*np.zeros((2, len(least_r))))
    early = None
    for rounds in range(_MAX_ROUNDS):
        shift = b + anchor.E @ h / 2 + G @ r.middle
        widening = spread + anchor.abs_E @ h / 2 + G @ r.radius
        centre = anchor.lu.solve(shift)
        box = Box(setpoints.centre, centre, triangles.radius(widening + padding))
        least_v = anchor.x[v] + centre[v] - box.radius[v]
        if not (box.radius.min() > 0 and least_v.min() > 0):
            break

        outline = outline_over(anchor, setpoints, States(anchor.x + centre, box.radius))
        early = outline if rounds < _TRUSTED_ROUNDS else early
        needed_h = largest_remainder(largest_xi(anchor, box), least_v[anchor.remainder_node])
        needed_r = outline.remainders(anchor.slopes)
        if (needed_h <= h).all() and (r.low <= needed_r.low).all() and (needed_r.high <= r.high).all():
            if triangles.maps_into_itself(box, shift, widening):
                return _Grown(box, outline)
            padding = padding + ROUNDING * triangles.size(np.abs(centre) + box.radius)
        spare = _SPARE * (needed_r.high - needed_r.low) + least_r
        h = np.maximum(h, needed_h * (1 + _SPARE_OF_ETA) + least_h)
        r = Interval(np.minimum(r.low, needed_r.low - spare), np.maximum(r.high, needed_r.high + spare))
    return _Grown(None, early)


@dataclass(frozen=True, eq=False)
class _Triangles:
    """The factors L and U of an anchor's I - M. They are only proposed, and their error counts."""

    anchor: KinkedLinearisation

    @cached_property
    def _factors(self) -> tuple[Sparse, Sparse]:
        """Both are stored by columns, and are in the order of the elimination."""
        return self.anchor.lu.triangles.L, self.anchor.lu.triangles.U

    @property
    def has_positive_pivots(self) -> bool:
        """They are not so beyond a voltage collapse, nor where a curve's feedback is positive with a gain above 1."""
        return all((factor.diagonal() > 0).all() for factor in self._factors)

    @cached_property
    def _comparison(self) -> Sparse:
        """<L> <U>."""
        L, U = self._factors
        return _comparison_matrix(L) @ _comparison_matrix(U)

    @cached_property
    def _solver(self) -> SuperLU:
        return factorise(self._comparison)

    def radius(self, widening: Reals) -> Reals:
        elimination = self.anchor.elimination
        return self._solver.solve(widening[elimination.order])[elimination.place]

    def size(self, dx: Reals) -> Reals:
        """|L| |U| dx, which is what rounding goes by."""
        L, U = self._factors
        elimination = self.anchor.elimination
        return (abs(L) @ (abs(U) @ dx[elimination.order]))[elimination.place]

    def maps_into_itself(self, box: Box, shift: Reals, widening: Reals) -> bool:
        """C4: |M c + shift - c| + |L U - (I - M)| rho + widening <= <L> <U> rho."""
        anchor = self.anchor
        L, U = self._factors
        order = anchor.elimination.order
        drift = np.abs(anchor.M @ box.centre + shift - box.centre)
        error = abs(L @ U - anchor.lu.system) @ box.radius[order]
        return bool(((drift + widening)[order] + error <= self._comparison @ box.radius[order]).all())


def _comparison_matrix(factor: Sparse) -> Sparse:
    """<T> of a matrix that is stored by columns."""
    sign = np.where(factor.indices == row_of_entries(factor), 1.0, -1.0)
    return csr(sign * np.abs(factor.data), factor.indices, factor.indptr, factor.shape).T
