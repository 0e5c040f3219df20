"""Where a search stands, and what it has learned on the way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Mask, Reals
from .._model.coupling import Coupling
from .._model.limits import TOLERANCE
from .._proofs import estimated_excess, is_feasible
from .program.model import Form
from .program.objective import Objective, cost_objective
from .program.step import Proposal, StepProgram, step_program
from .program.working_set import MARGIN
from .run import Iterate, Prices, Run, StopReason
from .sensitivity import CostSizes, cost_sizes, lagrangian_gradient

# How far inside the limits a step aims that may begin outside them. The model's error then adds to the solver's.
WIDE_MARGIN = 10 * MARGIN

FIRST_DAMPING = 0.1
_COST_ROUNDING = 1e-9  # of the cost's whole range. A smaller reduction cannot be told from none
# The size only scales the program, and too large a guess does less harm than too small a one. So the next step is
# expected to be this many times the root of the last.
_SIZE_FACTOR = 3.0
_LEAST_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class State:
    """The point keeps the units' own limits. It need not be feasible."""

    point: Point
    iterates: tuple[Iterate, ...] = ()  # the points on the way that were proved feasible
    prices: Prices | None = None
    working: Mask | None = None  # the limit rows that the last step came close to
    couplings: tuple[Coupling, ...] | None = None  # the problem's, as far as earlier steps have tightened them
    size: float = 1.0  # of the next step, relative to the units' ranges
    damping: float = FIRST_DAMPING
    total_reduction: float = 0.0  # of the cost, over all steps so far
    may_pass_limits: bool = False  # which of the two rules in `acceptance` judges a step
    model_error: Reals | float = 0.0  # by how much the last step misjudged each limit row, if it may pass them

    @classmethod
    def at(cls, start: Point) -> "State":
        """Begin at a point, which is recorded if it is proved feasible."""
        return cls(start, (Iterate(start),) if is_feasible(start) else ())

    @property
    def is_feasible(self) -> bool:
        is_recorded = bool(self.iterates) and self.iterates[-1].point is self.point
        return is_recorded or is_feasible(self.point)

    @property
    def best_cost(self) -> float | None:
        return min((iterate.cost for iterate in self.iterates), default=None)

    @cached_property
    def cost_sizes(self) -> CostSizes:
        return cost_sizes(self.point)

    def negligible(self, tolerance: float) -> float:
        """Return the reduction in cost that is too small to go on for."""
        sizes = self.cost_sizes
        return tolerance * (sizes.present + self.total_reduction) + _COST_ROUNDING * sizes.whole

    def program(self, size: float, form: Form | None = None) -> StepProgram:
        return step_program(self.point, size, couplings=self.couplings, form=form, guess=self.prices)

    def objective(self, program: StepProgram) -> Objective:
        """Return the objective of sequential quadratic programming: the cost, with the Lagrangian's damped Hessian."""
        cost = cost_objective(program.model, self.cost_sizes.whole)
        return cost.with_curvature(lagrangian_gradient(self.point, self.prices), self.damping)

    def learn(self, proposal: Proposal) -> "State":
        """Return the state with the multipliers and the working set of this proposal."""
        return replace(self, prices=proposal.prices, working=proposal.working)

    def move_to(self, point: Point) -> "State":
        """Return the state at a new point, which is recorded if it is proved feasible."""
        problem = point.problem
        free = problem.units.free
        distance = np.abs(point.u - self.point.u)[free] / problem.unit_scale[free]
        if len(self.iterates) > 1:  # the first is the caller's, who may begin there again
            self.iterates[-1].release()
        return replace(
            self,
            point=point,
            iterates=(*self.iterates, Iterate(point)) if is_feasible(point) else self.iterates,
            size=step_size(distance.max(initial=0.0)),
            total_reduction=self.total_reduction + max(self.point.cost - point.cost, 0.0),
        )

    def run(self, reason: StopReason) -> Run:
        """Return the run that ends here, at a feasible point."""
        prices = self.prices if reason is StopReason.CONVERGED else None
        return Run(self.iterates[-1:], self.point, reason, prices).after(self.iterates)


def step_size(distance: float) -> float:
    """Return the size of step to expect after a move, or at a violation, of this size."""
    return float(np.clip(_SIZE_FACTOR * np.sqrt(distance), _LEAST_SIZE, 1.0))


def violation(point: Point) -> float:
    """Return the sum of the limits' excess."""
    return float(np.maximum(estimated_excess(point), 0.0).sum())


def slack_at(point: Point) -> Reals:
    """Return how far each limit row may rise. A row that holds may stay where it is, and the others must come back."""
    excess = estimated_excess(point)
    slack = -excess - np.minimum(MARGIN, point.problem.limits.half_width / 4)
    return np.where(excess <= TOLERANCE, np.maximum(slack, 0.0), slack)


def slack_with_margin(point: Point, margin: Reals | float = 0.0) -> Reals:
    """Return how far each limit row may rise, to end inside its limit by this margin and `WIDE_MARGIN`."""
    return -estimated_excess(point) - np.minimum(WIDE_MARGIN + margin, point.problem.limits.half_width / 2)


def trial_point(point: Point, u: Reals, share: float = 1.0) -> Point | None:
    """Run the power flow at a share of the way to u, which must keep the units' own limits."""
    problem = point.problem
    if share != 1 or problem.couplings or problem.units.q_curves:
        u = problem.project(point.u + share * (u - point.u))
    return point.formulation.power_flow(u, point)


def has_finite_excess(trial: Point) -> bool:
    """Return whether the point says how far each limit is. With uncertain demand, that takes a proof."""
    return bool(np.isfinite(estimated_excess(trial)).all())
