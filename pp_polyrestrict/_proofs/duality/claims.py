"""The claims about all feasible points at once: that none costs less than a bound, and that there is none."""

from dataclasses import dataclass

from ..._model.horizon import Horizon
from ..._model.stack import Stack
from ..gate import Claim
from .enclosure import enclose
from .inequality import Multipliers, proved_bound
from .objective import Objective
from .relaxation import Relaxation

_THREE_PHASES = "there is no relaxation of a three-phase network"
_OTHER_PROBLEM = "its multipliers are those of another problem"


@dataclass(frozen=True, eq=False)
class CostBound(Claim):
    """No feasible point costs less than `cost`. Couplings and uncertainty only take points away, so it holds there."""

    cost: float
    multipliers: Multipliers

    def objection(self, stack: Stack) -> str | None:
        if stack.problem.network.phases is not None:
            return _THREE_PHASES
        relaxation = Relaxation(stack.problem)
        objective = Objective.cost(relaxation)
        if not self.multipliers.fit(relaxation, objective):
            return _OTHER_PROBLEM
        if not proved_bound(relaxation, enclose(relaxation), objective, self.multipliers) >= self.cost:
            return "its multipliers prove only a lower cost"
        return None


@dataclass(frozen=True, eq=False)
class NoDispatch(Claim):
    """No set-points have a power flow within the limits: the multipliers prove 0 > 0 for any that do."""

    multipliers: Multipliers

    def objection(self, stack: Stack) -> str | None:
        if stack.problem.network.phases is not None:
            return _THREE_PHASES
        relaxation = Relaxation(stack.problem)
        objective = Objective.zero(relaxation)
        if not self.multipliers.fit(relaxation, objective):
            return _OTHER_PROBLEM
        if not proved_bound(relaxation, enclose(relaxation), objective, self.multipliers) > 0:
            return "its multipliers lead to no contradiction"
        return None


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
