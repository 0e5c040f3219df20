"""What `schedule` returns."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from ..._adapter import needed_mwh
from ..._search.run import StopReason
from ..pipeline import summary
from ..pipeline.binding import no_binding
from ..pipeline.result import PhasedResult


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(PhasedResult):
    """A plan for all time steps. A table has a row for each step, unless it says otherwise.

    Attributes:
        cost: The sum of each step's cost times `step_h`, and the charge on the peak.
        stop_reason: Why the search stopped. The plan is feasible in every case.
        step_h: The length of a step in hours.
        p_mw, q_mvar: By (et, element). A storage's P is positive while it charges.
        soc_percent: By controllable storage, at the end of each step.
        vm_pu: By bus. It is None on three phases.
        prices: The `cp1_eur_per_mw` of each `poly_cost` row that has one, by its (et, element).
        exchange: The `p_mw` and `q_mvar` that the net draws from the grid.
        long_table: A row for each step and unit: `step`, `et`, `element`, `name`, `bus` and the powers.
        energy_needs: The option's table, with `delivered_mwh`. It is None without that option.
        steps: Each step's own `cost`, and whether it was `cross_checked`. With `peak_eur_per_mw`, `peak_cost` has
            that charge, at the step of the highest import.
        history: The `cost` of each feasible plan on the way, and the `time_s` at which it was found.
        notes: The text of each warning of the call.
        binding: A row for each limit of the net that binds at each step: `step`, `et`, `element`, `column`, `limit`
            and `value`.
        phases: With `three_phase`, a table for each phase, by names such as "p_a_mw" and "vm_a_pu". They are
            attributes too. A unit has NaN in the tables that do not apply to it.
        options, version: The options of the call, and the version of the package.

    Example:
        >>> import pandapower as pp, pandas as pd, pp_polyrestrict as pr
        >>> net, prices = pp.create_empty_network(), pd.DataFrame({0: [20.0, 90.0]})
        >>> bus = pp.create_bus(net, 10.0)
        >>> _ = pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", cp1_eur_per_mw=50.0)
        >>> _ = pp.create_load(net, bus, p_mw=1.0)
        >>> pr.schedule(net, {("poly_cost", "cp1_eur_per_mw"): prices}, step_h=0.5, progress=False)
        Schedule: cost 55 over 2 time steps of 0.5 h, nothing_to_control
          Every step is proved to be within the limits, and pp.runpp confirmed 1.
          The proof covers these powers, these taps and switches, and no controllers.
          Voltage: 1 pu
          No limit of the net binds.
    """

    cost: float
    stop_reason: StopReason
    step_h: float
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    soc_percent: pd.DataFrame
    vm_pu: pd.DataFrame | None
    prices: pd.DataFrame
    steps: pd.DataFrame
    history: pd.DataFrame
    notes: tuple[str, ...]
    binding: pd.DataFrame = field(default_factory=partial(no_binding, "step"))
    phases: dict[str, pd.DataFrame] = field(default_factory=dict)
    exchange: pd.DataFrame = field(default_factory=partial(pd.DataFrame, columns=["p_mw", "q_mvar"], dtype=float))
    long_table: pd.DataFrame | None = None  # a plan that an earlier version pickled has none
    energy_needs: pd.DataFrame | None = None

    def __repr__(self) -> str:
        steps = summary.counted(len(self.steps), "time step")
        solver = "pp.runpp_3ph" if self.phases else "pp.runpp"
        voltages = np.array([table.to_numpy() for table in self._by_phase("vm", "pu")])
        charges = [summary.span(f"storage {label}", soc.round(1), "%") for label, soc in self.soc_percent.items()]
        # A plan that an earlier version pickled has these counts, and no table.
        counts = vars(self).get("_binding") or summary.binding_counts(self.binding)
        return summary.summary(
            f"Schedule: cost {self.cost:.6g} over {steps} of {self.step_h:g} h, {self.stop_reason.value}",
            f"Every step is proved to be within the limits, and {solver} confirmed {self.steps.cross_checked.sum()}.",
            summary.scope(self.options),
            summary.span("Voltage", voltages, "pu"),
            summary.powers_in_time("Set-points:", self._by_phase("p", "mw")),
            summary.listed("Charge:", charges),
            self._needs_line(),
            self._peak_line(),
            summary.often_binding(counts, "step"),
            notes=self.notes,
        )

    def _needs_line(self) -> str:
        if self.energy_needs is None:
            return ""
        delivered = summary.figure(self.energy_needs.delivered_mwh.sum())
        wanted = summary.figure(needed_mwh(self.energy_needs).sum())
        return f"Energy: {delivered} of {wanted} MWh for {summary.counted(len(self.energy_needs), 'need')}"

    def _peak_line(self) -> str:
        if "peak_cost" not in self.steps:
            return ""
        peak = summary.figure(max(self.exchange.p_mw.max(), 0.0))
        return f"Highest import: {peak} MW, which costs {summary.figure(self.steps.peak_cost.sum())}"
