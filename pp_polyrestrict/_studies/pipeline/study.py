"""One call of a public function, from its options to its result.

A study takes these stages in order, and only the third is its own:

    study = Study("hosting_capacity", pandapower_keywords, three_phase=three_phase)    # options
    reading = study.read(net, Purpose(costs=False))                                    # read
    claim = search(reading.problem, study.budget())                                    # solve
    certificate = study.certify(reading, claim)                                        # certify
    study.cross_check(reading, point)                                                  # cross-check
    return study.report_table(table, [certificate], headline)                          # report
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any, TypeVar

import pandapower as pp
import pandas as pd
from tqdm import tqdm

from ..._adapter import (
    Checked,
    Finding,
    Profiles,
    Purpose,
    Reading,
    Situations,
    announce,
    checked_uncertainty,
    cross_check,
    merged,
    net_findings,
    read_net,
    read_profiles,
    read_situations,
    series_findings,
    situation_findings,
    with_uncertainty,
)
from ..._equations.interface import Point
from ..._model.stack import Stack
from ..._proofs import Certificate
from ..._search.run import DEFAULT_ITERATIONS, Budget
from ..._warning_filters import filters_kept
from . import summary
from .certificates import ClaimType, certificate_for, check_certificates
from .executors import Outcome, Queue, Task, in_order, run_here
from .options import check_options, power_flow_keywords
from .progress import progress_bar
from .result import Result, kept_options, plain_options

ResultType = TypeVar("ResultType", bound=Result)

_NO_EFFECT = "{option}={value!r} has no effect: {reason}"
_EXECUTOR_FAILED = "The executor lost a worker or was shut down, so the remaining work ran in this process."
_IGNORED_ON_THREE_PHASES = ("enforce_p_lims", "enforce_q_lims")


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A net as its tables have it, and the profiles that change it at each time step."""

    reading: Reading
    profiles: Profiles


class Study:
    """The checked options of a call, its clock, and what it has to tell the user.

    Args:
        name: That of the public function, for messages.
        pandapower_keywords: The keywords that the function does not name.
        options: The function's own options. Each has a line in `options.OPTIONS`.
    """

    def __init__(self, name: str, pandapower_keywords: Mapping[str, Any], /, **options: Any) -> None:
        self.began = time.perf_counter()
        self.power_flow_options = power_flow_keywords(name, pandapower_keywords, options)
        check_options(**options)
        self.options = {**options, **self.power_flow_options}
        self._notes: tuple[str, ...] = ()
        self._findings: list[Finding] = []
        if options.get("three_phase"):
            for keyword in _IGNORED_ON_THREE_PHASES:
                if self.options.get(keyword):
                    self.note_no_effect(keyword, "pp.runpp_3ph keeps each fixed element at its power. Leave it out.")

    # Read

    def read(self, net: pp.pandapowerNet, purpose: Purpose, chosen: str | None = "pq") -> Reading:
        """Read the net as the options say, and warn of what the study assumes or leaves out.

        `chosen` says which of the units' powers the study varies. With None, nothing is said of the net.
        """
        reading = with_uncertainty(self._read_tables(net, purpose), self.options.get("uncertainty"))
        if chosen is not None:
            self.note(net_findings(reading, chosen))
        self.warn()
        return reading

    def read_series(
        self,
        net: pp.pandapowerNet,
        profiles: Any,
        purpose: Purpose,
        chosen: str = "pq",
        holds_q: bool = False,
        tracks_energy: bool = False,
    ) -> TimeSeries:
        """Read a net and its profiles. The uncertainty is only checked here, as it follows each step's own powers.

        The findings wait for `warn`, since the study has more of its own to check.
        """
        reading = self._read_tables(net, replace(purpose, over_time=True))
        source = reading.source
        supplied = source.grid.bus_node >= 0
        series = read_profiles(
            reading.columns,
            profiles,
            options=source.options,
            supplied=supplied,
            holds_q=holds_q,
            tracks_energy=tracks_energy,
        )
        if not tracks_energy:
            source.check_bounded(series.values)
        if (uncertainty := self.options.get("uncertainty")) is not None:
            checked_uncertainty(reading, uncertainty)
        self.note(series_findings(reading, series, chosen))
        return TimeSeries(reading, series)

    def read_situations(
        self,
        net: pp.pandapowerNet,
        purpose: Purpose,
        chosen: str = "pq",
        holds_q: bool = False,
        as_it_stands: bool = False,
    ) -> Situations:
        """Read a net with the options `cases` and `outages`, and warn as `read` does. With neither it is one situation.

        Args:
            net, purpose, chosen: As in `read`.
            holds_q: Whether the study holds each unit's present Q, so that a case can move it.
            as_it_stands: Whether the net as its tables have it counts beside the cases.
        """
        cases = self.options.get("cases")
        outages = self.options.get("outages")
        if cases is None and outages is None:
            return Situations(self.read(net, purpose, chosen))
        # From one situation to the next, a gen keeps its voltage and not its Q.
        reading = self._read_tables(net, replace(purpose, holding="always"))
        situations = read_situations(
            reading, cases, outages, self.options.get("uncertainty"), holds_q=holds_q, as_it_stands=as_it_stands
        )
        self.note(situation_findings(situations, chosen))
        self.warn()
        return situations

    def _read_tables(self, net: pp.pandapowerNet, purpose: Purpose) -> Reading:
        purpose = replace(
            purpose,
            enforce_sn_mva=bool(self.options.get("enforce_sn_mva", purpose.enforce_sn_mva)),
            three_phase=bool(self.options.get("three_phase", purpose.three_phase)),
        )
        if self.options.get("uncertainty") is not None and purpose.holding == "where_useful":
            purpose = replace(purpose, holding="always")  # while the demand varies, a gen holds its voltage
        return read_net(net, purpose, self.power_flow_options)

    # Solve

    @property
    def deadline(self) -> float:
        """The time on `time.perf_counter` after which no further work should start."""
        time_limit_s = self.options.get("time_limit_s")
        return math.inf if time_limit_s is None else self.began + time_limit_s

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    def budget(self) -> Budget:
        """A new budget of iterations, which ends at the study's deadline."""
        return Budget(self.options.get("max_iterations", DEFAULT_ITERATIONS), self.deadline)

    def progress(self, total: int | None, unit: str) -> tqdm:
        """A progress bar, to use in a `with` block. It shows only if the user asked for it."""
        return progress_bar(total, unit, shown=bool(self.options.get("progress")))

    def map(
        self,
        function: Callable[..., Outcome],
        tasks: Iterable[Any],
        *,
        shared: Any = None,
        unit: str | None = None,
        bar: tqdm | None = None,
        until_deadline: bool = True,
    ) -> Iterator[tuple[int, Outcome]]:
        """Each task's place and outcome, in any order. They run on the option `executor`, or else here.

        Args:
            function: It is called with `shared`, if that is given, and a task. All three must pickle.
            tasks: They may be made on request, and then only a few are held at a time.
            shared: What all tasks need. Another process gets a copy with each task.
            unit: What a task is called on a progress bar of its own. With None there is none.
            bar: A bar of the caller's to count each task on, in place of that.
            until_deadline: Whether the tasks that are left at the time limit are given up.
        """
        work = function if shared is None else partial(function, shared)
        deadline = self.deadline if until_deadline else math.inf
        total = len(tasks) if isinstance(tasks, Sized) else None
        shown = unit is not None and bool(self.options.get("progress"))
        counting = progress_bar(total, unit or "", shown) if bar is None else nullcontext(bar)
        with counting as counter:
            for entry in self._outcomes(work, tasks, deadline):
                counter.update()
                yield entry

    def map_in_order(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """The built-in `map`, on the option `executor` if there is one. It finishes whatever the time."""
        return in_order(self._outcomes(function, tasks, math.inf))

    def _outcomes(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], deadline: float
    ) -> Iterator[tuple[int, Outcome]]:
        executor = self.options.get("executor")
        if executor is None:
            yield from run_here(function, enumerate(tasks), deadline)
            return
        queue = Queue(executor, function, tasks)
        with filters_kept, closing(queue.outcomes(deadline)) as outcomes:
            yield from outcomes
        if queue.lost_a_worker or queue.was_cancelled:  # an answer needs all of its situations
            self.note([Finding(_EXECUTOR_FAILED)])
            yield from run_here(function, queue.unfinished(), deadline)

    # Certify and cross-check

    def certify(self, cases: Reading | Stack, claim: ClaimType) -> Certificate[ClaimType]:
        """Pass a claim through the gate, against the problem as it was read. A reading is a stack of one case."""
        return certificate_for(cases, claim)

    def cross_check(self, reading: Reading, point: Point, *arguments: Any, **keywords: Any) -> Checked:
        """Hold a point against `pp.runpp`, and note what that shows. The arguments are the adapter's."""
        checked = cross_check(reading, point, *arguments, **keywords)
        self.note(checked.findings)
        return checked

    # Report

    def note(self, findings: Iterable[Finding]) -> None:
        """Keep these for the next `warn`, with one for each kind."""
        self._findings = merged([*self._findings, *findings])

    def note_no_effect(self, option: str, reason: str) -> None:
        """Say that an option does nothing in this call. The reason ends with the cure."""
        self.note([Finding(_NO_EFFECT.format(option=option, value=self.options[option], reason=reason))])

    def warn(self) -> tuple[str, ...]:
        """Warn of what was noted since the last time. Returns the texts of all warnings of the call."""
        fresh = [finding for finding in self._findings if str(finding) not in self._notes]
        self._findings = []
        self._notes += announce(fresh)
        return self._notes

    def report(self, kind: type[ResultType], certificates: Iterable[Certificate], /, **fields: Any) -> ResultType:
        """The result with these fields, and with the notes, the options and the version."""
        check_certificates(certificates)
        return kind(**fields, **self.record())

    def record(self) -> dict[str, Any]:
        """The `notes`, `options` and `version` of a result, once all is done."""
        return {"notes": self.warn(), "options": kept_options(self.options), "version": _package_version()}

    def report_table(
        self,
        table: pd.DataFrame,
        certificates: Iterable[Certificate],
        headline: str,
        *lines: str,
        binding: Mapping[str, int],
    ) -> pd.DataFrame:
        """The table, with what other results have as attributes in its `attrs`.

        `binding` counts the rows that each limit ends. The `headline` and the `lines` make the summary.
        """
        check_certificates(certificates)
        notes = self.warn()
        table.attrs = {
            "notes": notes,
            "binding": {str(name): int(count) for name, count in binding.items()},
            "summary": summary.summary(headline, *lines, notes=notes),
            "options": plain_options(self.options),
            "version": _package_version(),
        }
        return table


@cache
def _package_version() -> str:
    return version("pp_polyrestrict")
