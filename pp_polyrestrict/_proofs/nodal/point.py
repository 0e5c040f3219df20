"""The way into the nodal proofs: which of them a point or a range gets.

The discs take sparse time. The expansion is dense, and proves far wider ranges.
"""

from collections.abc import Sequence

import numpy as np

from ..._equations.interface import Point
from ..._equations.nodal.equations import is_controlled
from ..._equations.nodal.formulation import Nodal, NodalPoint
from ..._model.arrays import Reals, Sparse, scaled
from ..._model.limits import TOLERANCE
from ..setpoint_box import SetpointBox
from .box import box_around, directions_of
from .disc_limits import excess_over
from .discs import enclose
from .inverse import comparison_bound, grouped_bound, is_loose, residual_bound, with_exact_reactive_rows
from .range_limits import limits_over
from .ranges import prove_box
from .response import Response, response_of

_FEW_PORTS = 200  # up to this many, the expansion costs no more than the discs


def prove_point(point: NodalPoint) -> Reals | None:
    """A bound on each limit's excess, for every uncertain demand. None unless a solution is proved to exist."""
    problem = point.problem
    if problem.uncertain is None:
        excess = _prove_certain_point(point)
        is_at_a_kink = excess is None and is_controlled(problem)
        return _prove_by_expansion(point, is_sharp=True) if is_at_a_kink else excess

    # A band or a kink moves the voltages so far that the discs and the first bound would lose much of a small headroom.
    is_sharp = is_controlled(problem) or bool(problem.voltage_spread.any())
    by_discs = prove_range_by_discs(point) if np.count_nonzero(point.jacobian.fed) > _FEW_PORTS else None
    if by_discs is not None and not (is_sharp and _is_undecided(point, by_discs)):
        return by_discs
    excess = _prove_by_expansion(point, is_sharp)
    return by_discs if excess is None else excess


def _is_undecided(point: NodalPoint, excess: Reals) -> bool:
    """Whether a row that the point itself keeps is not cleared."""
    return bool(((excess > TOLERANCE) & (point.values <= TOLERANCE)).any())


def _prove_by_expansion(point: NodalPoint, is_sharp: bool) -> Reals | None:
    response = _response_around(point)
    if response is None:
        return None
    if not response.is_affordable:
        return _prove_by_tight_discs(point)
    limits = limits_over(response)
    if limits is None:
        return None
    return limits.sharp_excess(point.values) if is_sharp else limits.first_bound


def prove_range(formulation: Nodal, box: SetpointBox, hints: Sequence[Point]) -> Reals | None:
    """A bound on each limit's excess over the box. None unless all of it is proved to have a solution."""
    middle = formulation.power_flow(box.at(box.middle), hints[0] if hints else None)
    if middle is None:
        return None
    moves = scaled(box.directions, columns=box.half_width)[:, np.flatnonzero(box.high > box.low)]
    response = _response_around(middle, moves)
    if response is None:
        return None
    if response.is_affordable:
        return prove_box(response)
    excess = prove_range_by_discs(middle, moves)
    return _prove_by_tight_discs(middle, moves) if excess is None else excess


def _prove_certain_point(point: NodalPoint) -> Reals | None:
    """The discs take the cheap bound on the inverse first, and the dear one only where that fails."""
    jacobian = point.jacobian
    if jacobian.is_singular:
        return None
    discs = enclose(point, None, comparison_bound(jacobian))
    if discs is None:
        inverse_bound = residual_bound(jacobian)
        discs = None if inverse_bound is None else enclose(point, None, inverse_bound)
    return None if discs is None else excess_over(discs)


def prove_range_by_discs(middle: NodalPoint, moves: Sparse | None = None) -> Reals | None:
    """The discs cover the uncertain demand, and each column of `moves` added to u times any number from -1 to 1."""
    jacobian = middle.jacobian
    if jacobian.is_singular:
        return None
    inverse_bound = with_exact_reactive_rows(jacobian, comparison_bound(jacobian))
    discs = enclose(middle, directions_of(middle.problem, moves), inverse_bound)
    return None if discs is None else excess_over(discs)


def _prove_by_tight_discs(middle: NodalPoint, moves: Sparse | None = None) -> Reals | None:
    """The discs with the dear bound on the inverse. It is only tried where the cheap one may be what has failed."""
    jacobian = middle.jacobian
    if jacobian.is_singular or not is_loose(jacobian, comparison_bound(jacobian)):
        return None
    discs = enclose(middle, directions_of(middle.problem, moves), grouped_bound(jacobian))
    return None if discs is None else excess_over(discs)


def _response_around(point: NodalPoint, moves: Sparse | None = None) -> Response | None:
    """The response of the entries of y that the limits are on, to these moves of u and the uncertain demand."""
    problem = point.problem
    entries = np.unique(problem.limits.C.indices)
    measured = entries[entries < problem.quantities.measured]
    return response_of(box_around(point.equations, moves), measured, point.state, point.jacobian)
