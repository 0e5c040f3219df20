"""All time steps together, with the energy in storage and the energy that loads need."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from tqdm import tqdm

from ..._adapter import (
    AGREEMENT_PU,
    BRANCH_TABLES,
    FinalSoc,
    Finding,
    NeedTable,
    Purpose,
    Uncertainty,
    answer_findings,
    read_needs,
    schedule_findings,
    series_findings,
    step_findings,
    step_length_h,
    with_no_infeed,
)
from ..._equations.interface import Point
from ..._errors import CrossCheckError, ProfileError
from ..._model.arrays import Mask
from ..._search.run import DEFAULT_TOLERANCE
from ..._search.schedule.planning import Plan, plan_horizon
from ..pipeline import Study
from ..pipeline.certificates import certify_iterates
from ..pipeline.memory import memory_explained
from ..pipeline.progress import begin_stage, counting_steps, history_table
from ..pipeline.study import TimeSeries
from .needs import needs_table, shortage_findings
from .result import Schedule
from .shortfall import check_reachable, explained_in_time
from .size import WAY_OUT, check_size
from .start import Starts
from .steps import Steps, read_steps
from .tables import plan_tables


def schedule(
    net: pp.pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    *,
    step_h: float | None = None,
    energy_needs: pd.DataFrame | None = None,
    final_soc: FinalSoc = "initial",
    peak_eur_per_mw: float | None = None,
    enforce_sn_mva: bool = False,
    time_limit_s: float | None = None,
    cross_check_every: int = 24,
    progress: bool = True,
    uncertainty: Uncertainty = None,
    three_phase: bool = False,
    **pandapower_keywords: Any,
) -> Schedule:
    """Minimise the cost over all time steps together, within each storage's energy and with each need for energy met.

    A storage starts at `soc_percent`, stays from `min_e_mwh` to `max_e_mwh`, and loses by `efficiency_percent` each
    way. It never charges and discharges at once. The answer is a local optimum, and every step of it is proved
    feasible. Taps and shunts keep their positions. The net is not changed.

    Args:
        net: The net.
        profiles: As for `run_profiles`. Prices are given as ("poly_cost", "cp1_eur_per_mw") and the like, with a
            column for each row label of that table. A storage's `min_e_mwh` and `max_e_mwh` may vary too.
        step_h: The length of a step in hours. It may be left out if the profiles have a time index.
        energy_needs: A row for each need, with `element`, `start`, `end`, `e_mwh`, and `et` if that is not "load".
            The controllable load draws `e_mwh` in the steps with start <= label < end, and nothing outside its rows.
            In a shortage the needs get fair shares, and a warning names those that fall short.
        final_soc: The least charge of each storage at the end, in percent, or a Series of those by storage. With
            "initial" it is that at the start, and with "free" there is none.
        peak_eur_per_mw: A price on the highest import from the grid in any step, which is paid once.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        time_limit_s: After this time, return the best schedule so far. The search for a first feasible one, a step
            under way and the cross-check still finish.
        cross_check_every: Also hold every so many steps against `pp.runpp`: 1 for all, 0 for none.
        progress: Show a progress bar.
        uncertainty: As for `runopp`. A share or a band is taken around each step's own powers and voltages.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        pandapower_keywords: As for `runopp`, such as `run_control`.

    Raises:
        InfeasibleError: No schedule was found. It names the step, the limit, and the storage that falls short.
        OptionError: An argument cannot be used, or the time steps are too many for the memory.
        InvalidNetError, UnsupportedNetError, CrossCheckError: As for `runopp`.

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
    study = Study(
        "schedule",
        pandapower_keywords,
        step_h=step_h,
        energy_needs=energy_needs,
        final_soc=final_soc,
        peak_eur_per_mw=peak_eur_per_mw,
        enforce_sn_mva=enforce_sn_mva,
        time_limit_s=time_limit_s,
        cross_check_every=cross_check_every,
        progress=progress,
        uncertainty=uncertainty,
        three_phase=three_phase,
    )
    series, needs = _read(study, net, profiles)
    labels = series.profiles.steps
    step_h = step_length_h(labels, step_h)
    study.note(step_findings(labels))
    check_size(series.reading.problem, len(labels))

    what = f"The schedule of {len(labels):,} time steps"
    with memory_explained(what, WAY_OUT), study.progress(len(labels), "step") as bar:
        begin_stage(bar, "reading", "step", len(labels))
        steps = read_steps(series, needs, step_h, study.options, bar)
        study.note(schedule_findings(series.reading.source, steps.horizon, final_soc))
        study.warn()

        found = _solve(study, steps, bar)
        certified = certify_iterates(steps.horizon.stack_promising(found.promised), found.run)
        certificates = list(certified.values())
        plan = certificates[-1].claim.point
        cross_checked = _cross_check(study, steps, plan, bar)
        study.note(shortage_findings(steps, plan, found.is_settled))
        study.note(_plan_findings(steps, plan))

    return study.report(
        Schedule,
        certificates,
        cost=plan.cost * step_h,
        stop_reason=found.run.stop_reason,
        step_h=step_h,
        history=history_table(list(certified), study.began, cost_factor=step_h),
        energy_needs=needs_table(steps, plan),
        **plan_tables(steps, plan, cross_checked),
    )


def _read(study: Study, net: pp.pandapowerNet, profiles: Any) -> tuple[TimeSeries, NeedTable | None]:
    table = study.options["energy_needs"]
    # A need gives its load a least power, so which limits are missing is known only after the needs are read.
    series = study.read_series(net, profiles, Purpose(), chosen="pq" if table is None else "", tracks_energy=True)
    if not len(series.profiles.steps):
        raise ProfileError(["they have no time steps."])
    if table is None:
        return series, None
    reading = series.reading
    needs = read_needs(reading.columns, table, series.profiles.steps)
    series = replace(series, profiles=with_no_infeed(series.profiles, reading.columns, needs))
    study.note(series_findings(reading, series.profiles))
    return series, needs


def _solve(study: Study, steps: Steps, bar: tqdm) -> Plan:
    check_reachable(steps)
    begin_stage(bar, "optimising", "it", None)
    budget = replace(study.budget(), on_step=counting_steps(bar, cost_factor=steps.step_h))
    with explained_in_time(steps):
        return plan_horizon(steps.horizon, Starts(steps), budget, DEFAULT_TOLERANCE)


def _cross_check(study: Study, steps: Steps, plan: Point, bar: tqdm) -> Mask:
    """Hold every so many steps against `pp.runpp`. Returns which were."""
    sample = np.zeros(len(steps), bool)
    if every := study.options["cross_check_every"]:
        sample[:: min(every, len(steps))] = True
    begin_stage(bar, "checking", "step", int(sample.sum()))
    for t in np.flatnonzero(sample).tolist():
        reading = steps.readings[t]
        alone = reading.formulation.power_flow(steps.u_at(t, plan))
        try:
            if alone is None or np.abs(alone.V - steps.voltages_at(t, plan)).max() > AGREEMENT_PU:
                raise CrossCheckError("A cold start finds another power flow. Tighter voltage limits help.")
            study.cross_check(reading, alone)
        except CrossCheckError as error:
            raise CrossCheckError(f"At time step {steps.labels[t]}: {error}") from None
        bar.update()
    return sample


def _plan_findings(steps: Steps, plan: Point) -> Iterator[Finding]:
    """What the plan has to be read with. One look serves all steps, unless the profiles change the ratings."""
    first = steps.readings[0]
    quantities = [steps.y_at(t, plan) for t in range(len(steps))]
    if not any(table in BRANCH_TABLES for table, _ in first.columns.replaced):
        yield from answer_findings(first, np.transpose(quantities), energy=False)
        return
    for reading, y in zip(steps.readings, quantities, strict=True):
        yield from answer_findings(reading, y, energy=False)
