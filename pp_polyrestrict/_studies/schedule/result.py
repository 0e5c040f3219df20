"""What `schedule` returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._adapter.read.layout import element_index
from ..._adapter.write.crosscheck import bus_voltages
from ..._adapter.write.setpoints import setpoint_columns, setpoint_index
from ..._model.arrays import Array
from ..._search.run import Run, StopReason
from ..pipeline import summary
from .shortfall import Steps


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A plan for all time steps. Each table but `history` has a row for each step.

    Attributes:
        cost: The sum of each step's cost times `step_h`.
        stop_reason: Why the search stopped. The plan is feasible in every case.
        step_h: The length of a step in hours.
        p_mw, q_mvar: By (et, element). A storage's P is positive while it charges.
        soc_percent: By controllable storage, at the end of each step.
        vm_pu: By bus.
        prices: The `cp1_eur_per_mw` of each `poly_cost` row that has one, by its (et, element).
        steps: Each step's share of the `cost`, and whether it was `cross_checked`.
        history: The `cost` of each feasible plan on the way, and the `time_s` at which it was found.
        notes: The text of each warning of the call.

    Example:
        >>> import pandapower as pp, pandas as pd, pp_polyrestrict as pr
        >>> net, prices = pp.create_empty_network(), pd.DataFrame({0: [20.0, 90.0]})
        >>> bus = pp.create_bus(net, 10.0)
        >>> _ = pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", cp1_eur_per_mw=50.0)
        >>> _ = pp.create_load(net, bus, p_mw=1.0)
        >>> pr.schedule(net, {("poly_cost", "cp1_eur_per_mw"): prices}, step_h=0.5, progress=False)
        Schedule: cost 55 over 2 time steps of 0.5 h, nothing_to_control
          Every step is proved to be within the limits, and pp.runpp confirmed 1.
          Voltage: 1 pu
          No limit of the net binds.
    """

    cost: float
    stop_reason: StopReason
    step_h: float
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    soc_percent: pd.DataFrame
    vm_pu: pd.DataFrame
    prices: pd.DataFrame
    steps: pd.DataFrame
    history: pd.DataFrame
    notes: tuple[str, ...]
    _binding: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        steps = f"{summary.counted(len(self.steps), 'time step')} of {self.step_h:g} h"
        charge = [summary.span(f"storage {k}", soc.round(1), "%") for k, soc in self.soc_percent.items()]
        return summary.summary(
            f"Schedule: cost {self.cost:.6g} over {steps}, {self.stop_reason.value}",
            f"Every step is proved to be within the limits, and pp.runpp confirmed {self.steps.cross_checked.sum()}.",
            summary.span("Voltage", self.vm_pu, "pu"),
            summary.powers_in_time("Set-points:", [self.p_mw]),
            summary.listed("Charge:", charge),
            summary.often_binding(self._binding, "step"),
            notes=self.notes,
        )


def schedule_of(steps: Steps, run: Run, checked: Array, began: float, notes: tuple[str, ...]) -> Schedule:
    horizon, first, labels, answer = steps.horizon, steps.readings[0], steps.labels, run.answer
    storage, y, V = horizon.storage, answer.y[horizon.y_entries], answer.V.reshape(len(horizon), -1)
    # What a source feeds in depends on the step's other columns. The units' powers do not, and are quicker to label.
    alike = not len(first.source.holding_units) and not first.voltage.controllable.any()
    tables = [setpoint_columns(first if alike else step, own) for step, own in zip(steps.readings, y, strict=True)]
    p_mw, q_mvar = (
        pd.DataFrame(np.array([table[name] for table in tables]), labels, setpoint_index(first))
        for name in ("p_mw", "q_mvar")
    )
    soc_percent = np.clip(100 * storage.energy(answer.u[horizon.storage_entries]) / storage.most, 0.0, 100.0)
    costs = np.array([step.cost(own) for step, own in zip(horizon.steps, y, strict=True)]) * steps.step_h
    history = [(iterate.cost * steps.step_h, iterate.time - began) for iterate in run.iterates]
    return Schedule(
        cost=history[-1][0],
        stop_reason=run.stop_reason,
        step_h=steps.step_h,
        p_mw=p_mw,
        q_mvar=q_mvar,
        soc_percent=pd.DataFrame(
            soc_percent, labels, pd.Index(first.source.layout.label[storage.unit], name="storage")
        ),
        vm_pu=pd.DataFrame(
            np.abs([bus_voltages(first, own)[0] for own in V]), labels, first.columns.index("bus").rename("bus")
        ),
        prices=_prices(steps),
        steps=pd.DataFrame({"cost": costs, "cross_checked": checked}, labels),
        history=pd.DataFrame(history, pd.RangeIndex(len(history), name="iteration"), ["cost", "time_s"]),
        notes=notes,
        _binding=summary.count_binding((step.limits, own) for step, own in zip(horizon.steps, y, strict=True)),
    )


def _prices(steps: Steps) -> pd.DataFrame:
    columns = steps.readings[0].columns
    prices = np.nan_to_num([step.columns("poly_cost", "cp1_eur_per_mw") for step in steps.readings])
    used = prices.any(axis=0)
    elements = element_index(columns("poly_cost", "et")[used], columns("poly_cost", "element")[used])
    return pd.DataFrame(prices[:, used], steps.labels, elements)
