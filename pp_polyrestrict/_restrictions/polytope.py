"""Polytopes of set-points as linear systems: the moving box in full, and the paper's."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .._model.arrays import Array, Sparse, scaled, sparse
from .._model.limits import TOLERANCE
from .box import Anchor, feasible_at
from .paper import PaperModel, split

KNOTS = np.concatenate([[0.0], 2.0 ** np.arange(-8, 1)])  # times tau
_POLYGON_SIDES = 64


@dataclass(frozen=True, eq=False)
class Polytope:
    """A_ub y <= b_ub and A_eq y = b_eq. The first entries of y are changes in the free set-points, over their scale.

    `holds` tests set-points with no solver. `guarded` marks the rows where a solver's error could make it fail.
    """

    anchor: Anchor
    A_ub: Sparse
    b_ub: Array
    A_eq: Sparse
    b_eq: Array
    guarded: Array
    auxiliary: list[tuple[str, Array]]  # the name and the nodes of each further block of y
    holds: Callable[[Array], bool]

    @property
    def basis(self) -> Sparse:
        """The change in u for the first entries of y."""
        return _basis(self.anchor)


def _basis(anchor: Anchor) -> Sparse:
    units = anchor.problem.units
    return scaled(units.basis, columns=anchor.problem.unit_scale[units.free])


def _variables(scales: list[Array]) -> list[Sparse]:
    """For each block of y, the matrix that picks it out and gives it its true size."""
    whole = sp.diags(np.concatenate(scales), format="csr")
    ends = np.cumsum([0, *map(len, scales)])
    return [whole[ends[k] : ends[k + 1]] for k in range(len(scales))]


def _unit_rows(anchor: Anchor) -> tuple[Sparse, Array]:
    """The units' own limits as rows on a change in u. A rating is a polygon with a corner at the anchor's angle."""
    problem, u = anchor.problem, anchor.u
    units, free = problem.units, problem.units.free
    pick = sparse([(np.arange(len(free)), free, 1 / problem.unit_scale[free])], (len(free), len(u)))
    k = np.repeat(units.rated, _POLYGON_SIDES)
    row = np.arange(len(k))
    angle = np.angle(units.power(u))[k] + (row + 0.5) * 2 * np.pi / _POLYGON_SIDES
    apothem = units.rating[k] * np.cos(np.pi / _POLYGON_SIDES)
    sides = sparse(
        [(row, k, np.cos(angle) / apothem), (row, len(units) + k, np.sin(angle) / apothem)], (len(k), len(u))
    )
    room = np.concatenate([pick @ (units.upper - u), pick @ (u - units.lower), 1 - sides @ u])
    finite = np.isfinite(room)
    size = np.maximum(room[finite], 1.0)
    return scaled(sp.vstack([pick, -pick, sides], format="csr")[finite], 1 / size), room[finite] / size


def _within_units(anchor: Anchor, rows: tuple[Sparse, Array], u: Array) -> bool:
    return not len(anchor.problem.beyond_units(u)) and bool((rows[0] @ (u - anchor.u) <= rows[1] + 1e-7).all())


def _assemble(
    anchor: Anchor,
    at_most: list[tuple[Sparse, Array | float, bool]],
    equal: list[tuple[Sparse, Array | float]],
    auxiliary: list[tuple[str, Array]],
    holds: Callable[[Array], bool],
) -> Polytope:
    A_ub, A_eq = (sp.vstack([block[0] for block in blocks], format="csr") for blocks in (at_most, equal))
    b_ub, b_eq = (
        np.concatenate([np.broadcast_to(block[1], block[0].shape[0]) for block in blocks])
        for blocks in (at_most, equal)
    )
    guarded = np.concatenate([np.full(A.shape[0], guard) for A, _, guard in at_most])
    return Polytope(anchor, A_ub, b_ub, A_eq, b_eq, guarded, auxiliary, holds)


def moving_box(anchor: Anchor) -> Polytope:
    """The moving box with each square bounded by chords, which span the units' whole ranges."""
    problem, x, node = anchor.problem, anchor.x, anchor.remainder_node
    units, limits, v = problem.units, problem.limits, problem.blocks[2][node]
    abs_M, abs_E, abs_X = anchor.absolute
    moves = np.minimum(np.maximum(units.upper - anchor.u, anchor.u - units.lower), 4 * problem.unit_scale)
    natural = np.where(np.arange(len(node)) < len(anchor.V), problem.flow_scale[node], 0.1)
    tau = np.minimum(1.5 * anchor.reach(moves[units.free])[1] + 0.05 * natural, 8 * natural)
    lowest = problem.vm_range[0][node] ** 2
    v_floor = np.where(lowest > 0.25 * x[v], 0.98 * lowest, np.minimum(0.64 * x[v], 0.64))
    tau2, state = np.tile(tau, 2), problem.state_scale
    y, c, rho, a, square = _variables([np.ones(len(units.free)), state, state, tau2, tau2**2])
    du = _basis(anchor) @ y
    h = scaled(square[: len(node)] + square[len(node) :], 1 / v_floor)
    unit_rows = _unit_rows(anchor)

    equal: list[tuple[Sparse, Array | float]] = [
        (scaled(c - anchor.M @ c - problem.B @ du - anchor.E @ h / 2, 1 / state), anchor.residual / state),
        (scaled(rho - abs_M @ rho - abs_E @ h / 2, 1 / state), 0.0),
    ]
    at_most: list[tuple[Sparse, Array | float, bool]] = [
        (limits.C @ c + limits.abs_C @ rho, limits.bound - limits.C @ x, True),
        (unit_rows[0] @ du, unit_rows[1], True),
        (rho[v] - c[v], x[v] - v_floor, True),
        (scaled(a, 1 / tau2), 1.0, True),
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
        return _within_units(anchor, unit_rows, u) and anchor.proves(anchor.enclose(u, eta_bound=chords, give_up=True))

    nodes = np.arange(len(anchor.V))
    auxiliary = [(f"{name}_{part}", nodes) for name in ("centre", "radius") for part in "PQvl"]
    auxiliary += [(f"{name}_{part}", np.arange(len(node))) for name in ("xi", "square") for part in "PQ"]
    return _assemble(anchor, at_most, equal, auxiliary, holds)


def published(anchor: Anchor, model: PaperModel, A_ub: Array, b_ub: Array) -> Polytope:
    """The paper's A_ub s~ <= b_ub, tied to the set-points. Its points must pass the box test too: see `paper`."""
    problem, scale = anchor.problem, anchor.problem.flow_scale[model.nodes]
    y, pc, qc, pg, qg = _variables([np.ones(len(problem.units.free)), *[scale] * 4])
    du, s_tilde = _basis(anchor) @ y, sp.vstack([pc, qc, pg, qg], format="csr")
    change, load, unit_rows = model.of_setpoints @ du, model.load(anchor.u), _unit_rows(anchor)
    equal: list[tuple[Sparse, Array | float]] = [
        (scaled(pc - pg - change.real, 1 / scale), load.real / scale),
        (scaled(qc - qg - change.imag, 1 / scale), load.imag / scale),
    ]
    at_most: list[tuple[Sparse, Array | float, bool]] = [
        (sp.csr_matrix(A_ub) @ s_tilde, b_ub, True),
        (unit_rows[0] @ du, unit_rows[1], True),
        (scaled(-s_tilde, np.tile(1 / scale, 4)), 0.0, False),
    ]

    def holds(u: Array) -> bool:
        inside = _within_units(anchor, unit_rows, u) and (A_ub @ split(model.load(u)) <= b_ub + TOLERANCE).all()
        return bool(inside) and feasible_at(problem, u, anchor) is not None

    return _assemble(anchor, at_most, equal, [(name, model.nodes) for name in ("pc", "qc", "pg", "qg")], holds)
