"""What `run_profiles` returns."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from ..pipeline import summary
from ..pipeline.binding import no_binding
from ..pipeline.result import PhasedResult

_POWER_HEADINGS = {
    "p": "Set-points:",
    "min_p": "Lower ends of the envelopes:",
    "max_p": "Upper ends of the envelopes:",
}


@dataclass(frozen=True, eq=False, repr=False)
class ProfileResult(PhasedResult):
    """DataFrames with a row for each finished time step. A step with no answer has NaN in them.

    Attributes:
        steps: `status` ("solved", "infeasible" or "invalid"), `message` (why the solver stopped, or what is wrong),
            `cost`, and whether the step was `cross_checked`.
        interrupted: Whether Ctrl-C, `time_limit_s` or a cancelled executor ended the run before its last step.
        q_mvar: By (et, element). For envelopes it is the Q that was held, NaN where it follows P.
        p_mw, vm_pu: For the OPF: by (et, element), and by bus.
        min_p_mw, max_p_mw: For envelopes: by (et, element).
        min_limit, max_limit: For envelopes: what ends each range on that side, by (et, element).
        notes: The text of each warning of the call.
        positions: For the OPF: each controllable transformer's `tap_pos` and shunt's `step`, and 1 for each
            controllable switch that is closed, by (et, element).
        phases: With `three_phase`, the same tables for each phase, by names such as "p_a_mw", "max_p_a_mw" and
            "vm_a_pu". They are attributes too. A unit has NaN in the tables that do not apply to it.
        binding: A row for each limit of the net that binds at each step: `step`, `et`, `element`, `column`, `limit`
            and `value`.
        options, version: The options of the call, and the version of the package.

    Example:
        >>> import pandas as pd, pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")
        >>> lowest = pd.DataFrame({0: [-2.0, -5.0], 1: [0.0, 0.0]})  # time steps by load
        >>> pr.run_profiles(net, {("load", "min_p_mw"): lowest}, progress=False).steps.status.tolist()
        ['solved', 'solved']
    """

    steps: pd.DataFrame
    interrupted: bool
    q_mvar: pd.DataFrame
    p_mw: pd.DataFrame | None = None
    vm_pu: pd.DataFrame | None = None
    min_p_mw: pd.DataFrame | None = None
    max_p_mw: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    positions: pd.DataFrame | None = None
    phases: dict[str, pd.DataFrame] = field(default_factory=dict)
    min_limit: pd.DataFrame | None = None
    max_limit: pd.DataFrame | None = None
    binding: pd.DataFrame = field(default_factory=partial(no_binding, "step"))

    def __repr__(self) -> str:
        failed = self.steps[self.steps.status != "solved"]
        solved = len(self.steps) - len(failed)
        steps = summary.counted(len(self.steps), "time step")
        checked = int(self.steps.cross_checked.sum())
        powers = "these powers" if self.max_p_mw is None else "these ranges"
        voltages = np.array([table.to_numpy() for table in self._by_phase("vm", "pu")])
        first_failure = [summary.shortened(f"{step}: {text}") for step, text in failed.message.head(1).items()]
        counts = summary.binding_counts(self.binding)
        return summary.summary(
            f"ProfileResult: {solved} of {steps} solved, {checked} cross-checked",
            "The run was interrupted." if self.interrupted else "",
            summary.scope(self.options, powers) if solved else "",
            summary.span("Cost of a step", self.steps.cost),
            summary.span("Voltage", voltages, "pu"),
            *(summary.powers_in_time(heading, self._by_phase(name, "mw")) for name, heading in _POWER_HEADINGS.items()),
            summary.listed("Chosen positions:", self._position_ranges()),
            summary.often_binding(counts, "step") if counts else "",
            summary.listed("The first step with no answer:", first_failure),
            notes=self.notes,
        )

    def _position_ranges(self) -> list[str]:
        if self.positions is None:
            return []
        positions = self.positions.astype(float)
        is_idle = (positions.columns.get_level_values(0) == "switch") & (positions.min() == 1)  # closed throughout
        by_device = positions.loc[:, ~is_idle].items()
        ranges = [summary.span(summary.position_name(*device), values) for device, values in by_device]
        return [text for text in ranges if text]
