"""Spread work over the user's executor."""

import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from typing import Any, Generic, TypeVar

from ..._errors import OptionError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Enough tasks to keep a large cluster busy, without queueing a copy of the net for every block of a long run.
_MOST_QUEUED = max(256, 4 * (os.cpu_count() or 1))
# Tasks that are made on request may each hold a year, so only enough of those to keep this machine busy.
_MOST_MADE_AHEAD = 2 * (os.cpu_count() or 1)
# `wait` never reports a future that was cancelled in the queue, so it has to return and look.
_LOOK_EVERY_S = 0.2


class Queue(Generic[Task, Outcome]):
    """The tasks that wait for an executor, and those that it has been given. A task is known by its place."""

    def __init__(
        self, executor: Executor, function: Callable[[Task], Outcome], tasks: Iterable[Task], are_small: bool = False
    ) -> None:
        self._executor = executor
        self._function = function
        self._waiting = enumerate(tasks)
        self._most_queued = _MOST_QUEUED if are_small or isinstance(tasks, Sized) else _MOST_MADE_AHEAD
        self._unfinished: dict[int, Task] = {}
        self._submitted: dict[Future[Outcome], int] = {}
        self.lost_a_worker = False
        self.was_cancelled = False

    def outcomes(self, deadline: float) -> Generator[tuple[int, Outcome], None, None]:
        """Each task's place and outcome as it comes back, until the deadline or until the executor fails."""
        try:
            while time.perf_counter() < deadline:
                self._fill()
                if not self._submitted:
                    return
                yield from self._collect()
        except BrokenExecutor:
            self.lost_a_worker = True
        finally:
            for future in self._submitted:
                future.cancel()

    def unfinished(self) -> Iterator[tuple[int, Task]]:
        """The tasks that `outcomes` has not given, in their order."""
        yield from self._unfinished.items()
        yield from self._waiting

    def _fill(self) -> None:
        while not self.was_cancelled and len(self._submitted) < self._most_queued:
            entry = next(self._waiting, None)
            if entry is None:
                return
            place, task = entry
            self._unfinished[place] = task
            try:
                self._submitted[self._executor.submit(self._function, task)] = place
            except BrokenExecutor:
                raise
            except Exception as error:  # each kind of executor has its own error for being closed
                if place == 0:
                    raise OptionError(f"The executor takes no work ({error}). Pass one that is still open.") from error
                self.was_cancelled = True

    def _collect(self) -> Iterator[tuple[int, Outcome]]:
        """The outcomes of the tasks that end within a short wait."""
        wait(self._submitted, timeout=_LOOK_EVERY_S, return_when=FIRST_COMPLETED)
        for future in [future for future in self._submitted if future.done()]:
            place = self._submitted.pop(future)
            try:
                outcome = future.result()
            except CancelledError:
                self.was_cancelled = True
            else:
                del self._unfinished[place]
                yield place, outcome


def run_here(
    function: Callable[[Task], Outcome], tasks: Iterable[tuple[int, Task]], deadline: float
) -> Iterator[tuple[int, Outcome]]:
    """The same in this process. No task starts after the deadline."""
    for place, task in tasks:
        if time.perf_counter() >= deadline:
            return
        yield place, function(task)


def in_order(outcomes: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """The outcomes in the order of their tasks, each as soon as all before it have come."""
    early = {}
    due = 0
    for place, outcome in outcomes:
        early[place] = outcome
        while due in early:
            yield early.pop(due)
            due += 1
