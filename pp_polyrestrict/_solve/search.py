"""Look for a good local optimum where there are several.

In curtailment, losses make room for more infeed, so each unit's reactive power wants to be at one end of its range or
the other. A plain step picks all those ends at once, from the first linearisation, and later steps keep them. A pull
towards the middle that fades step by step lets the strongest effects choose first.
"""

from .._restrictions.box import Anchor
from .loop import Budget, Iterate, Run, StopReason, descend
from .moving_box import MovingBox

_PULLS = (1.0, 0.2, 0.04)


def search(start: Anchor, method: MovingBox, budget: Budget) -> Run:
    several = len(start.problem.units.free) > 1
    direct = descend(start, method, budget, until=lambda: several and method.concave)
    if direct.stop_reason is not StopReason.STALLED or not (several and method.concave):
        return direct
    best = anchor = direct.answer
    iterates = list(direct.iterates)
    for pull in _PULLS:
        if budget.spent():
            break
        budget.iterations -= 1
        anchor = method.pulled_step(anchor, pull)
        iterates.append(Iterate.at(anchor))
        best = anchor if anchor.cost <= best.cost else best
    detour = descend(anchor, method, budget)
    if detour.answer.cost <= best.cost:
        return detour.after(iterates)
    return descend(best, MovingBox(start.problem, method.tolerance), budget).after(iterates)
