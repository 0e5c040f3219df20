"""What the studies ask of the relaxation. Each answer is a claim that has passed its test, or a mere proposal."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem
from ..._proofs import CostBound, NoDispatch
from ..._proofs.duality.enclosure import enclose
from ..._proofs.duality.limits import Box
from ..._proofs.duality.objective import Objective
from ..._proofs.duality.relaxation import Relaxation
from .program import Answer, RelaxedProgram, flow_scales
from .repair import best_repair

_log = logging.getLogger(__name__)

# The solver is asked for the most first. Where it breaks down on the way there, a lesser accuracy ends before that.
_ACCURACIES = (1e-11, 1e-9, 1e-7)
# These are tried where some variable has a bound on one side only. Each costs the bound about this share of the cost's
# range, and has to outweigh the solver's error.
_MARGINS = (1e-9, 1e-7, 1e-5)
# The plain relaxation may burn power in currents so large that the solver loses its accuracy. Then the squared currents
# are kept within this many times what can flow.
_LOOSE_CURRENTS = 10.0**2
_COST_OF_MARGIN = 100  # times the margin. A loss up to that is the margin's own, and a larger margin only adds to it
_TIGHT = 1e-8  # of the cost's range. A bound this near the solver's own optimum ends the attempts
# A power flow is solved to a tolerance, which moves its cost by less than this share of the cost's range.
_POWER_FLOW_ERROR = TOLERANCE


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The relaxation's optimum, if the solver found one, and what could be proved."""

    u: Reals | None = None
    y: Reals | None = None
    bound: CostBound | None = None
    infeasible: NoDispatch | None = None


def least_cost(problem: Problem) -> Relaxed:
    """The result has a proved bound on the cost and the set-points that go with it, or infeasibility, or nothing."""
    relaxation = Relaxation(problem)
    box = enclose(relaxation)
    best = Relaxed()
    best_value = -math.inf
    for program, accuracy, margin in _attempts(relaxation, box):
        answer = program.solve(accuracy, margin)
        _log.debug("relaxation at accuracy %g and margin %g: %s", accuracy, margin, answer.verdict)
        if answer.verdict == "infeasible" and (claim := _least_current(relaxation, box).infeasible) is not None:
            return Relaxed(infeasible=claim)
        if answer.verdict != "solved":
            continue
        value, multipliers = best_repair(program, answer.multipliers)
        if value > best_value:
            best_value = value
            bound = CostBound(value - _POWER_FLOW_ERROR * problem.cost_range, multipliers)
            best = _optimum(relaxation, answer, bound)
        allowed = max(_TIGHT, _COST_OF_MARGIN * margin) * program.objective_scale
        if best.y is not None and problem.cost(best.y) - best_value <= allowed:
            break
    return best


def _attempts(relaxation: Relaxation, box: Box) -> Iterator[tuple[RelaxedProgram, float, float]]:
    """These are the programs, accuracies and margins to try, with the most promising first."""
    objective = Objective.cost(relaxation)
    flows = list(flow_scales(relaxation, box))
    programs = [RelaxedProgram(relaxation, box, objective, flow, _LOOSE_CURRENTS) for flow in flows]
    highest, *lesser = _ACCURACIES
    margins = _MARGINS if np.isinf(box.magnitude).any() else ()
    yield RelaxedProgram(relaxation, box, objective, flows[0], math.inf), highest, 0.0
    for margin in (0.0, *margins):
        for program in programs:
            yield program, highest, margin
    for accuracy in lesser:
        for program in programs:
            yield program, accuracy, 0.0


def least_current(problem: Problem) -> Relaxed:
    """The result has the point with the least sum of |z| l, where the relaxation is likeliest exact, or a disproof.

    There is no relaxation of a three-phase network, so its result has neither.
    """
    if problem.network.phases is not None:
        return Relaxed()
    relaxation = Relaxation(problem)
    return _least_current(relaxation, enclose(relaxation))


def calmest_setpoints(problem: Problem) -> Reals | None:
    """These have the least currents if the net's limits are left out. Near them a power flow exists, if anywhere."""
    no_limits = problem.limits.subset(np.zeros(0, int))
    return least_current(replace(problem, limits=no_limits)).u


def _least_current(relaxation: Relaxation, box: Box) -> Relaxed:
    prices = np.zeros(relaxation.variables.size)
    prices[relaxation.variables.l] = np.abs(relaxation.problem.network.branches.impedance[0])
    for accuracy in _ACCURACIES:
        for flow in flow_scales(relaxation, box):
            program = RelaxedProgram(relaxation, box, Objective.of_prices(prices), flow)
            answer = program.solve(accuracy)
            _log.debug("relaxation for the least currents, at accuracy %g: %s", accuracy, answer.verdict)
            if answer.verdict == "solved":
                return _optimum(relaxation, answer)
            # Also a solver that has broken down may have been on its way along a ray.
            value, multipliers = best_repair(replace(program, objective=Objective.zero(relaxation)), answer.multipliers)
            if value > 0:
                return Relaxed(infeasible=NoDispatch(multipliers))
    return Relaxed()


def _optimum(relaxation: Relaxation, answer: Answer, bound: CostBound | None = None) -> Relaxed:
    problem = relaxation.given
    y = relaxation.quantities(answer.x)
    if not np.isfinite(y).all():
        return Relaxed()
    return Relaxed(problem.units.project(y[problem.quantities.u]), y, bound)
