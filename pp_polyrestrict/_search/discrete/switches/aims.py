"""The set-points and the prices at which the switching states are ranked.

An estimate keeps the set-points as they are. Where limits hold those back, a better state is one that breaks the limits
less with the set-points pushed on towards a lower cost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._model.arrays import Mask, Reals
from ...run import Run
from ..choice import Search, Trial
from .flows import StateFlows

_HARD = 1e5  # times the cost at stake, for a violation of 1. So a state that fits comes before any that does not
_PUSHES = (1.0, 0.25, 0.05)  # shares of the way to the cheapest set-points: for far gains, and for near ones
_HELD_BACK = 0.5  # the share of the cost's slope by a set-point that the limits' prices cancel at least
_OPERATION_SHARE = 1e-3  # of what a push saves. An operation that seems to gain less does so by the estimate's error


class Aim(NamedTuple):
    """A state's merit is its cost, and these prices on its operations and on its violation of the limits."""

    name: str
    u: Reals
    operation_price: float
    violation_price: float
    must_fit: bool = False
    is_pushed: bool = False


def limits_bind(trial: Trial) -> bool:
    """Whether the net's limits may hold any set-point back."""
    run = trial.run
    if run is None or not len(run.answer.problem.units.free):
        return False
    return run.prices is None or bool(run.prices.rows.any())


def aims_at(base: Trial, closed: Mask, flows: StateFlows, search: Search, has_taps: bool) -> Iterator[Aim]:
    problem = flows.problem
    if base.point is None:
        u = problem.units.idle(search.u)
        price = search.tolerance * problem.cost_range
    else:
        u = base.point.u
        price = search.move_price(base.point)
    yield Aim("within the limits", u, price, _HARD * price / search.tolerance, must_fit=True)
    if has_taps or len(problem.units.free):  # they may mend what a state breaks
        yield Aim("without limits", u, price, 0.0)
    if base.run is None or not limits_bind(base):
        return
    way, saving = _way_to_the_cheapest(base.run)
    for share in _PUSHES if saving > 0 else ():
        pushed = problem.units.project(u + share * way)
        (violation,) = flows.assess([closed], pushed).violation
        if violation > 0:
            operation_price = max(price, _OPERATION_SHARE * share * saving)
            yield Aim(f"pushed by {share}", pushed, operation_price, share * saving / violation, is_pushed=True)


def _way_to_the_cheapest(run: Run) -> tuple[Reals, float]:
    """The change that takes each set-point that the limits hold back to its own limit, and what that would save."""
    point = run.answer
    problem = point.problem
    units = problem.units
    free = units.free
    prices = run.prices
    line_weights = None if prices is None else prices.line_weights
    slope = units.along_free(point.gradient(problem.cost.gradient(point.y, line_weights)))
    is_held_back = slope != 0
    if prices is not None:
        of_limits = units.along_free(point.gradient(problem.limits.transposed @ prices.rows))
        is_held_back &= -of_limits * slope >= _HELD_BACK * slope**2
    distance = np.where(slope < 0, units.upper[free], units.lower[free]) - point.u[free]
    distance = np.where(np.isfinite(distance), distance, -np.sign(slope) * problem.unit_scale[free])
    way = np.zeros(len(point.u))
    way[free] = distance * is_held_back
    return way, float(-slope @ way[free])
