"""The envelopes of one reading: from the search to the cross-check."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._adapter import Finding, Purpose, Reading, answer_findings, cross_check
from ..._equations.interface import Point
from ..._errors import CrossCheckError, InvalidNetError
from ..._model.arrays import Indices, Reals, Texts
from ..._model.stack import stack
from ..._proofs import Certificate, Range
from ..._search.envelopes.boxes import Boxes
from ..._search.envelopes.origin import Origin, find_origin
from ..._search.envelopes.overloads import worst_quantities
from ..._search.envelopes.sizing import Envelope, RuleName, find_envelope
from ..._search.run import Budget
from ..._search.start import NoFeasiblePoint
from ..pipeline.failures import infeasible
from . import table

Rule = RuleName

_NO_ORIGIN = (
    "Envelopes hold each Q and each voltage set-point as they are, and with those no feasible P was found. "
    "If runopp has an answer, apply it first. At the nearest point found"
)
_ENDLESS = "{et} {element}: it has no {column}, which this rule needs to size its envelope. Set it."
_NO_CORNER = (
    "The cross-check failed: no power flow was found at the corner of most {corner}, so there is no result. "
    "This can happen close to voltage collapse, where tighter voltage limits help. Otherwise please report it."
)


def envelope_purpose(enforce_sn_mva: bool = False, three_phase: bool = False) -> Purpose:
    return Purpose(
        costs=False, enforce_sn_mva=enforce_sn_mva, holding="always", fixed_voltages=True, three_phase=three_phase
    )


@dataclass(frozen=True, eq=False)
class Envelopes:
    """A certified box, and the reading that it is proved for. Pass it as `last` for the next time step."""

    reading: Reading
    envelope: Envelope

    @classmethod
    def of(
        cls, reading: Reading, rule: Rule, last: "Envelopes | None" = None, budget: Budget | None = None
    ) -> "Envelopes":
        try:
            origin = find_origin(reading.formulation, reading.present)
        except NoFeasiblePoint as failure:
            raise infeasible(reading, failure.nearest, _NO_ORIGIN) from None
        _require_finite_ranges(reading, origin, rule)
        last_envelope = None if last is None else last.envelope
        return cls(reading, find_envelope(stack([reading.problem]), origin, rule, budget, last_envelope))

    @property
    def certificate(self) -> Certificate[Range]:
        return self.envelope.certificate

    @property
    def ending_rows(self) -> Indices:
        """The distinct limit rows that end a range."""
        ended_by = self.envelope.draft.ended_by
        return np.unique(ended_by[ended_by >= 0])

    def columns(self) -> dict[str, Reals]:
        """The table's numbers, with an entry for each element."""
        return table.number_columns(self.reading, self.certificate)

    def limit_names(self) -> dict[str, Texts]:
        """The table's `min_limit` and `max_limit`."""
        return table.limit_name_columns(self.reading, self.envelope)

    def findings(self, checked: bool) -> list[Finding]:
        """What the box shows. If `checked`, its corners of most import and most export are cross-checked."""
        findings = list(answer_findings(self.reading, self._telling_quantities()))
        if checked:
            for corner in self._extreme_corners():
                findings += cross_check(self.reading, corner).findings
        return findings

    @cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self.certificate.claim.origin)

    def _telling_quantities(self) -> Reals:
        """In columns, the y that the findings are drawn from.

        Those on storage need only the set-points at the extremes. Those on unrated branches need a search.
        """
        boxes = self._boxes
        widths = self.envelope.widths
        problem = self.reading.problem
        columns = [problem.quantities.unsolved(u)[:, None] for u in boxes.setpoints(widths, boxes.extremes)]
        if len(self.reading.unrated):
            unrated = boxes.origin.under(replace(problem, limits=self.reading.unrated))
            columns.append(worst_quantities(Boxes(unrated), widths))
        return np.hstack(columns)

    def _extreme_corners(self) -> list[Point]:
        """The distinct power flows at the extremes. The proof says that both exist, so neither may be missing."""
        boxes = self._boxes
        corners = []
        for name, corner in zip(("import", "export"), boxes.solve(self.envelope.widths, boxes.extremes), strict=True):
            if corner is None:
                raise CrossCheckError(_NO_CORNER.format(corner=name))
            corners.append(corner)
        return list(dict.fromkeys(corners))


def _require_finite_ranges(reading: Reading, origin: Origin, rule: Rule) -> None:
    """A share needs a finite range. The other rules need one only where the net would never end it."""
    is_endless = np.isinf(origin.own_widths if rule == "proportional" else origin.caps)
    if is_endless.any():
        own_limits = table.own_limits(reading)
        raise InvalidNetError(_ENDLESS.format(**own_limits[k]._asdict()) for k in np.flatnonzero(is_endless))
