"""With `resupply=True`, each outage becomes the switching states after it, and each site is proved in one of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._adapter import Finding, Outage, SwitchableNet
from ..._errors import UnsupportedNetError
from ..._model.arrays import Indices, Mask, Reals
from ..._search.deadline import Deadline
from ..._search.hosting.firm import Firm, firm_capacities
from ..._search.resupply.connections import Plant, roomiest_states, with_idle_buses
from ..pipeline import Study
from ..pipeline.progress import begin_stage
from ..resupply.judge import Planning
from ..resupply.plans import NO_CASE, NO_TIE, TIME_LIMIT, Outcome, broken_before, find_plan, find_plans, switch_findings
from .brief import Brief
from .requests import Requests
from .series import searching

_MOST_ENDING_CASES = 2  # of the intact net, that the estimate is made for
_SAFE_MARGIN = 1.05  # a state whose estimate is this far above a site's size will not be what ends it

_IN_PART = (
    "Even without the connection, a limit keeps some load dark after the outage of {names}. The connection must leave "
    "room for all that is supplied then, which may be very little. pr.resupply shows those plans."
)
_BROKEN_BEFORE = (
    'resupply=True with existing_violations="no_worse": with no outage, the net already breaks {limit}, which every '
    "plan has to keep. Ease that limit in its N-1 column, or leave resupply out."
)


@dataclass(frozen=True, eq=False)
class _SwitchedBrief(Brief):
    """A controllable coupler may open after an outage, so only the buses that no switch can part are one site."""

    @cached_property
    def group_of_bus(self) -> Indices:
        """For each of `buses`, its vertex, or -1 if no slack reaches it at present."""
        return np.where(self.node_of_bus >= 0, SwitchableNet(self.situations).vertices_of(self.buses), -1)


class _Option(NamedTuple):
    """An outage with one switching."""

    outage: Outage
    sizes: Reals  # by site, as estimated


class _Choice(NamedTuple):
    """An option that is to be proved."""

    option: _Option
    serves: Mask  # by site

    def ends_a_size(self, sizes: Reals) -> bool:
        return bool((self.option.sizes <= sizes)[self.serves].any())


def resupplied(brief: Brief, wanted: float = 0.0) -> Brief:
    """The brief whose outages have their switching. Room is sought for the firm size, or `wanted` if that is more."""
    study = brief.study
    if not study.options["resupply"] or not len(brief.sites):
        return brief
    brief = _SwitchedBrief(study, brief.situations, brief.buses, brief.shares, brief.curve)
    net = SwitchableNet(brief.situations)
    study.note(switch_findings(net))
    intact = Requests(replace(brief, situations=brief.situations.after([])))
    with searching(intact) as keywords:
        firm = firm_capacities(intact, budget=keywords["budget"], map_=keywords["map_"])
    if brief.rules.no_worse and (limit := broken_before(net)):
        raise UnsupportedNetError([_BROKEN_BEFORE.format(limit=limit)])

    planning = Planning(net)
    plant = Plant(net.vertices_of(brief.sites), brief.demand.sum(), brief.shares, brief.rules.max_voltage_change_pu)
    cases = _ending_cases(intact, firm)
    sizes = firm.size.copy()
    options = []
    with study.progress(len(net.outages), "outage") as bar:
        outcomes = find_plans(study, planning, bar)
        study.note(Finding(_IN_PART, (own.outage.name,)) for own in outcomes if own.is_ended_by_a_limit)
        begin_stage(bar, "Finding room", "outage", len(outcomes))
        deadline = Deadline(study.budget())
        for outcome in sorted(outcomes, key=_severity, reverse=True):
            if outcome.limit == TIME_LIMIT:  # by the clock of a worker, which may not be ours
                outcome = find_plan(planning, outcome.outage._replace(operated=()), deadline)
            if deadline.has_passed():
                _give_up_the_executor(study)
                break
            options.append(list(_options(planning, outcome, plant, np.maximum(sizes, wanted), cases, deadline)))
            sizes = np.minimum(sizes, np.max([option.sizes for option in options[-1]], axis=0))
            bar.update()

    needed = (choice for own in options for choice in _chosen(own, np.maximum(sizes, wanted)))
    chosen = [choice for choice in needed if net.can_be_read(choice.option.outage)]
    chosen.sort(key=lambda choice: not choice.ends_a_size(sizes))  # those that end a size spare the rest
    return replace(
        brief,
        situations=brief.situations.after(choice.option.outage for choice in chosen),
        serves=np.array([np.ones(len(sizes), bool), *(choice.serves for choice in chosen)]),
    )


def _give_up_the_executor(study: Study) -> None:
    """The rest of the study runs in this process, as it must once outages are left out for lack of time.

    That is safe because a search that begins after the deadline gives each size 0. A worker on another machine has
    another clock, by which it might prove a size without those outages.
    """
    study.options["executor"] = None


def _ending_cases(intact: Requests, firm: Firm) -> Indices:
    """The cases that end the most sizes with no outage."""
    situations = intact.situations(firm.request, firm.case)
    cases, counts = np.unique(situations[situations >= 0], return_counts=True)
    return cases[np.argsort(-counts, kind="stable")[:_MOST_ENDING_CASES]]


def _severity(outcome: Outcome) -> tuple[bool, float]:
    """The outages that are likely to end the sizes go first, so that the others need no search."""
    return outcome.is_ended_by_a_limit, outcome.restored_mw


def _options(
    planning: Planning, outcome: Outcome, plant: Plant, most: Reals, cases: Indices, deadline: Deadline
) -> Iterator[_Option]:
    if outcome.flips is None:  # nothing is switched, and the search for capacities says what is broken
        yield _Option(outcome.outage, most)
        return
    nearest = [] if outcome.nearest_case == NO_CASE else [outcome.nearest_case]
    planner = planning.planner(outcome.outage, [*cases.tolist(), *nearest])
    plan = planner.space.state(outcome.flips)
    is_left_out = planner.space.damage.is_in_reach & ~plan.supply.is_live
    if outcome.limit in ("", NO_TIE) and is_left_out[plant.vertices].any():
        plan = with_idle_buses(planner, plan, deadline)
    for state, sizes in roomiest_states(planner, plan, plant, most, deadline):
        yield _Option(planning.net.planned(outcome.outage, state.supply.closed), sizes)


def _chosen(options: list[_Option], sizes: Reals) -> Iterator[_Choice]:
    """The options of one outage that are needed, each with the sites that it serves. Each costs a proof."""
    each = np.array([option.sizes for option in options])
    choice = (each >= np.minimum(each.max(axis=0), _SAFE_MARGIN * sizes)).argmax(axis=0)
    for place in np.unique(choice):
        yield _Choice(options[place], choice == place)
