"""Many time steps."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd
from tqdm import tqdm

from ..._adapter.notes import Finding, announce, merged
from ..._adapter.read.positions import Positions, read_positions
from ..._adapter.read.profiles import read_profiles
from ..._adapter.read.reading import Reading, read
from ..._adapter.read.uncertainty import Uncertainty, checked_uncertainty
from ..._adapter.write.crosscheck import voltage_names
from ..._adapter.write.findings import series_findings, untracked_energy
from ..._adapter.write.positions import as_integers
from ..._adapter.write.setpoints import setpoint_index
from ..._errors import OptionError
from ..._warning_filters import filters_kept
from ..envelopes import RULES, Rule, envelope_purpose
from ..opf.solving import Fairness, check_fairness, opf_purpose
from ..pipeline import summary
from ..pipeline.options import check_choice, check_count, check_flags
from .executors import check_executor, in_process, spread
from .steps import Job, StepResult, power_columns


@dataclass(frozen=True, eq=False)
class ProfileResult:
    """DataFrames with a row for each finished time step. A step with no answer has NaN in them.

    Attributes:
        steps: `status` ("solved", "infeasible" or "invalid"), `message` (why the solver stopped, or what is wrong),
            `cost`, and whether the step was `cross_checked`.
        interrupted: Whether Ctrl-C ended the run before its last step.
        q_mvar: By (et, element). For envelopes it is the Q that was held, NaN where it follows P.
        p_mw, vm_pu: For the OPF: by (et, element), and by bus.
        min_p_mw, max_p_mw: For envelopes: by (et, element).
        notes: The text of each warning of the call.
        positions: For the OPF: each controllable transformer's `tap_pos` and shunt's `step`, by (et, element).
        phases: With `three_phase`, the same tables for each phase, by names such as "p_a_mw", "max_p_a_mw" and
            "vm_a_pu". They are attributes too. A unit has NaN in the tables that do not apply to it.

    Example:
        >>> import pandas as pd, pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")
        >>> lowest = pd.DataFrame({0: [-2.0, -5.0], 1: [0.0, 0.0]})  # time steps by load
        >>> pr.run_profiles(net, {("load", "min_p_mw"): lowest}, progress=False).steps.status.tolist()
        ['solved', 'solved']
    """

    steps: pd.DataFrame = field(repr=False)
    interrupted: bool
    q_mvar: pd.DataFrame = field(repr=False)
    p_mw: pd.DataFrame | None = field(default=None, repr=False)
    vm_pu: pd.DataFrame | None = field(default=None, repr=False)
    min_p_mw: pd.DataFrame | None = field(default=None, repr=False)
    max_p_mw: pd.DataFrame | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    positions: pd.DataFrame | None = field(default=None, repr=False)
    phases: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        failed = self.steps[self.steps.status != "solved"]
        solved = f"{len(self.steps) - len(failed)} of {summary.counted(len(self.steps), 'time step')} solved"
        reasons = [summary.shortened(f"{step}: {text}") for step, text in failed.message.head(1).items()]
        chosen = () if self.positions is None else self.positions.astype(float).items()
        moves = [summary.span(summary.position_name(*device), values) for device, values in chosen]
        powers = {"Set-points:": "p", "Lower ends of the envelopes:": "min_p", "Upper ends of the envelopes:": "max_p"}
        tables = {heading: self._by_phase(name, "mw") for heading, name in powers.items()}
        return summary.summary(
            f"ProfileResult: {solved}, {int(self.steps.cross_checked.sum())} cross-checked",
            "The run was interrupted." if self.interrupted else "",
            summary.span("Cost of a step", self.steps.cost),
            summary.span("Voltage", np.array([table.to_numpy() for table in self._by_phase("vm", "pu")]), "pu"),
            *(summary.powers_in_time(heading, found) for heading, found in tables.items() if found),
            summary.listed("Chosen positions:", [move for move in moves if move]),
            summary.listed("The first step with no answer:", reasons),
            notes=self.notes,
        )

    def _by_phase(self, name: str, unit: str) -> list[pd.DataFrame]:
        tables = (getattr(self, f"{name}{phase}_{unit}", None) for phase in ("", "_a", "_b", "_c"))
        return [table for table in tables if table is not None]

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("phases", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.phases[name]


def run_profiles(
    net: pp.pandapowerNet,
    profiles: Mapping[tuple[str, str], pd.DataFrame],
    executor: Executor | None = None,
    *,
    study: Literal["opf", "envelopes"] = "opf",
    rule: Rule = "proportional",
    uncertainty: Uncertainty = None,
    enforce_sn_mva: bool = False,
    cross_check_every: int = 24,
    block_size: int = 96,
    progress: bool = True,
    fairness: Fairness = None,
    three_phase: bool = False,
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
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.

    Example:
        >>> import pandas as pd, pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")
        >>> lowest = pd.DataFrame({0: [-2.0, -5.0], 1: [0.0, 0.0]})  # time steps by load
        >>> result = pr.run_profiles(net, {("load", "min_p_mw"): lowest}, progress=False)
        >>> result.p_mw["load", 0].round(1).tolist()
        [-2.0, -5.0]
    """
    check_choice("study", study, ("opf", "envelopes"))
    check_choice("rule", rule, RULES)
    check_count("cross_check_every", cross_check_every)
    check_count("block_size", block_size, 1)
    check_executor(executor)
    check_flags(enforce_sn_mva=enforce_sn_mva, progress=progress, three_phase=three_phase)
    check_fairness(fairness)
    if fairness is not None and study != "opf":
        raise OptionError('fairness is for study="opf". Envelopes are shared out by their `rule`.')
    purpose = opf_purpose(enforce_sn_mva, uncertainty) if study == "opf" else envelope_purpose(enforce_sn_mva)
    reading = read(net, replace(purpose, three_phase=three_phase))
    options, supplied = reading.source.options, reading.source.grid.bus_node >= 0
    series = read_profiles(reading.columns, profiles, options=options, supplied=supplied, holds_q=study == "envelopes")
    if uncertainty is not None:
        checked_uncertainty(reading, uncertainty)
    positions = read_positions(reading.source) if study == "opf" else Positions()
    chosen = "pq" if study == "opf" else "p" if rule != "proportional" else ""
    notes = announce([*series_findings(reading, series, chosen), *untracked_energy(reading)])
    job = Job(
        reading.source, rule if study == "envelopes" else None, uncertainty, cross_check_every, fairness, positions
    )
    starts = range(0, len(series.steps), block_size)
    store, interrupted = _Store(reading, study, series.steps, positions), False
    results = (
        in_process(job, series, starts) if executor is None else spread(job, series, starts, executor, store.findings)
    )
    with filters_kept, tqdm(total=len(series.steps), unit="step", disable=not progress) as bar, closing(results):
        try:
            for position, result in results:
                store.add(position, result)
                bar.update()
        except KeyboardInterrupt:
            interrupted = True
    return store.result(interrupted, notes)


class _Store:
    """Room for every step's results, taken once."""

    def __init__(self, reading: Reading, study: str, steps: pd.Index, positions: Positions) -> None:
        units = setpoint_index(reading) if study == "opf" else reading.source.layout.index
        self.labels: dict[str, pd.Index] = dict.fromkeys(power_columns(reading, envelopes=study != "opf"), units)
        if study == "opf":
            self.labels |= {vm: reading.columns.index("bus").rename("bus") for vm, _ in voltage_names(reading)}
            self.labels["positions"] = positions.index
        self.steps = steps
        self.values = {name: np.full((len(steps), len(labels)), np.nan) for name, labels in self.labels.items()}
        self.rows: dict[int, tuple[str, str, float, bool]] = {}
        self.findings: list[Finding] = []

    def add(self, position: int, result: StepResult) -> None:
        for name, values in result.values.items():
            self.values[name][position] = values
        self.rows[position] = (result.status, result.message, result.cost, result.cross_checked)
        if result.findings:
            self.findings[:] = merged([*self.findings, *result.findings])

    def result(self, interrupted: bool, notes: tuple[str, ...]) -> ProfileResult:
        done = sorted(self.rows)
        rows = done if len(done) < len(self.steps) else slice(None)
        index = self.steps[rows]
        tables = {name: pd.DataFrame(self.values[name][rows], index, labels) for name, labels in self.labels.items()}
        if "positions" in tables:
            tables["positions"] = as_integers(tables["positions"])
        steps = pd.DataFrame([self.rows[k] for k in done], index, ["status", "message", "cost", "cross_checked"])
        if failed := int((steps.status != "solved").sum()):
            text = f"{failed} of {len(steps)} time steps have no answer. The result's `steps` table says why."
            self.findings.append(Finding(text))
        phases = {name: tables.pop(name) for name in self.labels if name not in ProfileResult.__annotations__}
        return ProfileResult(steps, interrupted, **tables, notes=notes + announce(self.findings), phases=phases)
