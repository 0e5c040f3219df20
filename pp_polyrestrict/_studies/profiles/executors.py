"""Run the blocks of a time series, in this process or on an executor."""

import os
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait

from ..._adapter.notes import Finding
from ..._adapter.read.profiles import Profiles
from ..._errors import OptionError
from .steps import Job, StepResult

_Results = Generator[tuple[int, StepResult], None, None]  # by position among the steps


def in_process(job: Job, series: Profiles, starts: range) -> _Results:
    for first in starts:
        yield from enumerate(job.steps(series[first : first + starts.step], first), first)


def check_executor(executor: object) -> None:
    # A Dask client can submit too, but `wait` does not know its futures.
    if executor is not None and (
        isinstance(executor, type) or not hasattr(executor, "submit") or hasattr(executor, "get_executor")
    ):
        raise OptionError(
            f"executor is {executor!r}. Pass a concurrent.futures.Executor, such as ProcessPoolExecutor(4) or a Dask "
            "client's get_executor(), or leave it out."
        )


def _submit(executor: Executor, job: Job, block: Profiles, first: int) -> Future:
    try:
        return executor.submit(job.run, block, first)
    except BrokenExecutor:
        raise
    except Exception as error:  # each kind of executor has its own error for being closed
        raise OptionError(f"The executor takes no work ({error}). Pass one that is still open.") from error


def spread(job: Job, series: Profiles, starts: range, executor: Executor, findings: list[Finding]) -> _Results:
    waiting, running = list(reversed(starts)), dict[Future, int]()
    # Enough to keep a large cluster busy, without queueing a copy of the net for every block of a long run.
    most = max(256, 4 * (os.cpu_count() or 1))
    try:
        while waiting or running:
            while waiting and len(running) < most:
                first = waiting[-1]
                running[_submit(executor, job, series[first : first + starts.step], first)] = first
                waiting.pop()
            for future in wait(running, timeout=1.0, return_when=FIRST_COMPLETED).done:
                yield from enumerate(future.result(), running[future])
                del running[future]
    except BrokenExecutor:
        findings.append(Finding("The executor lost a worker, so the remaining steps ran in this process."))
        for first in sorted([*waiting, *running.values()]):
            yield from in_process(job, series, range(first, first + 1, starts.step))
    finally:
        for future in running:
            future.cancel()
