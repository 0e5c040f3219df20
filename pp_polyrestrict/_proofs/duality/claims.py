"""The claims about all feasible points at once: that none costs less than a bound, and that there is none."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._model.horizon import Horizon
from ..._model.stack import Stack
from ..gate import Claim
from .enclosure import enclose
from .inequality import Multipliers, proved_bound
from .objective import Objective
from .relaxation import Relaxation

_THREE_PHASES = "there is no relaxation of a three-phase network"
_NARROWED = "the problem leaves out some states of the net"
_OTHER_PROBLEM = "its multipliers are those of another problem"


@dataclass(frozen=True, eq=False)
class CostBound(Claim):
    """No feasible point costs less than `cost`. Couplings and uncertainty only take points away, so it holds there."""

    cost: float
    multipliers: Multipliers

    def objection(self, stack: Stack) -> str | None:
        bound = _bound_or_objection(stack, Objective.cost, self.multipliers)
        if isinstance(bound, str):
            return bound
        return None if bound >= self.cost else "its multipliers prove only a lower cost"


@dataclass(frozen=True, eq=False)
class NoDispatch(Claim):
    """No set-points have a power flow within the limits: the multipliers prove 0 > 0 for any that do."""

    multipliers: Multipliers

    def objection(self, stack: Stack) -> str | None:
        bound = _bound_or_objection(stack, Objective.zero, self.multipliers)
        if isinstance(bound, str):
            return bound
        return None if bound > 0 else "its multipliers lead to no contradiction"


def _bound_or_objection(
    stack: Stack, objective_of: Callable[[Relaxation], Objective], multipliers: Multipliers
) -> float | str:
    """What the multipliers prove of this objective at every feasible point, or why they cannot be used."""
    if stack.problem.network.phases is not None:
        return _THREE_PHASES
    if stack.problem.narrowed:
        return _NARROWED
    relaxation = Relaxation(stack.problem)
    objective = objective_of(relaxation)
    if not multipliers.fit(relaxation, objective):
        return _OTHER_PROBLEM
    return proved_bound(relaxation, enclose(relaxation), objective, multipliers)


@dataclass(frozen=True, eq=False)
class UnreachableEnergy(Claim):
    """A storage's limits on its power rule out those on its energy, whatever the network does."""

    horizon: Horizon

    def objection(self, stack: Stack) -> str | None:
        if stack is not self.horizon.stack:
            return "it is about another horizon"
        units = stack.problem.units
        storage = self.horizon.storage
        entries = self.horizon.storage_entries
        least, most = storage.reachable(units.lower[entries], units.upper[entries])
        # A schedule may pass each of the two limits that conflict by the storage's slack.
        if not (least > most + 2 * storage.slack).any():
            return "each step can end within the limits on the energy"
        return None
