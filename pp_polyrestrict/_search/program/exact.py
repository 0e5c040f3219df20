"""The whole problem on the exact equations, as a program for the interior-point method.

Its variables are those of the equations, and then the value of each piecewise linear cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.exact import ExactEquations
from ..._equations.interface import Point
from ..._model.arrays import Complexes, Indices, Reals, picking, take
from ..._model.problem import Problem
from ..._model.quadratics import Quadratics
from ..run import Prices
from ..solvers.interior import Program, Solution, minimise
from .working_set import MARGIN

# These five are in units of a typical term of the cost.
_PENALTY = 1e5  # on passing a limit by its row's size
_HARD_PENALTY = 100 * _PENALTY  # on passing any other inequality
# From a flat start, the first barrier is so near the penalty that broken limits give way at once, and not one by one.
_COLD_BARRIER = 0.1 * _PENALTY
_WARM_BARRIER = 1e-3  # this keeps to the optimum near the start
_BARRIER_PER_EXCESS = 0.01 * _PENALTY  # from a power flow that breaks limits

_LEAST_ROW_SIZE = 0.05  # that of a row on a voltage
_LONGEST_VOLTAGE_STEP = 10.0  # in the equations' scale, so 1 pu
_ERROR = 3e-10  # of a row's size: about what the method's error and `_SNAP_DISTANCE` move it by
_MOST_MARGIN = 2e-6  # a limit that binds must still be seen to
_SNAP_DISTANCE = 1e-7  # of a set-point's size. The method stops nearer than this to a limit that binds


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the method has ended. It has no prices if it had to pass limits, by as little as it could."""

    y: Reals
    V: Complexes
    snapped: Reals  # its set-points, put on the limits that it has stopped just short of
    prices: Prices | None
    gap: float  # how much cost the barrier leaves


def solve_exactly(problem: Problem, near: Point | None, margin: Reals | float, deadline: float) -> Optimum | None:
    """Start at a power flow, or else flat, and aim inside each limit by its margin. None if the method fails."""
    equations = ExactEquations(problem)
    x = equations.flat_start(_middle(equations)) if near is None else equations.at_point(near)
    form = _ExactForm(equations, x, margin)
    program = form.program()
    start = form.start()
    barrier = _COLD_BARRIER
    if near is not None:
        barrier = float(np.clip(_BARRIER_PER_EXCESS * program.at_most(start).max(initial=0.0), _WARM_BARRIER, barrier))
    found = minimise(program, start, barrier, deadline)
    return None if found is None else form.read(found)


def _middle(equations: ExactEquations) -> Reals:
    """Return the middle of the units' ranges, as far as those are of any use to the net."""
    units = equations.problem.units
    idle = units.idle(np.ones(units.layout.size))
    lower = np.maximum(units.lower, idle - equations.unit_size)
    upper = np.minimum(units.upper, idle + equations.unit_size)
    return units.project((lower + upper) / 2)


@dataclass(frozen=True, eq=False)
class _ExactForm:
    equations: ExactEquations
    x: Reals  # the start, without the curves
    margin: Reals | float

    @property
    def problem(self) -> Problem:
        return self.equations.problem

    @cached_property
    def _terms(self) -> Quadratics:
        cost = self.problem.cost
        return self.equations.quantities.combined(cost.C) + Quadratics.constant(cost.offset)

    @cached_property
    def _cost_scale(self) -> float:
        """The geometric mean of what the cost's terms can change, so that no one price drowns the others."""
        cost = self.problem.cost
        size = self._terms.largest_coefficients()
        prices = np.abs(cost.c1) + cost.c2 * size
        np.maximum.at(prices, cost.lines.term, np.abs(cost.lines.slope))
        changes = (prices * size)[prices * size > 0]
        return float(np.exp(np.log(changes).mean())) if len(changes) else 1.0

    @cached_property
    def _row_size(self) -> Reals:
        """What each limit row can change by, but no more than its bound."""
        limits = self.problem.limits
        size = limits.abs_C @ self.problem.quantity_scale
        size = np.where(limits.bound != 0, np.minimum(size, np.abs(limits.bound)), size)
        return np.maximum(size, _LEAST_ROW_SIZE)

    def _curves(self, curve: Indices) -> Quadratics:
        """Return the variables of these curves."""
        size = self.equations.size
        return Quadratics.linear(picking(size + curve, size + self.problem.cost.lines.curves))

    def start(self) -> Reals:
        curves = self.problem.cost.lines.at(self._terms(self.x)).of_curves
        return np.append(self.x, curves / self._cost_scale)

    def program(self) -> Program:
        """Assemble the program. `read` counts on the limits coming first, and the curves' lines second."""
        cost = self.problem.cost
        curves = cost.lines.curves
        balances = self.equations.balances
        at_most = Quadratics.stacked([self._limits(), self._lines(), self._unit_ranges(), self._ratings()])
        penalty = np.full(len(at_most), _HARD_PENALTY)
        penalty[: len(self.problem.limits)] = _PENALTY
        longest_step = np.full(self.equations.size + curves, np.inf)
        longest_step[self.equations.voltage_entries] = _LONGEST_VOLTAGE_STEP
        return Program(
            terms=Quadratics.stacked([self._terms, self._curves(np.arange(curves))]),
            linear=np.append(cost.c1 / self._cost_scale, np.ones(curves)),
            quadratic=np.append(cost.c2 / self._cost_scale, np.zeros(curves)),
            equal=balances.times(1 / balances.largest_coefficients()),
            at_most=at_most,
            penalty=penalty,
            longest_step=longest_step,
        )

    def _limits(self) -> Quadratics:
        limits = self.problem.limits
        margin = np.clip(_ERROR * self._row_size, MARGIN, _MOST_MARGIN)
        bound = limits.bound - self.margin - np.minimum(margin, limits.half_width / 4)
        return (self.equations.quantities.combined(limits.C) - Quadratics.constant(bound)).times(1 / self._row_size)

    def _lines(self) -> Quadratics:
        """Return each line of a curve, less the curve."""
        lines = self.problem.cost.lines
        sloped = self._terms.combined(picking(lines.term, len(self._terms), lines.slope / self._cost_scale))
        return sloped + Quadratics.constant(lines.intercept / self._cost_scale) - self._curves(lines.curve)

    def _unit_ranges(self) -> Quadratics:
        units = self.problem.units
        entries = np.tile(units.free, 2)
        ends = np.append(units.lower[units.free], units.upper[units.free])
        sign = np.repeat([-1.0, 1.0], len(units.free))
        finite = np.isfinite(ends)
        beyond = Quadratics.linear(take(self.equations.setpoints, entries[finite])) - Quadratics.constant(ends[finite])
        return beyond.times((sign / self.equations.unit_size[entries])[finite])

    def _ratings(self) -> Quadratics:
        units = self.problem.units
        p = take(self.equations.setpoints, units.layout.p[units.rated])
        q = take(self.equations.setpoints, units.layout.q[units.rated])
        rating = units.rating[units.rated]
        beyond = Quadratics.squares(p + 1j * q) - Quadratics.constant(rating**2)
        return beyond.times(1 / np.where(rating > 0, rating**2, 1.0))

    def read(self, found: Solution) -> Optimum:
        x = found.x[: self.equations.size]
        y = self.equations.quantities(x)
        prices = None if found.passes_limits else self._prices(found)
        return Optimum(y, self.equations.voltages(x), self._snapped(y), prices, found.gap * self._cost_scale)

    def _prices(self, found: Solution) -> Prices:
        limits = self.problem.limits
        lines = len(self.problem.cost.lines)
        multipliers = np.where(found.multipliers > found.slack, found.multipliers, 0.0)
        rows = multipliers[: len(limits)] * self._cost_scale / self._row_size
        rows[limits.ranges] -= rows[limits.ranges].min(axis=1, keepdims=True)  # only their difference is settled
        return Prices(rows, found.multipliers[len(limits) :][:lines] if lines else None)

    def _snapped(self, y: Reals) -> Reals:
        units = self.problem.units
        u = y[self.problem.quantities.u]
        for limit in (units.lower, units.upper):
            u = np.where(np.abs(u - limit) < _SNAP_DISTANCE * self.equations.unit_size, limit, u)
        return units.project(u)
