"""What `connection` returns."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from ..._adapter import situation_name
from ..._search.hosting.brackets import NO_TIME
from ..hosting.endings import WORDS
from ..pipeline import Result, summary
from ..pipeline.summary import counted, figure

_NEARLY = 0.999  # a firm size is found to a ten-thousandth
_LARGER_FITS = "A plant just above the firm size is not proved to fit, but the size that was asked for is."


@dataclass(frozen=True, eq=False, repr=False)
class ConnectionResult(Result):
    """The answer to one connection request. Printing it gives the verdict.

    Attributes:
        bus, p_mw: The place and the size that were asked for.
        firm_mw: The size at which a growing plant would first be curtailed. It is the bus's hosting capacity, and may
            exceed `p_mw`.
        limit, case, outage: What ends the firm size, as in the table of `hosting_capacity`. The last two may be None.
        curtailed_mwh: The energy that is wanted and not allowed. It is NaN if some is, and `step_h` is not known.
        curtailed_share: That energy over all that is wanted, from 0 to 1.
        step_h: The length of a time step in hours, or None if neither the call nor the cases' index gives it.
        steps: By case, the `wanted_mw`, the `p_mw` that is allowed, and the `limit` that curtails it, which is ""
            where none does. With `outages`, also the `outage` after which that limit is reached.
        binding: A row for each step that a limit of the net curtails: `step`, `et`, `element`, `column`, `limit` and
            `value`, with `phase` on three phases and `outage` with outages.
        notes: The text of each warning of the call.
        options, version: The options of the call, and the version of the package.

    Example:
        >>> import pp_polyrestrict as pr
        >>> result = pr.connection(pr.networks.three_node(), 2, 7.0)
        >>> round(result.firm_mw, 1), result.limit
        (5.5, 'bus 2 max_vm_pu')
    """

    bus: int
    p_mw: float
    firm_mw: float
    limit: str
    case: Hashable | None
    outage: str | None
    curtailed_mwh: float
    curtailed_share: float
    step_h: float | None
    steps: pd.DataFrame
    binding: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return summary.summary(
            f"Connection of {figure(self.p_mw)} MW of {self.options['kind']} at bus {self.bus}: {self._verdict()}",
            self._firm_line(),
            _LARGER_FITS if self._fits_beyond_firm_size else "",
            *self._curtailment_lines(),
            summary.scope(self.options, "the allowed power and the firm size"),
            notes=self.notes,
        )

    def _verdict(self) -> str:
        if (self.steps.limit == WORDS[NO_TIME]).any():
            return "the time was up"
        if self.curtailed_share == 0:
            return "allowed in full"
        return "allowed with curtailment" if self.steps.p_mw.any() else "no power is allowed"

    @property
    def _noun(self) -> str:
        return "case" if self.step_h is None else "time step"

    @property
    def _fits_beyond_firm_size(self) -> bool:
        return self.curtailed_share == 0 and self.firm_mw < _NEARLY * self.p_mw and self.limit != WORDS[NO_TIME]

    def _firm_line(self) -> str:
        if math.isinf(self.firm_mw):
            return "Firm size: no limit of the net ends it"
        situation = situation_name({"case": self.case, "outage": self.outage})
        return f"Firm size: {figure(self.firm_mw)} MW, ended by {self.limit} {situation}".rstrip()

    def _curtailment_lines(self) -> list[str]:
        if self.curtailed_share == 0:
            return []
        curtailed_mw = self.steps.wanted_mw - self.steps.p_mw
        amount = f"{100 * self.curtailed_share:.3g} %"
        if not math.isnan(self.curtailed_mwh):
            amount = f"{figure(self.curtailed_mwh)} MWh, which is {amount}"
        if len(self.steps) == 1:
            return [f"Curtailment: {amount}, down to {figure(self.steps.p_mw.item())} MW"]
        steps = f"{(curtailed_mw > 0).sum()} of {counted(len(self.steps), self._noun)}"
        cure = ". Pass step_h for the energy." if self.step_h is None else ""
        counts = self.steps.limit[self.steps.limit != ""].value_counts()
        return [
            f"Curtailment: {amount}, in {steps}, by up to {figure(curtailed_mw.max())} MW{cure}",
            summary.listed("Curtailed by:", [f"{name}, in {counted(n, self._noun)}" for name, n in counts.items()]),
        ]
