"""The moving box as a polytope."""

from itertools import pairwise

import numpy as np

from ..._equations.interface import Point
from ..._equations.radial.linearisation import Linearisation
from ..._model.arrays import Array, Sparse, scaled
from ..polytope import KNOTS, Polytope, assemble, own_limit_rows, scaled_basis, variables, within_units
from .box import enclose, keeps_limits


def moving_box(point: Point, anchor: Linearisation) -> Polytope:
    """The moving box with each square bounded by chords, which span the units' whole ranges."""
    problem, equations, x, node = point.problem, anchor.equations, anchor.x, anchor.remainder_node
    units, limits, v = problem.units, problem.limits, equations.feeder.blocks[2][node]
    abs_M, abs_E, abs_X = anchor.abs_M, anchor.abs_E, anchor.abs_X
    moves = np.minimum(np.maximum(units.upper - anchor.u, anchor.u - units.lower), 4 * problem.unit_scale)
    natural = np.where(np.arange(len(node)) < len(point.V), problem.flow_scale[node], 0.1)
    tau = np.minimum(1.5 * _reach(anchor, moves[units.free]) + 0.05 * natural, 8 * natural)
    lowest = (problem.vm_range[0] / np.abs(problem.network.ratio))[node] ** 2
    v_floor = np.where(lowest > 0.25 * x[v], 0.98 * lowest, np.minimum(0.64 * x[v], 0.64))
    tau2, state = np.tile(tau, 2), equations.state_scale
    y, c, rho, a, square = variables([np.ones(len(units.free)), state, state, tau2, tau2**2])
    du = scaled_basis(point) @ y
    h = scaled(square[: len(node)] + square[len(node) :], 1 / v_floor)
    unit_rows, on_u = own_limit_rows(point), problem.limits_on_setpoints

    equal: list[tuple[Sparse, Array | float]] = [
        (scaled(c - anchor.M @ c - equations.B @ du - anchor.E @ h / 2, 1 / state), anchor.residual / state),
        (scaled(rho - abs_M @ rho - abs_E @ h / 2, 1 / state), 0.0),
    ]
    at_most: list[tuple[Sparse, Array | float, bool]] = [
        (equations.C @ c + equations.abs_C @ rho + on_u @ du, limits.bound - equations.C @ x - on_u @ anchor.u, True),
        (unit_rows[0] @ du, unit_rows[1], True),
        (rho[v] - c[v], x[v] - v_floor, True),
        (scaled(a, 1 / tau2), 1.0, True),
        # Near voltage collapse the equation for the radius has solutions below zero, which prove nothing.
        (scaled(-rho, 1 / state), 0.0, False),
        (scaled(-square, tau2**-2), 0.0, False),
        *((scaled(side * anchor.X @ c + abs_X @ rho - a, 1 / tau2), 0.0, False) for side in (1, -1)),
        *(
            (scaled(a, (low + high) / tau2) - scaled(square, tau2**-2), low * high, False)
            for low, high in pairwise(KNOTS)
        ),
    ]

    def chords(bound_on_xi: Array, v_low: Array) -> Array:
        inside = (bound_on_xi <= tau).all(axis=0) & (v_low >= v_floor)
        return np.where(inside, tau**2 * np.interp(bound_on_xi / tau, KNOTS, KNOTS**2).sum(axis=0) / v_floor, np.inf)

    def holds(u: Array) -> bool:
        return within_units(point, unit_rows, u) and keeps_limits(anchor, enclose(anchor, u, 0.0, chords, give_up=True))

    nodes = np.arange(len(point.V))
    auxiliary = [(f"{name}_{part}", nodes) for name in ("centre", "radius") for part in "PQvl"]
    auxiliary += [(f"{name}_{part}", np.arange(len(node))) for name in ("xi", "square") for part in "PQ"]
    return assemble(point, at_most, equal, auxiliary, holds)


def _reach(anchor: Linearisation, moves: Array) -> Array:
    """Roughly how far xi can go, if each free set-point moves by up to `moves`. Not a bound."""
    first_order = anchor.abs_lu.solve(abs(anchor.equations.B @ anchor.equations.problem.units.basis) @ moves)
    return np.hypot(*(anchor.abs_X @ first_order).reshape(2, -1))
