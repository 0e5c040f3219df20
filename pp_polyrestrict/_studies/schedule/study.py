"""All time steps together, with the energy in storage."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd
from tqdm import tqdm

from ..._adapter.notes import Finding, announce
from ..._adapter.read.limits import BRANCH_TABLES
from ..._adapter.read.profiles import Profiles, read_profiles
from ..._adapter.read.reading import Reading, read
from ..._adapter.read.step_length import step_length_h
from ..._adapter.read.storage import read_storage, schedule_findings
from ..._adapter.write.crosscheck import AGREEMENT_PU, cross_check
from ..._adapter.write.findings import answer_findings, series_findings
from ..._errors import CrossCheckError, InvalidNetError, ProfileError, UnsupportedNetError
from ..._model.arrays import Array
from ..._model.horizon import Horizon
from ..._search.horizon import optimise_horizon
from ..._search.run import DEFAULT_TOLERANCE, Budget, Iterate, Run
from ..opf.solving import opf_purpose
from ..pipeline.options import check_choice, check_count, check_flags, check_number
from .result import Schedule, schedule_of
from .shortfall import Steps, explained_in_time
from .start import starts


def schedule(
    net: pp.pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    *,
    step_h: float | None = None,
    final_soc: Literal["initial", "free"] = "initial",
    enforce_sn_mva: bool = False,
    time_limit_s: float | None = None,
    cross_check_every: int = 24,
    progress: bool = True,
) -> Schedule:
    """Minimise the cost over all time steps together, keeping the energy of each controllable storage in its limits.

    A storage starts at `soc_percent`, stays from `min_e_mwh` to `max_e_mwh`, and loses by `efficiency_percent` each
    way. It never charges and discharges at once. The answer is a local optimum, and every step of it is proved
    feasible. Taps and shunts keep their positions. The net is not changed.

    Args:
        net: The net.
        profiles: As for `run_profiles`. Prices are given as ("poly_cost", "cp1_eur_per_mw") and the like, with a
            column for each row label of that table.
        step_h: The length of a step in hours. It may be left out if the profiles have a time index.
        final_soc: With "initial", each storage ends with at least its starting energy. "free" drops that.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        time_limit_s: After this time, return the best schedule so far. The search for a first feasible one, a step
            under way and the cross-check still finish.
        cross_check_every: Also hold every so many steps against `pp.runpp`: 1 for all, 0 for none.
        progress: Show a progress bar.

    Raises:
        InfeasibleError: No schedule was found. It names the step, the limit, and the storage that falls short.
        InvalidNetError, UnsupportedNetError, CrossCheckError, OptionError: As for `runopp`.

    Example:
        >>> import pandapower as pp, pandas as pd, pp_polyrestrict as pr
        >>> net, prices = pp.create_empty_network(), pd.DataFrame({0: [20.0, 90.0]})
        >>> bus = pp.create_bus(net, 10.0)
        >>> _ = pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", cp1_eur_per_mw=50.0)
        >>> limits = dict(min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=0.0, max_q_mvar=0.0)
        >>> _ = pp.create_storage(net, bus, 0.0, max_e_mwh=2.0, soc_percent=25.0, controllable=True, **limits)
        >>> plan = pr.schedule(net, {("poly_cost", "cp1_eur_per_mw"): prices}, step_h=1.0, progress=False)
        >>> plan.soc_percent[0].round(3).tolist(), round(plan.cost, 3)
        ([75.0, 25.0], -70.0)
    """
    began = time.perf_counter()
    _check_options(step_h, final_soc, time_limit_s, cross_check_every)
    check_flags(enforce_sn_mva=enforce_sn_mva, progress=progress)
    reading = read(net, opf_purpose(enforce_sn_mva, None))
    source = reading.source
    series = read_profiles(reading.columns, profiles, options=source.options, supplied=source.grid.bus_node >= 0)
    if not len(series.steps):
        raise ProfileError(["they have no time steps."])
    step_h = step_length_h(series.steps, step_h)
    storage = read_storage(source, len(series.steps), step_h, free_end=final_soc == "free")
    with tqdm(desc="reading", total=len(series.steps), unit="step", disable=not progress) as bar:
        readings = list(_readings(reading, series, bar))
        horizon = Horizon([step.problem for step in readings], storage)
        steps = Steps(series.steps, step_h, readings, horizon)
        notes = announce([*series_findings(reading, series), *schedule_findings(source, horizon)])
        budget = Budget(deadline=math.inf if time_limit_s is None else began + time_limit_s)
        run = _search(steps, budget, bar)
        checked = np.zeros(len(horizon), bool)
        checked[:: cross_check_every or None] = cross_check_every > 0
        findings = list(_checked(steps, run, checked, bar))
    return schedule_of(steps, run, checked, began, notes + announce(findings))


def _check_options(step_h: float | None, final_soc: str, time_limit_s: float | None, cross_check_every: int) -> None:
    if step_h is not None:
        check_number("step_h", step_h)
    check_choice("final_soc", final_soc, ("initial", "free"))
    if time_limit_s not in (None, 0, math.inf):
        check_number("time_limit_s", time_limit_s)
    check_count("cross_check_every", cross_check_every)


def _readings(reading: Reading, series: Profiles, bar: tqdm) -> Iterator[Reading]:
    for step, replaced in zip(series.steps, series.replacements(reading.columns), strict=True):
        try:
            yield reading.source.at(replaced)
        except (InvalidNetError, UnsupportedNetError) as error:
            raise type(error)(f"At time step {step}, {fault}" for fault in error.faults) from None
        bar.update()


def _restart(bar: tqdm, doing: str, unit: str, total: int | None) -> None:
    bar.unit, bar.total = unit, total
    bar.set_description(doing, refresh=False)
    bar.reset()


def _search(steps: Steps, budget: Budget, bar: tqdm) -> Run:
    def report(best: Iterate | None) -> None:
        bar.set_postfix_str("" if best is None else f"cost {best.cost * steps.step_h:.6g}", refresh=False)
        bar.update()

    _restart(bar, "optimising", "it", None)
    with explained_in_time(steps):
        return optimise_horizon(steps.horizon, starts(steps), budget, DEFAULT_TOLERANCE, report)


def _checked(steps: Steps, run: Run, sample: Array, bar: tqdm) -> Iterator[Finding]:
    """Hold the sample against `pp.runpp`, and find what the answer has to be read with."""
    horizon, answer = steps.horizon, run.answer
    V, y = answer.V.reshape(len(horizon), -1), answer.y[horizon.y_entries]
    _restart(bar, "checking", "step", int(sample.sum()))
    for t in np.flatnonzero(sample).tolist():
        reading = steps.readings[t]
        alone = reading.formulation.power_flow(answer.u[horizon.u_entries[t]])
        try:
            if alone is None or np.abs(alone.V - V[t]).max() > AGREEMENT_PU:
                raise CrossCheckError("A cold start finds another power flow. Tighter voltage limits help.")
            yield from cross_check(reading, alone).findings
        except CrossCheckError as error:
            raise CrossCheckError(f"At time step {steps.labels[t]}: {error}") from None
        bar.update()
    if any(table in BRANCH_TABLES for table, _ in steps.readings[0].columns.replaced):
        for reading, own in zip(steps.readings, y, strict=True):
            yield from answer_findings(reading, own, energy=False)
    else:
        yield from answer_findings(steps.readings[0], y.T, energy=False)
