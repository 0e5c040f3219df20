"""The best state after one outage that is proved.

The search proposes by the estimate, and a judge takes each proposal to the gate. The judge's power flows then correct
the estimate for all that it leaves out: controllers, phases, uncertain demand and further cases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..._model.arrays import Reals
from ..deadline import Deadline
from .search import better_state, fullest_state
from .states import Case, Space, State
from .supply import Flips, Supply

_MAX_PROPOSALS = 16  # for one outage. Without controllers or phases, three are usual where one is not enough
_NEGLIGIBLE = 1e-5  # in pu. A correction up to this is not worth another search


class Observed(NamedTuple):
    """What the true power flow of one case shows."""

    beyond: Reals  # as `Case.corrected` takes it
    is_explained: bool  # False if the case fails for want of a solution, or by a limit that the estimate has not
    vertex: int  # where that limit is, or -1


class Verdict(Protocol):
    """What the gate says of a state in all cases."""

    @property
    def is_proved(self) -> bool: ...

    @property
    def case(self) -> int:
        """One that fails, or else the one that comes nearest to a limit."""

    @property
    def darkest_case(self) -> int: ...

    def observed(self, case: int) -> Observed: ...


class Judge(Protocol):
    def case(self, number: int) -> Case: ...

    def verdict(self, supply: Supply, suspects: Sequence[int]) -> Verdict:
        """The `suspects` are the cases to try first."""


class Judged(NamedTuple):
    state: State
    verdict: Verdict


class Plan(NamedTuple):
    """The outcome for one outage."""

    best: Judged | None  # None if no state is proved
    obstacle: Verdict | None  # on the least that would supply more, if anything would. With no best, on no switching


@dataclass(eq=False)
class Planner:
    """It keeps the cases that the estimate is made for, and every verdict."""

    space: Space
    judge: Judge
    cases: list[Case]
    verdicts: dict[Flips, Verdict] = field(default_factory=dict)

    def submit(self, state: State) -> Verdict:
        if state.flips not in self.verdicts:
            suspects = [case.number for case in self.cases]
            self.verdicts[state.flips] = self.judge.verdict(state.supply, suspects)
        return self.verdicts[state.flips]

    def add_case(self, number: int) -> None:
        if all(case.number != number for case in self.cases):
            self.cases = [*self.cases, self.judge.case(number)]

    def correct(self, state: State) -> None:
        """Make the estimate agree with the true power flows of this state."""
        self.cases = [_corrected(case, state, self.submit(state).observed(case.number)) for case in self.cases]

    def learn(self, state: State) -> bool:
        """Add the cases that the verdict names, and correct all. This returns whether much has changed."""
        verdict = self.submit(state)
        before = self.cases
        self.add_case(verdict.darkest_case)
        if not verdict.is_proved:
            self.add_case(verdict.case)
        self.correct(state)
        return len(self.cases) > len(before) or any(map(_differ, before, self.cases))

    def plan(self, deadline: Deadline, best: State | None = None) -> Plan:
        """Search for the best state. A `best` that is given has been proved."""
        proposal: State | None = fullest_state(self.space.untouched, self.cases)
        is_searched = False
        for _ in range(_MAX_PROPOSALS):
            if proposal is None:
                break
            is_proved = self.submit(proposal).is_proved
            if is_proved and proposal.supply.operations <= 1 and not self._extensions(proposal):
                return Plan(Judged(proposal, self.submit(proposal)), None)  # nothing can be better
            has_changed = self.learn(proposal)
            is_better = is_proved and (best is None or proposal.rank(self.cases) < best.rank(self.cases))
            if is_better:
                best = proposal
            seemed_to_fit = proposal.fits(self.cases)
            proposal = None
            if has_changed or not is_searched or is_proved != seemed_to_fit:
                proposal = better_state(self.space, self.cases, best, self.verdicts, deadline)
                is_searched = True
            if proposal is None:
                proposal = self._next_step(best)
                if proposal is not None and proposal.flips in self.verdicts:
                    break
        return self._conclusion(best)

    def _extensions(self, state: State) -> list[State]:
        """The least that would supply more, at each border, in the case that has the most load dark."""
        is_dark = ~state.supply.is_live
        has_load = self.judge.case(self.submit(state).darkest_case).load_mw > 0
        if not (has_load & is_dark).any():
            return []
        return [self.space.state(flips) for flips in state.supply.least_extensions(has_load)]

    def _next_step(self, best: State | None) -> State | None:
        """The state whose verdict says why there is nothing better."""
        if best is None:
            return self.space.untouched
        return min(self._extensions(best), key=lambda state: state.deficit(self.cases), default=None)

    def _conclusion(self, best: State | None) -> Plan:
        step = self._next_step(best)
        if best is None and self.submit(self.space.untouched).is_proved:
            return self._conclusion(self.space.untouched)
        obstacle = None if step is None else self.submit(step)
        return Plan(None if best is None else Judged(best, self.submit(best)), obstacle)


def _corrected(case: Case, state: State, observed: Observed) -> Case:
    solved = state.solved(case)
    if not solved.flow.solved[0]:
        return case
    measured = solved.measured[:, 0]
    case = case.corrected(measured, observed.beyond)
    if observed.is_explained or not state.fits([case]):
        return case
    no_load_vm = np.abs(state.wiring.no_load(case.loads.held_vm))
    vm = measured[: len(no_load_vm)]
    vertex = observed.vertex if observed.vertex >= 0 else int(np.abs(vm - no_load_vm).argmax())
    return case.tightened(vertex, vm[vertex], no_load_vm[vertex])


def _differ(one: Case, other: Case) -> bool:
    ours = one.bounds.bound
    theirs = other.bounds.bound
    return len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=_NEGLIGIBLE, atol=0.0)
