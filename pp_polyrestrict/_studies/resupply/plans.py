"""The plan for each outage, found here or on the study's executor."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from tqdm import tqdm

from ..._adapter import Finding, Outage, SwitchableNet, merged
from ..._search.deadline import Deadline
from ..._search.hosting.brackets import NO_TIME
from ..._search.resupply.planning import Plan
from ..._search.resupply.supply import Flips
from ..._search.run import Budget
from ..hosting.endings import WORDS
from ..pipeline import Study
from .judge import Planning, Ruling
from .verdict import Examination

NO_TIE = "no tie"
SEARCH_ENDED = "search ended"
TIME_LIMIT = WORDS[NO_TIME]
NO_CASE = -1

_OUTAGES_IN_A_TASK = 24  # for an executor. Each task converts the net again, which takes as long as a few outages

_NO_SWITCHES = (
    "No switch is controllable, so nothing can be switched after an outage. "
    "Set net.switch.controllable to True for those that can be operated."
)
_DARK_GIVEN_Q = (
    "A plan that supplies {names} holds only while that keeps its reactive power or its power factor, but pp.runpp has "
    "it hold its voltage. Give it a range of Q and no cos_phi_fixed, or replace it by a controllable sgen."
)


class Outcome(NamedTuple):
    """What is kept of a plan. A certificate holds a whole power flow, so none is."""

    outage: Outage  # with its switching
    flips: Flips | None  # None if no state is proved
    unsupplied_mw: float = math.nan
    limit: str = TIME_LIMIT
    case: int = NO_CASE  # in which that limit is broken
    nearest_case: int = NO_CASE  # the case of the plan that comes nearest to a limit, if it has a power flow
    excess: float = -math.inf  # of that limit
    restored_mw: float = 0.0  # of the load that the outage cuts off
    findings: tuple[Finding, ...] = ()

    @property
    def is_ended_by_a_limit(self) -> bool:
        """Whether there is a plan, and a tie reaches some of what it leaves dark."""
        return self.flips is not None and self.case != NO_CASE


def switch_findings(net: SwitchableNet) -> Iterator[Finding]:
    if not len(net.switches.rows):
        yield Finding(_NO_SWITCHES)
    if names := net.dark_gens_given_q():
        yield Finding(_DARK_GIVEN_Q, names)


def broken_before(net: SwitchableNet) -> str:
    """The worst of the limits after an outage that the net breaks with none, and its case. Empty if there is none."""
    situations = net.in_emergency()
    examination = Examination(situations)
    worst = examination.telling
    return "" if examination.is_proved else f"{worst.limit} {situations.name(worst.case)}".rstrip()


def find_plans(study: Study, planning: Planning, bar: tqdm) -> list[Outcome]:
    """An outage that the time limit leaves has no plan."""
    outages = planning.net.outages
    size = 1
    if study.options["executor"] is not None:
        size = math.ceil(_OUTAGES_IN_A_TASK / planning.net.situations.case_count)
    tasks = [outages[first : first + size] for first in range(0, len(outages), size)]
    outcomes = [Outcome(outage, None) for outage in outages]
    for place, found in study.map(_plan_each, tasks, shared=(planning, study.deadline)):
        outcomes[place * size : (place + 1) * size] = found
        bar.update(len(found))
    return outcomes


def _plan_each(shared: tuple[Planning, float], outages: Sequence[Outage]) -> list[Outcome]:
    planning, end = shared
    deadline = Deadline(Budget(deadline=end))
    return [find_plan(planning, outage, deadline) for outage in outages]


def find_plan(planning: Planning, outage: Outage, deadline: Deadline) -> Outcome:
    if deadline.has_passed():
        return Outcome(outage, None)
    planner = planning.planner(outage)
    outcome = _outcome(outage, planner.plan(deadline))
    if deadline.has_stopped and outcome.limit not in ("", NO_TIE):
        return outcome._replace(limit=TIME_LIMIT, case=NO_CASE)
    cut_off_mw = planner.space.untouched.rank(planner.cases).dark_mw
    return outcome if outcome.flips is None else outcome._replace(restored_mw=cut_off_mw - outcome.unsupplied_mw)


def _outcome(outage: Outage, plan: Plan) -> Outcome:
    obstacle = cast(Ruling | None, plan.obstacle)
    outcome = Outcome(outage, None, limit=SEARCH_ENDED)
    if obstacle is not None and not obstacle.is_proved:
        outcome = outcome._replace(limit=obstacle.limit, case=obstacle.case)
    if plan.best is None:
        return outcome

    ruling = cast(Ruling, plan.best.verdict)
    unsupplied_mw = float(ruling.dark_mw.max())
    outcome = outcome._replace(outage=ruling.outage, flips=plan.best.state.flips, unsupplied_mw=unsupplied_mw)
    if obstacle is None:
        outcome = outcome._replace(limit=NO_TIE if unsupplied_mw else "")
    if ruling.examination is None:
        return outcome
    nearest = ruling.examination.telling
    findings = tuple(merged(ruling.examination.findings()))
    return outcome._replace(nearest_case=nearest.case, excess=nearest.worst, findings=findings)
