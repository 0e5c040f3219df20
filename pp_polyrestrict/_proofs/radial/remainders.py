"""The branch-flow equations around an anchor, for the polytope.

Each node has two remainders, neither of them negative. The squared current lies above its tangent by |xi|^2 / v, with
xi = dS - S^ dv / v^. And sqrt(v) lies below its tangent by dv^2 / (2 sqrt(v^) (sqrt(v) + sqrt(v^))^2). So the factors
are each node's xi_P, xi_Q and dv.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.radial.equations import Equations
from ..._equations.radial.formulation import TreePoint
from ..._model.arrays import Array, Complexes, Indices, Mask, Reals, Sparse, sparse
from ..polytopes.expansion import (
    Circles,
    Conditions,
    Expansion,
    Factors,
    Inputs,
    Majorants,
    RemainderBound,
    Role,
    allowed_bounds,
    limit_roles,
)

# The corners of the polygon inside a current's circle. They crowd at the anchor, and elsewhere lose at most 1.5 %.
_CURRENT_CORNERS = np.concatenate([[0.0, 0.02, 0.1], np.linspace(0.35, np.pi, 9)])
_FLOOR_SPARE = 0.07  # in pu^2, below twice the deepest linear fall at a probe. Losses alone can take half of that
_BELOW_LIMIT = 0.98  # so that the limit binds, and not the floor
_USEFUL_LIMIT = 0.5**2  # a lower limit would make the remainders' bound four times too large at the anchor
_DEFAULT_FLOOR = 0.8**2


def lowest_floor(equations: Equations, v_anchor: Reals) -> Reals:
    """No polytope needs a squared voltage below this: just under the limit, or 0.8 pu where that is low or missing."""
    limit = (equations.feeder.nodes.from_buses(equations.problem.vm_range[0]) / equations.ratio) ** 2
    below_limit = _BELOW_LIMIT * np.minimum(limit, v_anchor)
    return np.where(limit > _USEFUL_LIMIT * v_anchor, below_limit, _DEFAULT_FLOOR * np.minimum(v_anchor, 1.0))


@dataclass(frozen=True, eq=False)
class _Response:
    """Some linear functions of the state are exactly constant + slope t + effect r, for the remainders r.

    They are real or complex, as the functions are.
    """

    constant: Array
    slope: Array
    effect: Array


@dataclass(frozen=True, eq=False)
class RadialExpansion(Expansion):
    """The expansion of the branch-flow equations."""

    anchor: TreePoint

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs.of(self.anchor.problem)

    @cached_property
    def _blocks(self) -> Indices:
        return self.anchor.formulation.feeder.blocks

    @cached_property
    def _v_anchor(self) -> Reals:
        return self.anchor.x[self._blocks[2]]

    @property
    def _current(self) -> Complexes:
        """What each node draws per unit of sqrt(v)."""
        return self.anchor.formulation.current

    def _by_remainders(self) -> Reals:
        """Where the remainders enter. A constant-current load draws less by that of sqrt(v)."""
        P, Q, _, l = self._blocks
        nodes = np.arange(len(l))
        by_remainders = np.zeros((self.anchor.x.size, 2 * len(nodes)))
        by_remainders[l, nodes] = 1.0
        by_remainders[P, len(nodes) + nodes] = -self._current.real
        by_remainders[Q, len(nodes) + nodes] = -self._current.imag
        return by_remainders

    @cached_property
    def _change(self) -> _Response:
        """The change in the state."""
        linearisation = self.anchor.linearisation
        equations = self.anchor.formulation
        P, Q, _, _ = self._blocks
        demand = equations.feeder.nodes.from_buses(self._inputs.demand)

        by_inputs = linearisation.B @ self._inputs.setpoints
        by_inputs[P] += demand.real
        by_inputs[Q] += demand.imag
        by_remainders = self._by_remainders()
        acting = by_remainders.any(axis=0)
        by_remainders[:, acting] = linearisation.lu.solve(by_remainders[:, acting])
        constant = linearisation.lu.solve(linearisation.residual + equations.on_balances(self._inputs.shift))
        return _Response(constant, linearisation.lu.solve(by_inputs), by_remainders)

    def _change_of(self, rows: Sparse) -> _Response:
        return _Response(rows @ self._change.constant, rows @ self._change.slope, rows @ self._change.effect)

    def _at_most(self, rows: Sparse, bound: Reals, role: Role = Role.NET_LIMIT) -> Majorants:
        """The majorants are those of rows x - bound. A remainder lies from 0 to h, so only a positive effect counts."""
        change = self._change_of(rows)
        constant = rows @ self.anchor.x + change.constant - bound
        return Majorants(constant, change.slope, np.maximum(change.effect, 0.0), np.full(len(bound), role))

    @property
    def _state_rows(self) -> Sparse:
        return self.anchor.formulation.C

    @cached_property
    def limits(self) -> Conditions:
        problem = self.anchor.problem
        bound = allowed_bounds(problem)
        is_circle = self._is_current_limit() & (bound > 0)
        flat = np.flatnonzero(~is_circle)
        on_setpoints = problem.limits_on_setpoints[flat]
        rows = self._at_most(self._state_rows[flat], bound[flat] - on_setpoints @ self.anchor.u)
        slope = rows.slope + on_setpoints @ self._inputs.setpoints
        rows = Majorants(rows.constant, slope, rows.gain, limit_roles(problem)[flat])
        return Conditions(rows, [self._current_circles(np.flatnonzero(is_circle), bound[is_circle])])

    def _is_current_limit(self) -> Mask:
        """The mask has the rows that bound one current from above, where that flows through a series impedance."""
        problem = self.anchor.problem
        C = problem.limits.C
        is_alone = np.diff(C.indptr) == 1
        on_series_current = self._state_rows[:, self._blocks[3]].sum(axis=1).A1
        return is_alone & (on_series_current > 0)

    def _current_circles(self, rows: Indices, bound: Reals) -> Circles:
        """P1 for a current. Its square is c |S + a v|^2 / v, so the limit is |S + a v| <= sqrt(bound / c) sqrt(v)."""
        on_state = self._state_rows[rows]
        on_l = on_state[:, self._blocks[3]].tocsr()
        on_l.eliminate_zeros()
        node = on_l.indices
        c = on_l.data
        P, Q, v, _ = self._blocks[:, node]
        each = np.arange(len(rows))
        a = (on_state[:, self._blocks[0]].sum(axis=1).A1 + 1j * on_state[:, self._blocks[1]].sum(axis=1).A1) / (2 * c)

        root = np.sqrt(self._v_anchor[node])
        # Scaled so, a row changes as the limit's own does near its bound.
        radius_per_root = 2 * bound / root
        factor = radius_per_root / np.sqrt(bound / c)
        shape = (len(rows), self.anchor.x.size)
        phasor = sparse([(each, P, factor + 0j), (each, Q, 1j * factor), (each, v, a * factor)], shape)
        tangent = sparse([(each, v, -radius_per_root / (2 * root))], shape)
        minus_radius = self._at_most(tangent, radius_per_root * root / 2)
        minus_radius.gain[each, len(self._v_anchor) + node] += radius_per_root

        change = self._change_of(phasor)
        centre = phasor @ self.anchor.x + change.constant
        return Circles(centre, change.slope, change.effect, minus_radius, _CURRENT_CORNERS)

    @cached_property
    def factors(self) -> Factors:
        return self._factors_of_nodes()

    def _factors_of_nodes(self) -> Factors:
        P, Q, v, _ = self._blocks
        x = self.anchor.x
        xi_P, xi_Q, dv = np.arange(3 * len(v)).reshape(3, -1)
        entries = [(xi_P, P, 1.0), (xi_P, v, -x[P] / x[v]), (xi_Q, Q, 1.0), (xi_Q, v, -x[Q] / x[v]), (dv, v, 1.0)]
        change = self._change_of(sparse(entries, (3 * len(v), x.size)))
        return Factors(change.slope, np.abs(change.constant), np.abs(change.effect))

    def _floor(self, probes: Reals) -> Reals:
        """The least v at each node."""
        v = self._blocks[2]
        deepest_fall = np.maximum(-self._change.slope[v] @ probes, 0.0).max(axis=1)
        likely = self._v_anchor + np.minimum(self._change.constant[v], 0.0) - 2 * deepest_fall - _FLOOR_SPARE
        return np.maximum(lowest_floor(self.anchor.formulation, self._v_anchor), likely)

    def remainder_bound(self, probes: Reals) -> RemainderBound:
        """P2: with v above a floor, the two remainders are at most constants times |xi|^2 and dv^2."""
        v = self._blocks[2]
        v_anchor = self._v_anchor
        floor = self._floor(probes)
        root = np.sqrt(v_anchor)
        of_current = 1 / floor
        of_root = 1 / (2 * root * (np.sqrt(floor) + root) ** 2)
        xi_P, xi_Q, dv = np.arange(3 * len(v)).reshape(3, -1)
        current, root_of_v = np.arange(2 * len(v)).reshape(2, -1)
        entries = [(current, xi_P, of_current), (current, xi_Q, of_current), (root_of_v, dv, of_root)]
        weights = sparse(entries, (2 * len(v), 3 * len(v)))
        below = sparse([(np.arange(len(v)), v, -0.5)], (len(v), self.anchor.x.size))
        return RemainderBound(weights, Conditions(self._at_most(below, -0.5 * floor, Role.DOMAIN)))
