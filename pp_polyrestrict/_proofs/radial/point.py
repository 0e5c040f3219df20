"""The proof of one point of a radial net."""

import numpy as np

from ..._equations.radial.formulation import TreePoint
from ..._equations.radial.linearisation import KinkedLinearisation
from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from ..setpoint_box import SetpointBox
from .box import enclose, excess_over
from .breaches import States, whole_breaches
from .contraction import excess_nearby
from .kinked_box import enclose_kinked, with_bands
from .multipliers import KinkedSubstitution

_TIGHT = TOLERANCE / 10  # a looser bound could refuse a point at its limit that the moving box would prove
_NEAR = 0.02  # of the way from a row's value to its first bound. A search must find the tight bound just inside a limit


def prove_point(point: TreePoint) -> Reals | None:
    """A bound on each limit's excess, for every uncertain demand and voltage. None if no solution is proved."""
    problem = point.problem
    if point.formulation.has_kinks:
        return _prove_kinked(point)
    if problem.uncertain is None:
        excess = excess_nearby(point.formulation, point.u, point.V / problem.network.ratio)
        if excess is not None and (excess - point.values).max(initial=0.0) < _TIGHT:
            return excess
    box = enclose(point.linearisation, point.u)
    return None if box is None else excess_over(point.linearisation, box)


def _prove_kinked(point: TreePoint) -> Reals | None:
    """The rows that the box puts near their limits, or beyond, get a second bound."""
    equations = point.formulation
    bands = with_bands(point.problem, SetpointBox.only(point.u))
    enclosure = enclose_kinked(KinkedLinearisation(equations, point.u, point.x), bands)
    if enclosure is None:
        return None
    anchor, box = enclosure
    excess = excess_over(anchor, box)
    if point.problem.uncertain is None:
        return excess

    near = np.flatnonzero(excess > -_NEAR * (excess - point.values))
    if len(near):
        states = States(anchor.x + box.centre, box.radius)
        substitution = KinkedSubstitution(anchor, bands, anchor.B @ bands.directions, states)
        second = substitution.linear_bounds(whole_breaches(equations, near, states)).highest
        excess[near] = np.minimum(excess[near], second)
    return excess
