"""The proof of one point of a radial net."""

from ..._equations.radial.formulation import TreePoint
from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from .bands import prove_with_controllers
from .box import enclose, excess_over
from .contraction import excess_nearby

_TIGHT = TOLERANCE / 10  # a looser bound could refuse a point at its limit that the moving box would prove


def prove_point(point: TreePoint) -> Reals | None:
    """A bound on each limit's excess, for every uncertain demand and voltage. None if no solution is proved."""
    problem = point.problem
    if point.formulation.has_kinks:
        return prove_with_controllers(point)
    if problem.uncertain is None:
        excess = excess_nearby(point.formulation, point.u, point.V / problem.network.ratio)
        if excess is not None and (excess - point.values).max(initial=0.0) < _TIGHT:
            return excess
    box = enclose(point.linearisation, point.u)
    return None if box is None else excess_over(point.linearisation, box)
