"""The result of an optimal power flow."""

from dataclasses import dataclass, field

import pandapower as pp
import pandas as pd

from ..._adapter import apply_setpoints, no_positions, position_cells
from ..._search.run import StopReason
from ..pipeline import Result, summary
from ..validate import Validation


@dataclass(frozen=True, eq=False)
class OPFResult(Result):
    """What `runopp` found. Every set-point table in it is proved feasible, at its `positions`.

    Attributes:
        cost: The same as `net.res_cost`.
        stop_reason: Why the solver stopped.
        setpoints: `p_mw` and `q_mvar` by (et, element), in each element's own sign, and `vm_pu` where a gen or an
            ext_grid is controllable. A dcline has a Q and a voltage for each end, and an asymmetric unit powers for
            each phase.
        iterates: Every set-point table on the way. The last is the answer. With `cases` or `outages`, those that
            were not proved in all of them are left out.
        history: By iteration: `cost`, and `time_s` since the call began.
        binding: The net's limits that bind: `et`, `element`, `column`, `limit`, `value`, and the `price`, which is
            the cost saved per unit that the limit is eased. Prices are NaN unless the default method converged,
            and with `fairness`. With `cases` or `outages` it also has a `case` or an `outage`, which is None for the
            net as it stands.
        unsupplied_mw: Load that no slack reaches.
        validation: The cross-check against `pp.runpp`.
        lower_bound: With `bound=True`, a cost that no feasible point is below, at any positions. It is None,
            with a warning, where none can be proved, as when the positions have too many combinations.
        gap: With `bound=True`, `cost - lower_bound`: the most that the global optimum could save.
        notes: The text of each warning of the call.
        positions: Integers by (et, element): the `tap_pos` of each controllable trafo and trafo3w in service, the
            `step` of each such shunt, and for each controllable switch 1 if it is closed and 0 if it is open.
        options, version: The options of the call, and the version of the package.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.runopp(pr.networks.two_node(delta=0.05, flexible=True))  # doctest: +ELLIPSIS
        OPFResult: cost -0.071..., converged after ...
          Proved to be within the limits, and confirmed by pp.runpp.
          The proof covers these powers, these taps and switches, and no controllers.
          Set-points:
            sgen 0: 0.075... MW, ... Mvar
          Limits that bind:
            bus 1: max_vm_pu = 1.05
    """

    cost: float
    stop_reason: StopReason
    setpoints: pd.DataFrame = field(repr=False)
    iterates: list[pd.DataFrame] = field(repr=False)
    history: pd.DataFrame = field(repr=False)
    binding: pd.DataFrame = field(repr=False)
    unsupplied_mw: float
    validation: Validation = field(repr=False)
    lower_bound: float | None = None
    gap: float | None = None
    notes: tuple[str, ...] = ()
    positions: pd.Series = field(default_factory=no_positions, repr=False)

    def __repr__(self) -> str:
        iterations = summary.counted(len(self.history) - 1, "iteration")
        has_situations = "case" in self.binding or "outage" in self.binding  # its history is then not the whole search
        has_bound = self.lower_bound is not None and self.gap is not None
        return summary.summary(
            f"OPFResult: cost {self.cost:.6g}, {self.stop_reason.value}"
            + ("" if has_situations else f" after {iterations}"),
            f"Proved to be within the limits, and confirmed by {self.validation._solver}.",
            summary.scope(self.options),
            f"No dispatch costs less than {self.lower_bound:.6g}, a gap of {self.gap:.2g}." if has_bound else "",
            summary.setpoints("Set-points:", self.setpoints),
            summary.positions(self.positions),
            summary.binding(self.binding),
            notes=self.notes,
        )

    def apply(self, net: pp.pandapowerNet) -> None:
        """Write the set-points into the net's input tables, so that a plain `pp.runpp` reproduces the result.

        The controllable units get `scaling` 1. A gen gets `p_mw` and `vm_pu`, and a controllable slack `vm_pu`.
        The `positions` go into `tap_pos`, `step` and `closed`.
        """
        cells = position_cells(net, self.positions)  # first, so that a wrong net is refused before any is written
        apply_setpoints(net, self.setpoints)
        for (et, column), values in cells.items():
            net[et][column] = values
