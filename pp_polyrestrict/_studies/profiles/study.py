"""Many time steps, each solved on its own."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing, suppress
from typing import Any, Literal

import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Positions, Purpose, Uncertainty, read_positions, untracked_energy
from ..._errors import OptionError
from ..._warning_filters import filters_kept
from ..envelopes import Rule, envelope_purpose
from ..opf.solving import Fairness, note_idle_cap, note_idle_fairness
from ..pipeline import Study
from .blocks import Blocks, run_in_process, run_on_executor
from .result import ProfileResult
from .steps import EnvelopeJob, Job, OPFJob
from .store import Store

_DEFAULT_RULE: Rule = "proportional"


def run_profiles(
    net: pp.pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    executor: Executor | None = None,
    *,
    study: Literal["opf", "envelopes"] = "opf",
    rule: Rule = _DEFAULT_RULE,
    uncertainty: Uncertainty = None,
    enforce_sn_mva: bool = False,
    cross_check_every: int = 24,
    block_size: int = 96,
    progress: bool = True,
    fairness: Fairness = None,
    max_switch_operations: int | None = None,
    three_phase: bool = False,
    time_limit_s: float | None = None,
    **pandapower_keywords: Any,
) -> ProfileResult:
    """Solve the OPF, or find the envelopes, for each time step. Every answer is proved feasible.

    A step with no answer is recorded and the run goes on. Ctrl-C returns the finished steps. The net is not changed.

    Args:
        net: A radial or meshed net.
        profiles: For each (table, column), a DataFrame of time steps by element, as SimBench's `get_absolute_values`
            gives them. Powers, scaling, limits, held voltages and the coefficients of `poly_cost` may vary.
        executor: Any `concurrent.futures.Executor`, such as a Dask client's, to spread the blocks over.
        study: What to solve.
        rule: For the envelopes.
        uncertainty: As for `runopp`. A share is taken of each step's own powers.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        cross_check_every: Also hold every so many steps against `pp.runpp`: 1 for all, 0 for none.
        block_size: Steps in a block. Within one, each step starts from the last. The results depend on the blocks,
            but not on the executor.
        progress: Show a progress bar.
        fairness: As for `runopp`.
        max_switch_operations: As for `runopp`. Each time step counts from the state in `net.switch`.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        time_limit_s: After this time, return the finished steps. In this process, a step under way still finishes.
        pandapower_keywords: As for `runopp`.

    Example:
        >>> import pandas as pd, pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")
        >>> lowest = pd.DataFrame({0: [-2.0, -5.0], 1: [0.0, 0.0]})  # time steps by load
        >>> result = pr.run_profiles(net, {("load", "min_p_mw"): lowest}, progress=False)
        >>> result.p_mw["load", 0].round(1).tolist()
        [-2.0, -5.0]
    """
    call = Study(
        "run_profiles",
        pandapower_keywords,
        executor=executor,
        study=study,
        rule=rule,
        uncertainty=uncertainty,
        enforce_sn_mva=enforce_sn_mva,
        cross_check_every=cross_check_every,
        block_size=block_size,
        progress=progress,
        fairness=fairness,
        max_switch_operations=max_switch_operations,
        three_phase=three_phase,
        time_limit_s=time_limit_s,
    )
    job: Job
    if study == "opf":
        if rule != _DEFAULT_RULE:
            call.note_no_effect("rule", 'it shares out envelopes. Pass study="envelopes", or use fairness for the OPF.')
        series = call.read_series(net, profiles, Purpose(switches=True))
        source = series.reading.source
        positions = read_positions(source, max_switch_operations)
        job = OPFJob(source, uncertainty, cross_check_every, fairness, positions)
    else:
        positions = Positions()
        if fairness is not None:
            raise OptionError('fairness is for study="opf". Envelopes are shared out by their `rule`.')
        chosen = "" if rule == "proportional" else "p"  # that rule refuses a unit with no limit, so it needs no warning
        series = call.read_series(net, profiles, envelope_purpose(enforce_sn_mva), chosen, holds_q=True)
        job = EnvelopeJob(series.reading.source, uncertainty, cross_check_every, rule)
    store = Store(series.profiles.steps, job.tables(series.reading))
    note_idle_cap(call, positions)
    call.note(untracked_energy(series.reading))
    call.warn()

    _solve_all(call, Blocks(job, series.profiles, block_size), executor, store)
    _note_gaps(call, store, len(series.profiles.steps))
    # Each solved step was built from its certificate, in whichever process solved it.
    return ProfileResult(**store.fields(), **call.record())


def _solve_all(call: Study, blocks: Blocks, executor: Executor | None, store: Store) -> None:
    if executor is None:
        results = run_in_process(blocks, blocks.firsts, call.deadline)
    else:
        results = run_on_executor(blocks, executor, call.deadline, call.note)
    bar = call.progress(len(blocks.profiles.steps), "step")
    with filters_kept, bar, closing(results), suppress(KeyboardInterrupt):
        for result in results:
            store.add(result)
            if result.findings:
                call.note(result.findings)
            bar.update()


def _note_gaps(call: Study, store: Store, count: int) -> None:
    """Say which of the `count` time steps lack an answer, and whether an option came to nothing."""
    finished = store.finished.values()
    solved = [result for result in finished if result.status == "solved"]
    if failed := len(finished) - len(solved):
        text = f"{failed} of {len(finished)} time steps have no answer. The result's `steps` table says why."
        call.note([Finding(text)])
    if len(finished) < count and call.out_of_time:
        text = f"time_limit_s ended the run after {len(finished)} of {count} time steps. Raise it for the others."
        call.note([Finding(text)])
    if solved and not any(result.shared_out for result in solved):
        note_idle_fairness(call)
