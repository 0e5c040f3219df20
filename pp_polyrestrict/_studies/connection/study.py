"""One connection request."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Uncertainty, has_times, step_findings, step_length_h
from ..._errors import OptionError
from ..._search.hosting.brackets import NO_TIME
from ..._search.hosting.flexible import flexible_connection
from ..hosting.brief import Brief, read_brief
from ..hosting.endings import WORDS
from ..hosting.requests import Requests
from ..hosting.resupplied import resupplied
from ..hosting.series import searching, survey_of
from ..hosting.shape import Shape
from ..hosting.unrated import overload_findings
from ..pipeline import Study
from .result import ConnectionResult
from .steps import binding_table, cross_check_steps, step_table

_OUT_OF_TIME = (
    'The time was up before all had been studied. Where the limit is "time limit", only 0 MW is proved, so the '
    "answer is too cautious. Raise time_limit_s."
)


def connection(
    net: pp.pandapowerNet,
    bus: int,
    p_mw: float,
    *,
    kind: Literal["generation", "load"] = "generation",
    power_factor: float = 1.0,
    q_model: Any = None,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outages: Mapping[str, Mapping[str, Any]] | Literal["all"] | None = None,
    resupply: bool = False,
    shape: Shape = None,
    step_h: float | None = None,
    max_voltage_change_pu: float | None = None,
    existing_violations: Literal["raise", "no_worse"] = "raise",
    allowance: float = 0.0,
    three_phase: bool = False,
    phase: Literal["abc", "a", "b", "c"] = "abc",
    uncertainty: Uncertainty = None,
    time_limit_s: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> ConnectionResult:
    """Answer a request to connect a plant or a load: its firm size, and what the size that is asked for would lose.

    The power that is allowed in each case is proved feasible, also after every outage. Everything else stays at its
    present set-point, so the net needs no `controllable` flags and no costs. It is not changed.

    Args:
        net: The net.
        bus: Where the connection is asked for.
        p_mw: Its size. With `shape`, it wants `p_mw * shape` in each case.
        step_h: The length of a time step in hours, for the energy. A time index of the cases gives it too.
        time_limit_s: Study no more after this time. What is left gets 0, and the limit "time limit".
        kind, power_factor, q_model, cases, outages, resupply, shape: As for `hosting_capacity`.
        max_voltage_change_pu, existing_violations, allowance: Its planning rules.
        three_phase, phase, uncertainty, executor, progress, pandapower_keywords: As there too.

    Raises:
        InfeasibleError: The net breaks a limit before anything is connected. It names the case and the outage.

    Example:
        >>> import pandas as pd, pp_polyrestrict as pr
        >>> hours = pd.date_range("2030-06-21 09:00", periods=3, freq="3h")
        >>> cases = {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.01, 1.0]}, hours)}
        >>> result = pr.connection(pr.networks.three_node(), 2, 7.0, cases=cases, shape=[0.5, 1.0, 0.7])
        >>> round(result.firm_mw, 2), round(result.curtailed_mwh, 1)
        (4.95, 6.1)
        >>> result.steps.round(2)  # doctest: +NORMALIZE_WHITESPACE
                             wanted_mw  p_mw            limit
        2030-06-21 09:00:00        3.5  3.50
        2030-06-21 12:00:00        7.0  4.95  bus 2 max_vm_pu
        2030-06-21 15:00:00        4.9  4.90
    """
    study = Study(
        "connection",
        pandapower_keywords,
        bus=bus,
        p_mw=p_mw,
        kind=kind,
        power_factor=power_factor,
        q_model=q_model,
        cases=cases,
        outages=outages,
        resupply=resupply,
        shape=shape,
        step_h=step_h,
        max_voltage_change_pu=max_voltage_change_pu,
        existing_violations=existing_violations,
        allowance=allowance,
        three_phase=three_phase,
        phase=phase,
        uncertainty=uncertainty,
        time_limit_s=time_limit_s,
        executor=executor,
        progress=progress,
    )
    brief = read_brief(study, net, [bus], option="bus")
    if not len(brief.sites):
        raise OptionError(f"bus {bus} is not supplied, as no slack reaches it. Connect it, or ask for another bus.")
    hours = _step_length_h(brief, step_h)

    size = p_mw / brief.base_mva
    brief = resupplied(brief, size)
    requests = Requests(brief)
    with searching(requests) as keywords:
        found = flexible_connection(requests, size, **keywords)
    survey = survey_of(requests, found.firm)
    (firm,) = survey.endings
    certificates = survey.certificates + cross_check_steps(requests, found, size)
    steps = step_table(requests, found, float(p_mw))
    fullest_step = np.array([found.power.argmax()])
    study.note(overload_findings(requests, np.ones(1), found.power, fullest_step, size))
    study.note(brief.scaled_findings(np.array([steps.p_mw.any()])))
    if WORDS[NO_TIME] in (firm.limit, *steps.limit):
        study.note([Finding(_OUT_OF_TIME)])

    labels = brief.situations.labels(firm.situation) if firm.situation >= 0 else {}
    curtailed_mw = float((steps.wanted_mw - steps.p_mw).sum())
    return study.report(
        ConnectionResult,
        certificates,
        bus=int(bus),
        p_mw=float(p_mw),
        firm_mw=firm.size * brief.base_mva,
        limit=firm.limit,
        case=labels.get("case"),
        outage=labels.get("outage"),
        curtailed_mwh=curtailed_mw * (hours or math.nan) if curtailed_mw else 0.0,
        curtailed_share=curtailed_mw / float(steps.wanted_mw.sum()),
        step_h=hours,
        steps=steps,
        binding=binding_table(requests, found, steps.index),
    )


def _step_length_h(brief: Brief, step_h: float | None) -> float | None:
    """Study cases are no time steps, so the length may be unknown."""
    labels = brief.situations.steps
    if labels is None or not has_times(labels):
        return None if step_h is None else float(step_h)
    brief.study.note(step_findings(labels))
    return step_length_h(labels, step_h)
