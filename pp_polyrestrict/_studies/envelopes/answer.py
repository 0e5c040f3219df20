"""The envelopes of one reading, or of a working set: from the search to the cross-check."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._adapter import Finding, Purpose, Reading, answer_findings, cross_check
from ..._equations.interface import Point
from ..._errors import CrossCheckError, InvalidNetError
from ..._model.arrays import Indices, Reals, Texts
from ..._proofs import Certificate, Range
from ..._search.envelopes.boxes import Boxes, offsets
from ..._search.envelopes.origin import Origin, find_origin
from ..._search.envelopes.overloads import worst_quantities
from ..._search.envelopes.sizing import Envelope, RuleName, find_envelope
from ..._search.envelopes.tangents import EXTREMES
from ..._search.run import Budget
from ..._search.start import NoFeasiblePoint
from ..secure.failures import infeasible_in
from ..secure.members import Members
from ..secure.ranges import RangeExam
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
    """A certified box, and the members that it is proved for. Pass it as `last` for the next time step or round."""

    members: Members
    envelope: Envelope

    @classmethod
    def of(
        cls, cases: Reading | Members, rule: Rule, last: "Envelopes | None" = None, budget: Budget | None = None
    ) -> "Envelopes":
        members = Members.of(cases)
        try:
            origin = find_origin(members.formulation, members.present)
        except NoFeasiblePoint as failure:
            raise infeasible_in(members, failure.nearest, _NO_ORIGIN) from None
        _require_finite_ranges(members.first, origin, rule)
        last_envelope = None if last is None else last._as_start_for(members)
        return cls(members, find_envelope(members.stack, origin, rule, budget, last_envelope))

    def _as_start_for(self, members: Members) -> Envelope:
        """The rows of further members have no margins yet."""
        added_rows = sum(len(reading.problem.limits) for reading in members.readings[len(self.members) :])
        draft = self.envelope.draft
        return replace(self.envelope, draft=replace(draft, margins=np.append(draft.margins, np.zeros(added_rows))))

    @property
    def reading(self) -> Reading:
        return self.members.first

    def exam(self) -> RangeExam:
        """The certified box, to be tested in other situations."""
        claim = self.certificate.claim
        probes = np.vstack([self._boxes.extremes, self.envelope.draft.probes.places[EXTREMES:]])
        origin = self.members.setpoints_of_first(claim.origin.u)
        return RangeExam(origin, claim.low, claim.high, offsets(self.envelope.widths, probes), EXTREMES)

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
        return table.number_columns(self.members, self.certificate)

    def limit_names(self) -> dict[str, Texts]:
        """The table's `min_limit` and `max_limit`, and the cases and outages in which those are met."""
        return table.limit_name_columns(self.members, self.envelope)

    def findings(self, checked: bool) -> list[Finding]:
        """What the box shows. If `checked`, its corners of most import and most export are cross-checked.

        That is done in the first member, and in the one that is nearest to a limit at that corner.
        """
        members = self.members
        findings: list[Finding] = []
        for member, reading in enumerate(members.readings):
            findings += answer_findings(reading, self._telling_quantities(member))
        for corner in self._extreme_corners() if checked else ():
            nearest = members.problem.limits.case[corner.values.argmax()] if len(corner.values) else 0
            for member in sorted({0, int(nearest)}):
                findings += cross_check(members.readings[member], members.point_of(member, corner)).findings
        return findings

    @cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self.certificate.claim.origin)

    def _telling_quantities(self, member: int) -> Reals:
        """In columns, a member's y that the findings are drawn from.

        Those on storage need only the set-points at the extremes. Those on unrated branches need a search.
        """
        reading = self.members.readings[member]
        problem = reading.problem
        boxes = self._boxes
        if len(self.members) > 1:
            boxes = Boxes(self.members.point_of(member, boxes.origin))
        widths = self.envelope.widths * np.tile(problem.units.sign != 0, len(table.ENDS))
        columns = [problem.quantities.unsolved(u)[:, None] for u in boxes.setpoints(widths, boxes.extremes)]
        if len(reading.unrated):
            unrated = boxes.origin.under(replace(problem, limits=reading.unrated))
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
