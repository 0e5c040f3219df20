"""Run the blocks of a time series, in this process or on an executor."""

import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from ..._adapter import Finding, Profiles
from ..pipeline.executors import Queue
from .steps import Job, StepResult

Results: TypeAlias = Generator[StepResult, None, None]

_LOST_WORKER = "The executor lost a worker, so the remaining steps ran in this process."
_CANCELLED = "The executor was shut down or its work was cancelled, so the result has only the finished time steps."


class Block(NamedTuple):
    profiles: Profiles
    first: int  # the number of its first step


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
    firsts = blocks.firsts
    tasks = (Block(blocks.profiles_of(first), first) for first in firsts)
    queue = Queue(executor, partial(_run_block, blocks.job), tasks, are_small=True)
    with closing(queue.outcomes(deadline)) as outcomes:
        for _, results in outcomes:
            yield from results
    if queue.lost_a_worker:
        note([Finding(_LOST_WORKER)])
        yield from run_in_process(blocks, (firsts[place] for place, _ in queue.unfinished()), deadline)
    elif queue.was_cancelled:
        note([Finding(_CANCELLED)])


def _run_block(job: Job, block: Block) -> list[StepResult]:
    return job.run(block.profiles, block.first)
