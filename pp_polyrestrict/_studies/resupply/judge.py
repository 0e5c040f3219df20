"""What the search for plans is given: the net as its estimate has it, and the gate's verdict on each state."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._adapter import Outage, Reading, SwitchableNet
from ..._equations.estimate import Whole
from ..._errors import InvalidNetError, UnsupportedNetError
from ..._model.arrays import Mask, Reals
from ..._model.limits import TOLERANCE
from ..._search.resupply.planning import Observed, Planner
from ..._search.resupply.states import Case, Space
from ..._search.resupply.supply import Damage, Supply
from .verdict import Examination

NEW_LOOP = "new loop"
NOT_MODELLED = "not modelled"

_FEW_CASES = 3  # up to this many, the estimate is made for all from the start
_MOST_KEPT = 64  # cases of the whole net
_REFUSALS = (InvalidNetError, UnsupportedNetError)  # of a state, such as one that leaves one end of a dcline dark


@dataclass(frozen=True, eq=False)
class Planning:
    """What all outages share. It is worked out anew in each process."""

    net: SwitchableNet
    _kept: dict[int, tuple[Reading, Case]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.net,)

    def planner(self, outage: Outage, cases: Iterable[int] = ()) -> Planner:
        """Its estimate begins with the case of the most load, and these."""
        graph = self.net.switches.graph
        damage = Damage(graph, self.net.switches.edges_of(outage.et, outage.row), self._was_live)
        numbers = dict.fromkeys([*self._first_cases, *cases])
        return Planner(Space(self._whole, damage), _Judge(self, outage), [self.case(number)[1] for number in numbers])

    def case(self, number: int) -> tuple[Reading, Case]:
        """One case of the whole net, as it is read and as the estimate has it."""
        if number not in self._kept:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.popitem()
            reading = self.net.whole(number)
            self._kept[number] = reading, Case.of(number, reading.problem, reading.present, self.net.load_mw(reading))
        return self._kept[number]

    @cached_property
    def _first_cases(self) -> list[int]:
        count = self.net.situations.case_count
        if count <= _FEW_CASES:
            return list(range(count))
        return [int(self.net.dark_mw(np.zeros(self.net.switches.graph.size, bool)).argmax())]

    @cached_property
    def _whole(self) -> Whole:
        reading, _ = self.case(self._first_cases[0])
        return Whole(reading.problem.network, self.net.switches.graph.impedance == 0)

    @cached_property
    def _was_live(self) -> Mask:
        return self.net.switches.graph.supplied(self.net.switches.present)


@dataclass(frozen=True, eq=False)
class Ruling:
    """The verdict on one state. With no examination, it has no power flow to prove or is refused without one."""

    planning: Planning
    outage: Outage  # with the state's switching
    dark_mw: Reals  # by case
    examination: Examination | None = None
    refusal: str = ""

    @property
    def is_proved(self) -> bool:
        return not self.refusal and (self.examination is None or self.examination.is_proved)

    @property
    def case(self) -> int:
        return self.darkest_case if self.examination is None else self.examination.telling.case

    @property
    def darkest_case(self) -> int:
        return int(self.dark_mw.argmax())

    @property
    def limit(self) -> str:
        """Why it is not proved."""
        return self.refusal if self.examination is None else self.examination.telling.limit

    def observed(self, case: int) -> Observed:
        whole, _ = self.planning.case(case)
        try:
            trial = None if self.examination is None else self.examination.trial(case)
        except _REFUSALS:  # the state had failed before this case was read
            trial = None
        if trial is None or trial.excess is None:
            return Observed(np.full(len(whole.problem.limits), np.nan), is_explained=trial is None, vertex=-1)
        net = self.planning.net
        beyond, is_known = net.beyond_limits(whole, trial.reading, trial.excess)
        unseen = np.where(is_known, -np.inf, trial.excess)
        if unseen.max(initial=-np.inf) <= TOLERANCE:
            return Observed(beyond, is_explained=True, vertex=-1)
        node = trial.reading.problem.limits.node[unseen.argmax()]
        return Observed(beyond, is_explained=False, vertex=net.vertex_at(trial.reading, node))


@dataclass(frozen=True, eq=False)
class _Judge:
    planning: Planning
    outage: Outage

    def case(self, number: int) -> Case:
        return self.planning.case(number)[1]

    def verdict(self, supply: Supply, suspects: Sequence[int]) -> Ruling:
        net = self.planning.net
        outage = net.planned(self.outage, supply.closed)
        dark_mw = net.dark_mw(supply.is_live)
        graph = net.switches.graph
        if not supply.is_radial or (len(supply.chords) and graph.adds_loop(supply.closed, supply.damage.out)):
            return Ruling(self.planning, outage, dark_mw, refusal=NEW_LOOP)
        if not net.can_be_read(outage):  # where that is so with nothing switched, the reading has warned of it
            return Ruling(self.planning, outage, dark_mw, refusal=NOT_MODELLED if outage.operated else "")
        try:
            return Ruling(self.planning, outage, dark_mw, Examination(net.situations.after([outage]), suspects))
        except _REFUSALS:
            return Ruling(self.planning, outage, dark_mw, refusal=NOT_MODELLED)
