"""Run the blocks of a time series, in this process or on an executor."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import dataclass
from typing import TypeAlias

from ..._adapter import Finding, Profiles
from ..._errors import OptionError
from .steps import Job, StepResult

Results: TypeAlias = Generator[StepResult, None, None]

# Enough blocks to keep a large cluster busy, without queueing a copy of the net for every block of a long run.
_MOST_QUEUED = max(256, 4 * (os.cpu_count() or 1))
# `wait` never reports a future that was cancelled in the queue, so it has to return and look.
_LOOK_EVERY_S = 0.2

_LOST_WORKER = "The executor lost a worker, so the remaining steps ran in this process."
_CANCELLED = "The executor was shut down or its work was cancelled, so the result has only the finished time steps."


@dataclass(frozen=True, eq=False)
class Blocks:
    """A time series in blocks of `size` steps. A block is known by the number of its first step."""

    job: Job
    profiles: Profiles
    size: int

    @property
    def firsts(self) -> range:
        return range(0, len(self.profiles.steps), self.size)

    def profiles_of(self, first: int) -> Profiles:
        return self.profiles[first : first + self.size]


def run_in_process(blocks: Blocks, firsts: Iterable[int], deadline: float) -> Results:
    """Solve these blocks one after the other, until a step ends after the deadline."""
    for first in firsts:
        for result in blocks.job.steps(blocks.profiles_of(first), first):
            yield result
            if time.perf_counter() >= deadline:
                return


def run_on_executor(
    blocks: Blocks, executor: Executor, deadline: float, note: Callable[[Iterable[Finding]], None]
) -> Results:
    """Solve all blocks on the executor. At the deadline, those that have not come back are given up."""
    queue = _Queue(blocks, executor)
    try:
        while queue.has_work and time.perf_counter() < deadline:
            queue.fill()
            yield from queue.collect()
    except BrokenExecutor:
        note([Finding(_LOST_WORKER)])
        yield from run_in_process(blocks, queue.unfinished, deadline)
    finally:
        queue.cancel()
    if queue.was_cancelled:
        note([Finding(_CANCELLED)])


class _Queue:
    """The blocks that wait for the executor, and those that it has been given."""

    def __init__(self, blocks: Blocks, executor: Executor) -> None:
        self._blocks = blocks
        self._executor = executor
        self._waiting = deque(blocks.firsts)
        self._submitted: dict[Future, int] = {}
        self.was_cancelled = False

    @property
    def has_work(self) -> bool:
        return bool(self._waiting or self._submitted)

    @property
    def unfinished(self) -> list[int]:
        return sorted([*self._waiting, *self._submitted.values()])

    def fill(self) -> None:
        while self._waiting and len(self._submitted) < _MOST_QUEUED:
            first = self._waiting[0]
            try:
                future = self._executor.submit(self._blocks.job.run, self._blocks.profiles_of(first), first)
            except BrokenExecutor:
                raise
            except Exception as error:  # each kind of executor has its own error for being closed
                if first == 0:
                    raise OptionError(f"The executor takes no work ({error}). Pass one that is still open.") from error
                self._give_up_waiting()
                return
            self._submitted[future] = self._waiting.popleft()

    def collect(self) -> Results:
        """The results of the blocks that end within a short wait."""
        wait(self._submitted, timeout=_LOOK_EVERY_S, return_when=FIRST_COMPLETED)
        for future in [future for future in self._submitted if future.done()]:
            try:
                yield from future.result()
            except CancelledError:
                self._give_up_waiting()
            del self._submitted[future]

    def cancel(self) -> None:
        for future in self._submitted:
            future.cancel()

    def _give_up_waiting(self) -> None:
        self._waiting.clear()
        self.was_cancelled = True
