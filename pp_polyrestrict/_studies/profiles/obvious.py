"""The answers of the time steps that need no search. A block of them is solved and proved at once."""

from dataclasses import dataclass

import numpy as np

from ..._adapter import Profiles, Reading, Uncertainty, read_steps
from ..._equations.interface import Point
from ..._model.arrays import Complexes, Reals
from ..._model.steps import Steps
from ..._proofs import DispatchInSteps
from ..._search.obvious import obvious_steps
from ..._search.run import StopReason
from ..pipeline.certificates import certificate_for

_FEWEST_STEPS = 4  # in a block. Fewer take less time one by one


@dataclass(frozen=True, eq=False)
class ObviousAnswer:
    """The proved optimum of one step."""

    V: Complexes
    y: Reals
    excess: Reals  # of each limit row, in the worst case where the demand is uncertain
    cost: float
    stop_reason: StopReason
    steps: Steps
    step: int  # its place among those

    def point_in(self, reading: Reading) -> Point:
        return reading.formulation.point_at(self.y[reading.problem.quantities.u], self.V, self.y)


def obvious_answers(base: Reading, block: Profiles, uncertainty: Uncertainty) -> dict[int, ObviousAnswer]:
    """The answers by their step's place in the block. `base` is the net with no profile applied."""
    steps = read_steps(base, block, uncertainty) if len(block.steps) >= _FEWEST_STEPS else None
    found = None if steps is None else obvious_steps(base.formulation, steps)
    if found is None:
        return {}
    flows = found.flows
    claim = certificate_for(flows.steps.series.stack, DispatchInSteps(flows, np.flatnonzero(flows.is_feasible))).claim

    costs = flows.steps.costs(flows.y)
    excess = base.problem.limits.excess(flows.y) if flows.steps.series.uncertain is None else flows.excess
    return {
        int(found.places[k]): ObviousAnswer(
            V=found.V[:, k],
            y=flows.y[:, k],
            excess=excess[:, k],
            cost=float(costs[k]),
            stop_reason=StopReason.CONVERGED if found.has_choice[k] else StopReason.NOTHING_TO_CONTROL,
            steps=flows.steps,
            step=k,
        )
        for k in claim.steps
    }
