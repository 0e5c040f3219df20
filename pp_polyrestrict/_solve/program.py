"""One step's program: the best set-points in the moving box around an anchor.

The polytope bounds each square xi^2 by chords, and is exact at their knots. This program takes the square itself, as
a cone, which is the same as placing the knots where the step ends. It also leaves out the smallest terms (see `fold`,
and the radius in the bound on xi), so its answer has to pass the full test in `Anchor.enclose`.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._model.arrays import Array, Sparse, scaled, sparse
from .._restrictions.box import Anchor
from .._restrictions.fold import Folding
from .conic import Rows, Solution, Unbounded, minimise
from .sensitivity import held_at_limit

_ALLOWANCE = 1.03  # on h, for the terms that are left out
_DEAREST = 1e3  # a price above this, relative to the cost at stake, would only blur the solver's sight
_SNAP = 1e-7  # an interior-point answer stops this near a unit's limit, relative to the unit's size


@dataclass(frozen=True, eq=False)
class Step:
    u: Array
    gain: float  # the fall in cost that the program promises
    rise: Array  # of each limit row's upper bound
    row_prices: Array
    line_weights: Array | None  # see Cost.slopes


@dataclass(frozen=True, eq=False)
class Pull:
    """An extra cost on the squared distance from some set-points. At strength 1 it is about as large as the cost."""

    target: Array
    strength: float


class StepProgram:
    """Variables, in order: free set-point changes, the kept centre, the kept radius, h, and the cost's own.

    `zoom` is the size of step to expect, relative to the units' sizes. It only scales the variables, so that the
    solver's error shrinks with the step.

    Where higher losses only ever hurt, the worst state in the box is the one with eta = h, and the radius is needless.
    A `lean` program has that state alone. It is then a relaxation, so no step can gain more than it promises.
    """

    def __init__(self, anchor: Anchor, folding: Folding, zoom: float, lean: bool = False) -> None:
        self.anchor, self.zoom, self.unit_scale = anchor, zoom, zoom * anchor.problem.unit_scale
        problem, cost, self.lean = anchor.problem, anchor.problem.cost, lean
        units, nodes, states = problem.units, len(problem.feeder), folding.states
        self.kept_eta = np.concatenate([folding.kept, np.arange(nodes, len(anchor.remainder_node))])
        self.bent = np.flatnonzero((cost.c2 > 0) & cost.on_state)
        radii, share, self.allowance = (0, 1.0, 1.0) if lean else (len(states), 0.5, _ALLOWANCE)
        sizes = [len(units.free), len(states), radii, len(self.kept_eta), len(cost.piecewise[0]), len(self.bent)]
        _, first_c, first_rho, first_h, self.first_top, self.first_reach, self.width = np.cumsum([0, *sizes])

        self.xi_scale = zoom * np.concatenate(
            [problem.flow_scale[folding.kept], np.full(len(self.kept_eta) - len(folding.kept), 0.1)]
        )
        c_scale = zoom * problem.state_scale[states]
        scale = np.concatenate(
            [self.unit_scale[units.free], c_scale, zoom * c_scale[:radii], self.xi_scale**2, np.ones(sum(sizes[4:]))]
        )
        abs_M, abs_E, _ = anchor.absolute
        basis = scaled(units.basis, columns=scale)
        self.du = sp.csr_matrix((basis.data, basis.indices, basis.indptr), (basis.shape[0], self.width))
        self.c = scaled(folding.expand(anchor.M, share, first_c, first_h, self.width), columns=scale)
        self.h_columns = np.arange(first_h, self.first_top)
        h = sparse([(self.kept_eta, self.h_columns, share * self.xi_scale**2)], (anchor.E.shape[1], self.width))
        centre = self.c - anchor.M @ self.c - problem.B @ self.du - anchor.E @ h
        self.equal = [(scaled(centre[states], 1 / c_scale), 0 * c_scale)]
        self.rho = sp.csr_matrix(self.c.shape)
        if not lean:
            self.rho = scaled(folding.expand(abs_M, share, first_rho, first_h, self.width), columns=scale)
            radius = self.rho - abs_M @ self.rho - abs_E @ h
            self.equal.append((scaled(radius[states], 1 / (zoom * c_scale)), 0 * c_scale))
        self.rise = problem.limits.C @ self.c + problem.limits.abs_C @ self.rho
        self.cones = [self._remainder_cones(), *self._rating_cones()]

    def solve(self, rows: Array, room: Array, cost_scale: float | None, pull: Pull | None = None) -> Step | None:
        """Let the limit `rows` rise by at most `room`. With no `cost_scale`, minimise by how much they pass it."""
        problem = self.anchor.problem
        size = np.maximum(np.abs(room[rows]), 0.05 * self.zoom)
        cost_scale = None if cost_scale is None else cost_scale * self.zoom
        limit = scaled(self.rise[rows], 1 / size), room[rows] / size
        at_most = [limit, self._unit_rows()]
        try:
            if cost_scale is None:
                found = self._least_excess(at_most, size)
            else:
                linear, quadratic, cost_rows = self._objective(cost_scale)
                if pull:
                    linear, quadratic = self._pulled(linear, quadratic, pull)
                found = minimise(linear, self.equal, at_most + cost_rows, self.cones, quadratic)
        except Unbounded as ray:
            raise Unbounded(self.du @ ray.direction[: self.width]) from None
        if found is None:
            return None
        x, prices = found.x[: self.width], np.zeros(len(room))
        prices[rows] = found.duals[0] / size * (cost_scale or 0.0)
        u, units = self.anchor.u + self.du @ x, problem.units
        for limit_value in (units.lower, units.upper):
            u = np.where(np.abs(u - limit_value) < _SNAP * self.unit_scale, limit_value, u)
        return Step(
            units.project(u),
            -found.objective * (cost_scale or 0.0),
            self.rise @ x,
            prices,
            found.duals[2] if len(found.duals) > 2 else None,
        )

    def _remainder_cones(self) -> tuple[Sparse, Array, int]:
        """h (v + c_v - rho_v) >= |xi|^2, with xi taken at the box's corner of least losses.

        That corner hardly depends on h. At the centre, the solver would inflate one branch's h to cancel another's xi.
        """
        anchor, count = self.anchor, len(self.kept_eta)
        v = anchor.problem.blocks[2][anchor.remainder_node[self.kept_eta]]
        h = sparse([(np.arange(count), self.h_columns, 1.0)], (count, self.width))
        v_low = self.c[v] - self.rho[v]
        corner = self.c - scaled(self.rho, np.repeat([1.0, 1.0, -1.0, 1.0], len(anchor.V)))
        xi = anchor.X[np.concatenate([self.kept_eta, anchor.E.shape[1] + self.kept_eta])] @ corner
        xi = scaled(xi, np.tile(2 * np.sqrt(self.allowance) / self.xi_scale, 2))
        constant = np.concatenate([anchor.x[v], anchor.x[v], np.zeros(2 * count)])
        # A slack's branch has no impedance, so nothing depends on its h.
        on_branch = anchor.problem.feeder.tree.parent[anchor.remainder_node[self.kept_eta]] >= 0
        order = np.arange(4 * count).reshape(4, -1).T[on_branch].ravel()
        self.equal.append((h[~on_branch], np.zeros((~on_branch).sum())))
        return sp.vstack([v_low + h, v_low - h, xi], format="csr")[order], constant[order], 4

    def _rating_cones(self) -> list[tuple[Sparse, Array, int]]:
        units = self.anchor.problem.units
        if not len(units.rated):
            return []
        entries = np.column_stack([units.rated, units.rated, len(units) + units.rated]).ravel()
        weight = np.outer(1 / units.rating[units.rated], [0, 1, 1]).ravel()
        return [(scaled(self.du[entries], weight), weight * self.anchor.u[entries] + (weight == 0), 3)]

    def _unit_rows(self) -> Rows:
        problem, u = self.anchor.problem, self.anchor.u
        free = problem.units.free
        room = np.concatenate([(problem.units.upper - u)[free], (u - problem.units.lower)[free]])
        room = room / np.tile(self.unit_scale[free], 2)
        finite = np.flatnonzero(np.isfinite(room))
        size = np.maximum(room[finite], 1.0)
        entries = (np.arange(len(finite)), finite % len(free), np.where(finite < len(free), 1, -1) / size)
        return sparse([entries], (len(finite), self.width)), room[finite] / size

    def _objective(self, cost_scale: float) -> tuple[Array, Sparse | None, list[Rows]]:
        """The change in cost at the worst state in the box, so that the true cost cannot rise."""
        cost = self.anchor.problem.cost
        terms = cost.terms(self.anchor.u, self.anchor.x)
        change, spread = cost.on_u @ self.du + cost.on_x @ self.c, abs(cost.on_x) @ self.rho
        slope = (cost.c1 + 2 * cost.c2 * terms) / cost_scale
        linear = slope @ change + np.abs(slope) @ spread
        prices = linear[: len(self.anchor.problem.units.free)]
        np.clip(prices, -_DEAREST, _DEAREST, out=prices, where=held_at_limit(self.anchor, prices))
        rows: list[Rows] = []
        if len(cost.line_term):
            values, top = cost.lines(terms)
            position, line_slope = cost.piecewise[1], cost.line_slope / cost_scale
            above = sparse([(np.arange(len(position)), self.first_top + position, 1.0)], (len(position), self.width))
            worst = scaled(change[cost.line_term], line_slope) + scaled(spread[cost.line_term], np.abs(line_slope))
            rows.append((worst - above, (top[position] - values) / cost_scale))
            linear[self.first_top : self.first_reach] = 1.0
        if not cost.c2.any():
            return linear, None, rows
        weight = np.sqrt(2 * cost.c2 / cost_scale)
        reach = sparse(
            [(np.arange(len(self.bent)), np.arange(self.first_reach, self.width), 1.0)], (len(self.bent), self.width)
        )
        if len(self.bent):
            ends = (scaled((spread + side * change)[self.bent], weight[self.bent]) - reach for side in (1, -1))
            rows = (rows or [(reach[:0], np.zeros(0))]) + [(end, np.zeros(len(self.bent))) for end in ends]
        direct = scaled(change, weight * ~cost.on_state)
        return linear, direct.T @ direct + reach.T @ reach, rows

    def _pulled(self, linear: Array, quadratic: Sparse | None, pull: Pull) -> tuple[Array, Sparse]:
        free, scale = self.anchor.problem.units.free, self.anchor.problem.unit_scale
        weight, away = np.zeros((2, self.width))
        weight[: len(free)], away[: len(free)] = (
            pull.strength / len(free),
            (self.anchor.u - pull.target)[free] / scale[free],
        )
        spring = sp.diags(weight, format="csr")
        return linear + weight * away, spring if quadratic is None else quadratic + spring

    def _least_excess(self, at_most: list[Rows], size: Array) -> Solution | None:
        count = len(size)
        excess = sparse([(np.arange(count), self.width + np.arange(count), -1.0)], (count, self.width + count))

        def wide(A: Sparse) -> Sparse:
            return sp.csr_matrix((A.data, A.indices, A.indptr), (A.shape[0], self.width + count))

        (limit, room), (unit, unit_room) = at_most
        # The small price on h keeps the step short among those that do equally well.
        linear = np.concatenate([np.zeros(self.width), size / size.max(initial=1.0)])
        linear[self.h_columns] = 1e-6
        rows = [(wide(limit) + excess, room), (wide(unit), unit_room), (excess, np.zeros(count))]
        return minimise(
            linear, [(wide(A), b) for A, b in self.equal], rows, [(wide(A), b, d) for A, b, d in self.cones]
        )
