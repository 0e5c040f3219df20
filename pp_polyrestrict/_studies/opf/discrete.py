"""The optimal power flow over the set-points and the positions of taps, shunts and switches."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._adapter import MOST_COMBINATIONS, Positions, Reading
from ..._equations.interface import Formulation, Point
from ..._errors import InfeasibleError, InvalidNetError, UnsupportedNetError
from ..._model.arrays import Indices, Reals
from ..._model.stack import Stack
from ..._proofs import Certificate, NoDispatch
from ..._search.discrete.choice import Candidate, Choice, Search, Trial
from ..._search.discrete.fairness import fairest_trial
from ..._search.discrete.switches import ClosedNet, Switching
from ..._search.discrete.taps import Taps
from ..._search.run import DEFAULT_TOLERANCE, Budget, Prices, Run, StopReason
from ..._search.start import NoFeasiblePoint, feasible_start, warm_start
from ..pipeline.failures import certificate_if_proved
from ..secure.failures import infeasible_in
from ..secure.members import Members
from .solving import Fairness, is_shared_out, solve

_MOST_NAMED = 5  # devices in a message


@dataclass(frozen=True, eq=False)
class Answer:
    members: Members  # at the chosen positions
    run: Run
    setting: Indices
    start: Reals | None = None  # the set-points of the answer at the present positions, if there is one

    @property
    def reading(self) -> Reading:
        return self.members.first

    def setpoints_for(self, members: Members, u: Reals) -> Reals:
        """Set-points of this answer's stack, as those of another."""
        return members.setpoints_from_first(self.members.setpoints_of_first(u))

    def prices_for(self, members: Members) -> Prices | None:
        """The limits' prices are a guess for more members, or for another time step that has the same limits."""
        prices = self.run.prices
        if prices is None:
            return None
        added_rows = sum(len(reading.problem.limits) for reading in members.readings[len(self.members) :])
        if len(prices.rows) + added_rows != len(members.problem.limits):
            return None
        return Prices(np.append(prices.rows, np.zeros(added_rows)))


def solve_with_positions(
    cases: Reading | Members,
    positions: Positions,
    budget: Budget,
    fairness: Fairness,
    tolerance: float = DEFAULT_TOLERANCE,
    last: Answer | None = None,
) -> Answer:
    """Solve at the present positions, and then look for better ones. `last` is the answer to a similar problem."""
    members = Members.of(cases)
    solver = _Solver(members, positions, budget, fairness, tolerance)
    first = solver.warm_trial(last) or solver.cold_trial(members.formulation, positions.present)
    best = first
    if positions.has_choice and (first.run is None or budget.iterations > 0):
        best = solver.best_from(first, last)

    there = members.at_positions(positions, best.setting)
    if best.run is None:
        raise _no_positions_fit(there, positions, best, solver.certificates())
    run = best.run
    if positions.has_choice and run.stop_reason is StopReason.NOTHING_TO_CONTROL:
        run = replace(run, stop_reason=budget.spent() or StopReason.CONVERGED)
    return Answer(there, run, best.setting, start=None if first.run is None else first.run.answer.u)


@dataclass(frozen=True, eq=False)
class _Solver:
    """One call's options, and the evidence so far that settings have no dispatch."""

    members: Members  # at the present positions
    positions: Positions
    budget: Budget
    fairness: Fairness
    tolerance: float
    claims: dict[tuple[int, ...], NoDispatch | None] = field(default_factory=dict)
    _latest_stack: dict[bytes, Stack] = field(
        default_factory=dict
    )  # a state is read to see that it can be, then solved

    @cached_property
    def choice(self) -> Choice:
        positions = self.positions
        if positions.switches is None:
            return Taps(positions.present, positions.last, self._stack_at)
        few_states = positions.first_states if len(positions.first_states) <= MOST_COMBINATIONS else []
        return Switching(
            positions.present, positions.last, positions.states, few_states, self._stack_at, self._closed_net_at
        )

    def _stack_at(self, setting: Indices) -> Stack:
        key = setting.tobytes()
        if key not in self._latest_stack:
            self._latest_stack.clear()
            self._latest_stack[key] = self.members.stack_at(self.positions, setting)
        return self._latest_stack[key]

    def _closed_net_at(self, setting: Indices) -> ClosedNet:
        switches = self.positions.switches
        assert switches is not None
        members = replace(self.members, situations=replace(self.members.situations, left_out=()))
        closed = members.on(self.positions.closed_reading(members.situations.base, setting))
        edges = [switches.edges_in(reading.source.grid) for reading in closed.readings]
        return ClosedNet(closed.problem, np.concatenate(edges), len(edges[0]))

    def solve(self, start: Point, widely: bool = False, prices: Prices | None = None) -> Run:
        """Each setting gets the whole budget of iterations."""
        return solve(self.members.first, start, replace(self.budget), self.fairness, self.tolerance, widely, prices)

    def warm_trial(self, last: Answer | None) -> Trial | None:
        """This is the answer at the present positions, if the quick way from a similar problem's finds one."""
        if last is None or last.start is None:
            return None
        members = self.members
        prices = None if self.positions.is_switched(last.setting) else last.prices_for(members)  # its rows differ
        start = warm_start(members.formulation, members.present, last.setpoints_for(members, last.start), prices)
        return None if start is None else Trial.solved(self.positions.present, self.solve(start, prices=prices))

    def cold_trial(self, formulation: Formulation, setting: Indices) -> Trial:
        try:
            return Trial.solved(setting, self.solve(feasible_start(formulation, self.members.present), widely=True))
        except NoFeasiblePoint as failure:
            if not self.positions.has_choice:
                raise
            self.claims[tuple(setting)] = failure.claim
            return Trial(setting, failure.nearest)

    def best_from(self, first: Trial, last: Answer | None) -> Trial:
        best = first
        if not self._shares_fairly(first):
            guess = None
            if last is not None:
                near = None if self.positions.is_switched(last.setting) else first.point
                guess = Candidate(last.setting, last.setpoints_for(self.members, last.run.answer.u), near)
            best = self._search(first, guess)
        if best.run is None and self.positions.combinations <= MOST_COMBINATIONS:
            best = self._try_all(best)
            if best.run is not None:
                best = self._search(best)
        if self._shares_fairly(best):
            best = fairest_trial(self.choice, best, self.solve, self.budget, self.tolerance)
        return best

    def _shares_fairly(self, trial: Trial) -> bool:
        return trial.run is not None and is_shared_out(trial.run.answer, self.fairness)

    def _search(self, first: Trial, guess: Candidate | None = None) -> Trial:
        u = self.members.problem.units.project(self.members.present)
        return Search(self.choice, self.solve, first, u, self.tolerance, self.budget.deadline, guess).best_trial()

    def _try_all(self, nearest: Trial) -> Trial:
        """The result is at any other setting that fits, or else the nearest miss."""
        others = [setting for setting in self.positions.every() if self.choice.moves(setting)]
        others.sort(key=lambda setting: np.abs(setting - nearest.setting).sum())
        for setting in others:
            if time.perf_counter() >= self.budget.deadline:
                break
            try:
                formulation = self.choice.formulation_at(setting)
            except (InvalidNetError, UnsupportedNetError):  # a switching state that cannot be modelled
                continue
            trial = self.cold_trial(formulation, setting)
            if trial.run is not None:
                return trial
            if trial.violation < nearest.violation:
                nearest = trial
        return nearest

    def certificates(self) -> list[Certificate]:
        """There is one for each setting, which says that it has no dispatch, or else there are none at all."""
        if len(self.claims) < self.positions.combinations or self.positions.untried:
            return []
        certificates = []
        for setting in self.positions.every():
            certificate = certificate_if_proved(self.choice.stack_at(setting), self.claims[tuple(setting)])
            if certificate is None:
                return []
            certificates.append(certificate)
        return certificates


def _no_positions_fit(
    members: Members, positions: Positions, nearest: Trial, certificates: Sequence[Certificate]
) -> InfeasibleError:
    """The members are at the positions of the nearest miss."""
    values = positions.series(nearest.setting)
    values = values[values != positions.values(positions.present)]
    moved = [_at_position(et, element, value) for (et, element), value in zip(values.index, values, strict=True)]
    where = ", ".join(moved[:_MOST_NAMED]) or "the present positions"
    if len(moved) > _MOST_NAMED:
        where += f" and {len(moved) - _MOST_NAMED} more moved"
    if certificates:
        lead = f"No dispatch exists within the limits, {_every_position(positions)}. At best, with {where}"
    else:
        lead = f"No positions and dispatch within the limits were found, though some may exist. Nearest, with {where}"
    return infeasible_in(members, nearest.point, lead, certificates)


def _at_position(et: str, element: int, value: int) -> str:
    if et == "switch":
        return f"switch {element} {'closed' if value else 'open'}"
    return f"{et} {element} at {value}"


def _every_position(positions: Positions) -> str:
    taps = "at any position of the taps and shunts"
    if any(len(group.members) > 1 for group in positions.groups):
        taps += " that has parallel transformers in step"
    if positions.switches is None:
        return taps
    states = "in any allowed state of the switches"
    if np.isfinite(positions.most_operations):
        states += f" that max_switch_operations={positions.most_operations} reaches"
    return f"{taps}, and {states}" if positions.groups else states
