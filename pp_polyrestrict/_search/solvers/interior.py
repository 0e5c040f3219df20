"""A primal-dual interior-point method for programs whose functions are quadratic, and need not be convex.

Each inequality c(x) <= 0 is elastic: c + slack - excess = 0, with a penalty on the excess. So the multipliers stay
bounded, and a program with no feasible point ends at one of least excess. The steps are Mehrotra's predictor and
corrector, with the Hessian shifted until it is positive definite along the equalities (Nocedal and Wright, Numerical
Optimization, 2006, sections 14.2 and 19.3). There is no line search, so the method can fail.
"""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Mask, Reals, Sparse
from ..._model.quadratics import Quadratics
from .newton_system import Factors, NewtonSystem

_MOST_ITERATIONS = 120  # it takes 10 to 50, and up to 100 where the program is far from convex

# The dual residual and the barrier are relative to the size of the multipliers.
_PRIMAL_TOLERANCE = 1e-11
_PRIMAL_NOISE = 1e-7  # rounding can end the progress at anything below this
_DUAL_TOLERANCE = 1e-7
_BARRIER_TOLERANCE = 1e-11
_LEAST_BARRIER = _BARRIER_TOLERANCE / 10
_STALLED_RATIO = 0.5  # of a residual to the one before it
# An excess that has to stay is only wanted to this share of itself, and the cost is then of no interest.
_EXCESS_ACCURACY = 1e-3
_SATURATED = 0.9  # of the penalty. An inequality with a higher multiplier cannot be kept

_TO_BOUNDARY = 0.99  # the share of the way that a step may go, at first
_NEAREST_TO_BOUNDARY = 1 - 1e-5  # and at last
_CENTRING_POWER = 3  # Mehrotra's
_SHIFTED_CENTRING = 0.5  # a shifted step is short, so the barrier must not run ahead of it

_FIRST_SHIFT = 1e-4
_LEAST_SHIFT = 1e-8
_MOST_SHIFT = 1e8
_SHIFT_GROWTH = 8.0
_SHIFT_DECAY = 3.0
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise  linear . t + quadratic . t^2  for the `terms` t, with `equal` at 0 and `at_most` at or below 0."""

    terms: Quadratics
    linear: Reals
    quadratic: Reals
    equal: Quadratics
    at_most: Quadratics
    penalty: Reals  # on each inequality's excess
    longest_step: Reals  # by entry of x

    @cached_property
    def functions(self) -> Quadratics:
        return Quadratics.stacked([self.equal, self.at_most, self.terms])

    @cached_property
    def inequalities(self) -> slice:
        """Their place among the `functions`."""
        return slice(len(self.equal), len(self.equal) + len(self.at_most))

    def by_function(self, equal: Reals | float, at_most: Reals | float, terms: Reals | float) -> Reals:
        """Return a value for each of the `functions`. A number stands for all of its kind."""
        joined = np.empty(len(self.functions))
        joined[: len(self.equal)] = equal
        joined[self.inequalities] = at_most
        joined[self.inequalities.stop :] = terms
        return joined


@dataclass(frozen=True, eq=False)
class Solution:
    x: Reals
    multipliers: Reals  # of the inequalities
    slack: Reals
    gap: float  # how much of the objective the barrier leaves
    passes_limits: bool


class _Variables(NamedTuple):
    """An iterate, or a change in one."""

    x: Reals
    multipliers: Reals  # of the equalities
    elastic: Reals  # two rows: each inequality's slack, and its excess
    duals: Reals  # their multipliers, which add up to the penalty


def minimise(program: Program, x: Reals, barrier: float, deadline: float = np.inf) -> Solution | None:
    """Go from any x to a local optimum. Return None if the method fails, or the deadline passes."""
    has_weight = program.by_function(0.0, 1.0, program.quadratic) != 0
    system = NewtonSystem(program.functions, len(x) - 1, len(program.equal), has_weight)
    variables = _first_variables(program, x, barrier)
    last_residual = np.inf
    shift = 0.0
    with np.errstate(all="ignore"):  # iterates that diverge may overflow before they are stopped
        for _ in range(_MOST_ITERATIONS):
            iterate = _Iterate(program, system, variables)
            if iterate.is_optimal(last_residual) or iterate.has_least_excess():
                return iterate.solution()
            if not np.isfinite(iterate.primal_residual + iterate.dual_residual) or time.perf_counter() >= deadline:
                return None
            factors, shift = iterate.factorise(shift)
            if factors is None:
                return None
            variables = iterate.step(factors, least_centring=_SHIFTED_CENTRING if shift else 0.0)
            last_residual = iterate.primal_residual
    return None


def _first_variables(program: Program, x: Reals, barrier: float) -> _Variables:
    """Put each slack and excess on the central path, even where the inequality then does not add up."""
    slack = np.maximum(-program.at_most(x), min(np.sqrt(barrier), 1.0))
    multipliers = np.minimum(barrier / slack, program.penalty / 2)
    duals = np.array([multipliers, program.penalty - multipliers])
    return _Variables(x, np.zeros(len(program.equal)), barrier / duals, duals)


class _Iterate:
    """The optimality conditions at some variables."""

    def __init__(self, program: Program, system: NewtonSystem, variables: _Variables) -> None:
        self.program = program
        self.system = system
        self.variables = variables
        slack, excess = variables.elastic
        values = program.functions(variables.x)
        slopes = program.linear + 2 * program.quadratic * values[program.inequalities.stop :]

        self.jacobian: Sparse = system.jacobian(variables.x)
        self.transposed = self.jacobian.T
        self.multipliers = program.by_function(variables.multipliers, variables.duals[0], slopes)
        self.gradient: Reals = self.transposed @ self.multipliers  # of the Lagrangian
        self.residuals = values + program.by_function(0.0, slack - excess, 0.0)  # those of the terms mean nothing
        self.products = variables.elastic * variables.duals
        self.weights = 1 / (variables.elastic / variables.duals).sum(axis=0)

        self.size = max(float(np.abs(self.multipliers).mean()), 1.0)
        self.barrier = float(self.products.sum()) / max(self.products.size, 1)
        self.primal_residual = float(np.abs(self.residuals * program.by_function(1.0, 1 / (1 + slack), 0.0)).max())
        self.dual_residual = float(np.abs(self.gradient).max()) / self.size

    def is_optimal(self, last_residual: float) -> bool:
        has_stalled = _STALLED_RATIO * last_residual < self.primal_residual < _PRIMAL_NOISE
        is_solved = self.primal_residual < _PRIMAL_TOLERANCE or has_stalled
        return is_solved and self.dual_residual < _DUAL_TOLERANCE and self.barrier < _BARRIER_TOLERANCE * self.size

    def has_least_excess(self) -> bool:
        excess = self.variables.elastic[1] * self._is_saturated()
        is_solved = self.primal_residual < _EXCESS_ACCURACY * excess.max(initial=0.0)
        is_least = self.products.sum() < _EXCESS_ACCURACY * (self.program.penalty @ excess)
        return bool(is_solved and is_least and self.dual_residual < _EXCESS_ACCURACY)

    def _is_saturated(self) -> Mask:
        return self.variables.duals[0] > _SATURATED * self.program.penalty

    def solution(self) -> Solution:
        return Solution(
            x=self.variables.x,
            multipliers=self.variables.duals[0],
            slack=self.variables.elastic[0],
            gap=float(self.products.sum()),
            passes_limits=bool(self._is_saturated().any()),
        )

    def factorise(self, last_shift: float) -> tuple[Factors | None, float]:
        """Return the factors of the Newton system, and the least shift that was found to make it a minimum's."""
        weights = self.program.by_function(0.0, self.weights, 2 * self.program.quadratic)
        first_shift = max(last_shift / _SHIFT_DECAY, _LEAST_SHIFT) if last_shift else _FIRST_SHIFT
        factors = None
        shift = 0.0
        while shift < _MOST_SHIFT:
            factors = self.system.factorise(self.jacobian, self.multipliers, weights, shift, self.size)
            if factors is not None:
                break
            shift = _SHIFT_GROWTH * shift if shift else first_shift
        return factors, shift

    def step(self, factors: Factors, least_centring: float) -> _Variables:
        """Return the next iterate. The corrector also makes up for the functions' curvature along the predictor."""
        predictor = self._direction(factors, -self.products, self.residuals)
        primal, dual = self._shares(predictor, to_boundary=1.0)
        predicted = self._moved(predictor, primal, dual)
        progress = (predicted.elastic * predicted.duals).sum() / max(self.products.sum(), _TINY)
        centring = np.clip(progress**_CENTRING_POWER, least_centring, 1.0)
        barrier = max(centring * self.barrier, _LEAST_BARRIER * self.size)

        product_change = barrier - self.products - primal * dual * predictor.elastic * predictor.duals
        curvature = self.program.functions(primal * predictor.x)  # its first entry is 0, which leaves the second order
        corrector = self._direction(factors, product_change, self.residuals + curvature)
        to_boundary = float(np.clip(1 - self.barrier, _TO_BOUNDARY, _NEAREST_TO_BOUNDARY))
        return self._moved(corrector, *self._shares(corrector, to_boundary))

    def _direction(self, factors: Factors, product_change: Reals, residuals: Reals) -> _Variables:
        """Solve for the change that removes the residuals, and changes each elastic variable times its dual so."""
        program = self.program
        variables = self.variables
        at_fixed_duals = product_change / variables.duals
        offset = residuals[program.inequalities] + at_fixed_duals[0] - at_fixed_duals[1]
        gradient = self.gradient + self.transposed @ program.by_function(0.0, self.weights * offset, 0.0)
        solved = factors.solve(-np.append(gradient, residuals[: len(program.equal)]))

        x, multipliers = np.split(solved, [len(gradient)])
        of_slack = self.weights * ((self.jacobian @ x)[program.inequalities] + offset)
        duals = np.array([of_slack, -of_slack])
        elastic = at_fixed_duals - variables.elastic / variables.duals * duals
        return _Variables(np.append(0.0, x), multipliers, elastic, duals)

    def _shares(self, change: _Variables, to_boundary: float) -> tuple[float, float]:
        """Return how much of a change the primal and the dual variables can take."""
        too_long = np.abs(change.x / self.program.longest_step).max()
        primal = np.max(-change.elastic / self.variables.elastic / to_boundary, initial=max(too_long, 1.0))
        dual = np.max(-change.duals / self.variables.duals / to_boundary, initial=1.0)
        return 1 / primal, 1 / dual

    def _moved(self, change: _Variables, primal: float, dual: float) -> _Variables:
        variables = self.variables
        return _Variables(
            x=variables.x + primal * change.x,
            multipliers=variables.multipliers + dual * change.multipliers,
            elastic=variables.elastic + primal * change.elastic,
            duals=variables.duals + dual * change.duals,
        )
