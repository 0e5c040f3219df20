"""Look for a good local optimum where there are several.

In curtailment, losses make room for more infeed, so each unit's reactive power wants to be at one end of its range or
the other. A plain step picks all those ends at once, from the first linearisation, and later steps keep them. A pull
towards the middle that fades step by step lets the strongest effects choose first.
"""

import numpy as np

from .._model.arrays import Array
from .._restrictions.box import Anchor
from .loop import Budget, Iterate, Run, StopReason, descend
from .moving_box import MovingBox
from .program import Pull
from .sensitivity import cost_sizes, marginal_costs

_FADING = (1.0, 1.0, 0.3, 0.1, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)


def search(start: Anchor, method: MovingBox, budget: Budget) -> Run:
    if len(start.problem.units.free) < 2:
        return descend(start, method, budget)
    method.scouting = True
    run = descend(start, method, budget)
    method.scouting = False
    if not method.concave:
        return run
    run = _detour(run, [Pull(_middle(start), strength) for strength in _FADING], method, budget)
    way_off = _off_the_saddle(run)
    if way_off is not None:
        saddle = run.answer.u
        for side in (1, -1):
            run = _detour(run, [Pull(saddle + side * way_off, _FADING[0])], method, budget)
    return run


def _middle(anchor: Anchor) -> Array:
    units, scale = anchor.problem.units, anchor.problem.unit_scale
    idle = units.idle(anchor.u)
    return (np.maximum(units.lower, idle - scale) + np.minimum(units.upper, idle + scale)) / 2


def _detour(run: Run, pulls: list[Pull], method: MovingBox, budget: Budget) -> Run:
    """Follow the pulls and descend from where they lead. Come back if that ends no better."""
    best = anchor = run.answer
    iterates = list(run.iterates)
    for pull in pulls:
        if budget.spent():
            break
        budget.iterations -= 1
        anchor = method.pulled_step(anchor, pull)
        iterates.append(Iterate.at(anchor))
        best = anchor if anchor.cost < best.cost else best
    detour = descend(anchor, method, budget)
    if detour.answer.cost < best.cost or detour.answer is best is not run.answer:
        return detour.after(iterates)
    if best is run.answer and run.stop_reason is StopReason.CONVERGED:
        return run
    return descend(best, method, budget).after(iterates)


def _off_the_saddle(run: Run) -> Array | None:
    """A change in u that loads the idle branches whose losses would pay. To first order, nothing is gained there."""
    if run.prices is None:
        return None
    anchor, problem = run.answer, run.answer.problem
    l, tree, units = problem.blocks[3], problem.feeder.tree, problem.units
    reach = anchor.reach(problem.unit_scale[units.free])[1][: len(l)] ** 2
    worth = np.where(anchor.x[l] < 1e-3 * reach, -marginal_costs(anchor, run.prices)[l] * reach, 0.0)
    behind = tree.above((worth > 1e-2 * cost_sizes(anchor)[0]).astype(float))[units.node] > 0.5
    if not behind.any():
        return None
    return np.concatenate([behind, behind, np.zeros(len(tree.roots))]) * problem.unit_scale
