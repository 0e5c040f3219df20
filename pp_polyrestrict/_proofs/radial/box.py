"""The moving box: the O(N) proof that a set-point, or a range of them, has a power flow within the limits.

Around an anchor, a change dx of the state solves the equations exactly when

    dx = M dx + b + E eta(dx),        0 <= eta <= (xi_P^2 + xi_Q^2) / v,        xi = X dx,

where b is the change in the set-points plus the anchor's own residual. If eta <= h all over the box c +- rho with

    c = M c + b + E h / 2,            rho = |M| rho + |E| h / 2,

then the right-hand side maps that box into itself, and by Brouwer's theorem the box holds a solution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._equations.radial.linearisation import Linearisation
from ..._model.arrays import Reals, absolute
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem

ROUNDING = 1e-14  # some fifty roundings. It is added to the radius, relative to each state's size
_OVERSHOOT = 1 + 1e-6  # h approaches its fixed point from below, so it takes a little more to pass it
_MAX_ROUNDS = 80  # enough for h to settle unless the point is at the very edge of collapse

# A bound on each remainder, from a bound on (|xi_P|, |xi_Q|) and the least v.
RemainderBound = Callable[[Reals, Reals], Reals]


@dataclass(frozen=True, eq=False)
class Box:
    """The states anchor + centre +- radius, among which is a solution at the set-points u."""

    u: Reals
    centre: Reals
    radius: Reals


def largest_remainder(xi: Reals, least_v: Reals) -> Reals:
    """eta <= (xi_P^2 + xi_Q^2) / v."""
    return (xi**2).sum(axis=0) / least_v


def enclose(
    anchor: Linearisation,
    u: Reals,
    spread: Reals | float = 0.0,
    remainder_bound: RemainderBound = largest_remainder,
    give_up: bool = False,
) -> Box | None:
    """The smallest box that holds a solution at u, for every b within +- spread. None if none is found.

    `remainder_bound` may be any bound that is no smaller than the default.
    `give_up` also gives None as soon as the box, which only grows, passes a limit.
    Controllers need the box of `kinked_box`.
    """
    equations = anchor.equations
    if equations.has_kinks:
        return None
    b, uncertain_spread = right_hand_side(anchor, u)
    spread = spread + uncertain_spread
    padding = ROUNDING * (equations.state_scale + np.abs(anchor.x))
    least_h = ROUNDING * equations.problem.flow_scale[anchor.remainder_node] ** 2
    v = equations.feeder.blocks[2][anchor.remainder_node]

    h = np.zeros(len(v))
    for _ in range(_MAX_ROUNDS):
        shift = b + anchor.E @ h / 2
        widening = spread + anchor.abs_E @ h / 2
        centre = anchor.lu.solve(shift)
        radius = anchor.abs_lu.solve(widening + padding + ROUNDING * np.abs(centre))
        box = Box(u, centre, radius)

        least_v = anchor.x[v] + centre[v] - radius[v]
        if not (radius.min() > 0 and least_v.min() > 0):
            return None
        needed = remainder_bound(largest_xi(anchor, box), least_v)
        if (needed <= h).all():
            return box if _maps_into_itself(anchor, box, shift, widening) else None
        if not np.isfinite(needed).all() or (give_up and not keeps_limits(anchor, box)):
            return None
        h = needed * _OVERSHOOT + least_h
    return None


def right_hand_side(anchor: Linearisation, u: Reals) -> tuple[Reals, Reals | float]:
    """b at the set-points u, and how far the uncertain demand and voltages can move it either way."""
    b, spread = demand_side(anchor, u)
    problem = anchor.equations.problem
    if problem.uncertain is None or problem.uncertain.voltage_radius is None:
        return b, spread
    return b, spread + absolute(anchor.B) @ problem.voltage_spread


def demand_side(anchor: Linearisation, u: Reals) -> tuple[Reals, Reals | float]:
    """Likewise, with every voltage as it is in u."""
    equations = anchor.equations
    b = anchor.B @ (u - anchor.u) + anchor.residual
    uncertain = equations.problem.uncertain
    if uncertain is None:
        return b, 0.0
    return b + equations.on_balances(uncertain.centre), equations.on_balances(uncertain.radius)


def least_bounds(problem: Problem) -> Reals:
    """Each limit row's bound, less the most that its own terms on uncertain voltages can add to it."""
    if problem.uncertain is None or not problem.limits_on_setpoints.nnz:
        return problem.limits.bound
    return problem.limits.bound - absolute(problem.limits_on_setpoints) @ problem.voltage_spread


def largest_xi(anchor: Linearisation, box: Box) -> Reals:
    """|xi| <= |X c| + |X| rho, as the rows xi_P and xi_Q."""
    return (np.abs(anchor.X @ box.centre) + anchor.abs_X @ box.radius).reshape(2, -1)


def _maps_into_itself(anchor: Linearisation, box: Box, shift: Reals, widening: Reals) -> bool:
    """|M c + shift - c| + |M| rho + widening <= rho. The factors only proposed the box, and are not trusted."""
    drift = np.abs(anchor.M @ box.centre + shift - box.centre)
    return bool((drift + anchor.abs_M @ box.radius + widening <= box.radius).all())


def excess_over(anchor: Linearisation, box: Box) -> Reals:
    """Each limit row in the box, less its bound, is at most C (x + c) + |C| rho + C_u u - bound."""
    equations = anchor.equations
    problem = equations.problem
    on_states = equations.C @ (anchor.x + box.centre) + equations.abs_C @ box.radius
    return on_states + problem.limits_on_setpoints @ box.u - least_bounds(problem)


def keeps_limits(anchor: Linearisation, box: Box | None) -> bool:
    return box is not None and bool((excess_over(anchor, box) <= TOLERANCE).all())
