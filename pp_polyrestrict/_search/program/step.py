"""One step's convex program: a formulation's model of the step, with the cost, the limits and the units' own ranges."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import Point, StepModel
from ..._model.arrays import Array, Cones, Rows, Sparse, picking, scaled, stacked, take, widened
from ..._model.problem import Unbounded
from ..run import Prices
from ..sensitivity import bus_prices, held_at_limit, loss_prices
from ..solvers.conic import Program, Solution, minimise

_DEAREST = 1e3  # a price above this, relative to the cost at stake, would only blur the solver's sight
_SNAP = 1e-7  # an interior-point answer stops this near a unit's limit, relative to the unit's size


@dataclass(frozen=True, eq=False)
class Proposal:
    u: Array
    gain: float  # the fall in the objective that the program promises
    rise: Array  # of each limit row
    prices: Prices


@dataclass(frozen=True, eq=False)
class Objective:
    """In units of `scale`. Its own variables, one for each piecewise linear curve, come after the model's."""

    scale: float
    linear: Array
    roots: list[Sparse]  # adds |root z|^2 / 2 for each
    lines: list[Rows]
    elastic: bool = False  # whether the limits may be passed, at a cost of 1 for each unit of excess


@dataclass(frozen=True, eq=False)
class StepProgram:
    """`size` is that of the step to expect, relative to the units' sizes. The solver's error shrinks with it."""

    point: Point
    size: float
    relaxed: bool = False

    @cached_property
    def model(self) -> StepModel:
        return self.point.step_model(self.size, self.relaxed)

    @cached_property
    def width(self) -> int:
        return self.model.change.shape[1]

    @cached_property
    def du(self) -> Sparse:
        return take(self.model.change, self.point.problem.quantities.u)

    @cached_property
    def _rise(self) -> Sparse:
        return self.point.problem.limits.C @ self.model.change

    @cached_property
    def _bend(self) -> Sparse:
        """Each limit row also rises by |bend z|^2. A row's first quantity is the only one that can bend upwards."""
        C = self.point.problem.limits.C
        if self.model.squares is None:
            return sp.csr_matrix((C.shape[0], self.width), dtype=complex)
        bend = scaled(self.model.squares(C.indices[C.indptr[:-1]]), np.sqrt(np.maximum(C.data[C.indptr[:-1]], 0.0)))
        if sp.issparse(bend):
            bend.eliminate_zeros()
        return bend

    def reach(self) -> Array:
        """Roughly how far each limit row could rise in a step of this size."""
        ones = np.ones(self.width)
        return abs(self._rise) @ ones + (abs(self._bend) @ ones) ** 2

    def cost(self, cost_scale: float) -> Objective:
        """The change in the problem's cost."""
        cost, lines, scale = self.point.problem.cost, self.point.problem.cost.lines, cost_scale * self.size
        terms, change = cost.terms(self.point.y), cost.C @ self.model.change
        linear = np.append((cost.c1 + 2 * cost.c2 * terms) / scale @ change, np.ones(lines.curves))
        units, on_u = self.point.problem.units, linear[: len(self.point.problem.units.free)]
        if np.abs(on_u).max(initial=0.0) > _DEAREST:
            # What counts is the price net of what a unit saves elsewhere, such as at the slack.
            net = self.point.gradient(cost.gradient(self.point.y)) @ self.du[:, : len(units.free)] / scale
            net = np.where(held_at_limit(self.point, net) & (net * on_u > 0), net, 0.0)
            on_u -= np.sign(net) * np.clip(np.abs(net) - _DEAREST, 0.0, np.abs(on_u))
        rows: list[Rows] = []
        if len(lines):
            (values, top), above = lines.at(terms), picking(self.width + lines.curve, len(linear))
            rises = widened(scaled(take(change, lines.term), lines.slope / scale), len(linear))
            rows.append((rises - above, (top[lines.curve] - values) / scale))
        return Objective(scale, linear, [scaled(change, np.sqrt(2 * cost.c2 / scale))] if cost.c2.any() else [], rows)

    def violation(self, scale: float) -> Objective:
        """The sum of the limits' excess."""
        return Objective(scale, np.zeros(self.width), [], [], elastic=True)

    def with_curvature(self, objective: Objective, weights: Array, damping: float) -> Objective:
        """Add the losses that a linear model misses, at the prices which these weights on y give them.

        Where losses pay, that would not be convex, and they are left out. The damping keeps the step short all the
        same: at 1, it prices every branch as if its whole impedance were a resistance at the mean price.
        """
        problem, series = self.point.problem, self.model.series
        if series is None:
            return objective
        at_buses, scale = bus_prices(self.point, weights), problem.unit_scale[problem.units.free]
        mean = max(np.abs(at_buses).mean(), 0.03 * objective.scale / self.size / scale.sum())
        impedance = np.abs(problem.network.branches.impedance[0])
        price = np.maximum(loss_prices(problem, at_buses), 0.0) + damping * mean * impedance / 2
        root = scaled(series, np.sqrt(2 * price / objective.scale))
        roots = [root.real, root.imag]
        held = np.flatnonzero(problem.units.free >= 2 * len(problem.units))
        if len(held):
            flow = problem.quantity_scale[problem.quantities.Q][problem.units.free[held] - 2 * len(problem.units)]
            roots.append(
                picking(held, self.width, self.size * scale[held] * np.sqrt(damping * mean * flow / objective.scale))
            )
        return replace(objective, roots=objective.roots + roots)

    def with_proximal_term(self, objective: Objective, target: Array, weight: float) -> Objective:
        """Add the squared distance from some set-points. At a weight of 1 it is about as large as the cost."""
        problem, free = self.point.problem, self.point.problem.units.free
        linear, weight = objective.linear.copy(), weight / len(free)
        linear[: len(free)] += weight * (self.point.u - target)[free] / problem.unit_scale[free]
        root = picking(np.arange(len(free)), self.width, np.sqrt(weight * self.size))
        return replace(objective, linear=linear, roots=[*objective.roots, root])

    def program(self, objective: Objective, rows: Array, room: Array) -> Program:
        """Minimise the objective, with these limit rows rising by at most their `room`."""
        size, linear = self._row_size(room[rows]), objective.linear
        rise, left, curved = scaled(take(self._rise, rows), 1 / size), room[rows] / size, self._is_curved[rows]
        at_most = [self._own_limits, *objective.lines]
        if objective.elastic:
            passed = picking(len(linear) + np.arange(len(rows)), len(linear) + len(rows))
            rise, linear = widened(rise, passed.shape[1]) - passed, np.append(linear, size / objective.scale)
            at_most.append((-passed, np.zeros(len(rows))))
        cones = [*self.model.cones, *self._ratings]
        if curved.any():
            bend, ahead = (
                scaled(take(self._bend, rows[curved]), 2 / np.sqrt(size[curved])),
                -take(rise, np.flatnonzero(curved)),
            )
            order = np.arange(4 * curved.sum()).reshape(4, -1).T.ravel()
            constant = np.concatenate([left[curved] + 1, left[curved] - 1, np.zeros(2 * curved.sum())])
            cones.insert(
                0, (take(stacked([ahead, ahead, bend.real, bend.imag], len(linear)), order), constant[order], 4)
            )
            rise, left = take(rise, np.flatnonzero(~curved)), left[~curved]
        root = stacked(objective.roots, self.width) if objective.roots else None
        quadratic = None if root is None else root.T @ root
        # With no cones, the solver's scaling of such equations only doubles its iterations.
        is_scaled = self.model.well_conditioned and not cones
        return Program(linear, self.model.equal, [(rise, left), *at_most], cones, quadratic, is_scaled)

    def proposal(self, found: Solution, objective: Objective, rows: Array, room: Array) -> Proposal:
        """Read the solution of `program`."""
        curved, prices = self._is_curved[rows], np.zeros(len(room))
        prices[rows[~curved]] = found.duals[0]
        prices[rows[curved]] = found.cone_duals[0][:, :2].sum(axis=1) if curved.any() else 0.0
        prices *= objective.scale / self._row_size(room)
        line_weights = found.duals[2] if objective.lines else None
        return self.proposal_at(found.x[: self.width], -found.objective * objective.scale, Prices(prices, line_weights))

    def proposal_at(self, z: Array, gain: float, prices: Prices) -> Proposal:
        problem, u = self.point.problem, self.point.u + self.du @ z
        for limit in (problem.units.lower, problem.units.upper):
            u = np.where(np.abs(u - limit) < _SNAP * self.size * problem.unit_scale, limit, u)
        return Proposal(problem.units.project(u), gain, self._rise @ z + np.abs(self._bend @ z) ** 2, prices)

    def solve(self, objective: Objective, rows: Array, room: Array) -> Proposal | None:
        """Raises Unbounded with a direction in u."""
        try:
            found = minimise(self.program(objective, rows, room))
        except Unbounded as ray:
            raise Unbounded(self.du @ ray.direction[: self.width]) from None
        return None if found is None else self.proposal(found, objective, rows, room)

    def _row_size(self, room: Array) -> Array:
        return np.maximum(np.abs(room), 0.05 * self.size)

    @cached_property
    def _is_curved(self) -> Array:
        return np.diff(self._bend.indptr) > 0

    @cached_property
    def _ratings(self) -> list[Cones]:
        units = self.point.problem.units
        if not len(units.rated):
            return []
        entries = np.column_stack([units.rated, units.rated, len(units) + units.rated]).ravel()
        weight = np.outer(1 / units.rating[units.rated], [0, 1, 1]).ravel()
        return [(scaled(take(self.du, entries), weight), weight * self.point.u[entries] + (weight == 0), 3)]

    @cached_property
    def _own_limits(self) -> Rows:
        problem, u, free = self.point.problem, self.point.u, self.point.problem.units.free
        room = np.concatenate([(problem.units.upper - u)[free], (u - problem.units.lower)[free]])
        room = room / np.tile(self.size * problem.unit_scale[free], 2)
        finite = np.flatnonzero(np.isfinite(room))
        size = np.maximum(room[finite], 1.0)
        return picking(finite % len(free), self.width, np.where(finite < len(free), 1, -1) / size), room[finite] / size
