"""Operating envelopes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.notes import Finding, announce
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.read.uncertainty import Uncertainty, with_uncertainty
from .._adapter.write.crosscheck import cross_check
from .._adapter.write.findings import answer_findings, net_findings
from .._adapter.write.limits import limit_name
from .._adapter.write.setpoints import setpoint_columns
from .._equations.interface import Point
from .._errors import InvalidNetError
from .._model.arrays import Array
from .._search.envelopes.rules import idle_anchor, own_range, widest
from .._search.envelopes.sizing import NO_PROOF, OWN_LIMIT, Envelope, envelope
from .._search.envelopes.worst_case import Boxes, highest_quantities
from .._search.start import NoFeasiblePoint
from .pipeline.failures import infeasible
from .pipeline.options import check_choice, check_flags

Rule = Literal["proportional", "equal", "max_total"]
RULES = ("proportional", "equal", "max_total")
_SIDES = ("min", "max")


def operating_envelopes(
    net: pp.pandapowerNet,
    *,
    rule: Rule = "proportional",
    uncertainty: Uncertainty = None,
    enforce_sn_mva: bool = False,
    three_phase: bool = False,
) -> pd.DataFrame:
    """A range of P for each controllable unit, such that any combination within the ranges is proved feasible.

    The ranges grow from no active power, or from the nearest feasible point if that breaks a limit. Each unit's Q
    stays at its present set-point (within its limits), or follows P if it has a `cos_phi_fixed`. A gen holds its
    voltage instead.

    Args:
        net: It is not changed.
        rule: "proportional" gives each unit the same share of its own range, and "equal" the same power. Both go on
            for the units whose part of the net still has room. "max_total" seeks the largest sum of the ranges.
        uncertainty: As for `runopp`.
        enforce_sn_mva: Keep each unit within its `sn_mva`.
        three_phase: Keep the limits on each phase, as `pp.runpp_3ph` has them.

    Returns:
        By (et, element), in each element's own sign: `min_p_mw` and `max_p_mw`; `q_mvar`, NaN where it follows P or a
        `vm_pu` is held; and `min_limit` and `max_limit`, which name what ends the range on each side. An asymmetric
        unit has `min_p_a_mw`, `max_p_a_mw`, `q_a_mvar` and so on instead.

    Example:
        >>> import pandapower as pp, pandapower.networks as pn, pp_polyrestrict as pr
        >>> net = pn.case33bw()
        >>> charger = pp.create_load(net, 17, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
        >>> pr.operating_envelopes(net).max_limit.item()
        'bus 17 min_vm_pu'
    """
    check_choice("rule", rule, RULES)
    check_flags(enforce_sn_mva=enforce_sn_mva, three_phase=three_phase)
    reading = with_uncertainty(read(net, envelope_purpose(enforce_sn_mva, three_phase)), uncertainty)
    notes = announce(net_findings(reading, "p" if rule != "proportional" else ""))
    found = Envelopes.of(reading, rule)
    table = found.table()
    table.attrs["notes"] = notes + announce(found.findings(checked=True))
    return table


def envelope_purpose(enforce_sn_mva: bool, three_phase: bool = False) -> Purpose:
    return Purpose(
        costs=False, enforce_sn_mva=enforce_sn_mva, holding="always", fixed_voltages=True, three_phase=three_phase
    )


@dataclass(frozen=True, eq=False)
class Envelopes:
    """The envelopes of one reading. Pass them as `last` for the next time step."""

    reading: Reading
    origin: Point
    box: Envelope

    @classmethod
    def of(cls, reading: Reading, rule: str, last: "Envelopes | None" = None) -> "Envelopes":
        try:
            origin = idle_anchor(reading.formulation, reading.present)
        except NoFeasiblePoint as failure:
            lead = (
                "Envelopes hold each Q and each voltage set-point as they are, and with those no feasible P was found. "
                "If runopp has an answer, apply it first. At the nearest point found"
            )
            raise infeasible(reading, failure.nearest, lead) from None
        endless = np.flatnonzero(np.isinf(own_range(origin) if rule == "proportional" else widest(origin)))
        if len(endless):
            text, own = "{} {}: it has no {}, which this rule needs to size its envelope. Set it.", _own_limits(reading)
            raise InvalidNetError(text.format(*own[k].split()) for k in endless)
        return cls(reading, origin, envelope(origin, rule, None if last is None else last.box))

    def findings(self, checked: bool) -> list[Finding]:
        """If `checked`, the corners of most import and most export are cross-checked."""
        reading, boxes, widths = self.reading, Boxes(self.origin), self.box.widths
        corners = [corner for corner in boxes.solve(widths, boxes.extremes) if corner is not None] if checked else []
        # Of the other findings, only those on storage depend on the answer, and they need no power flow.
        at = reading.problem.quantities
        y = np.column_stack([at.unsolved(u) for u in boxes.setpoints(widths, boxes.extremes)])
        if len(reading.unrated):
            unrated = self.origin.under(replace(self.origin.problem, limits=reading.unrated))
            y = np.hstack([y, highest_quantities(Boxes(unrated), widths)])
        findings = list(answer_findings(reading, y))
        for corner in dict.fromkeys(corners):
            findings += cross_check(reading, corner).findings
        return findings

    def columns(self) -> dict[str, Array]:
        """The table's numbers, with an entry for each element."""
        reading, layout, units = self.reading, self.reading.source.layout, self.reading.problem.units
        base, count = reading.problem.network.base_mva, len(units)
        power, (down, up) = units.power(self.origin.u), np.split(self.box.widths, 2)
        ends = np.clip([power.real - down, power.real + up], units.lower[:count], units.upper[:count]) * base
        found: dict[str, Array] = {}
        for name in _in_order("p_mw", layout.p_name):
            found |= {f"{side}_{name}": self._by_row(layout.p_name == name, ends[k]) for k, side in enumerate(_SIDES)}
        given = np.isnan(units.tan_phi)
        given[reading.source.holding_units] = False
        for name in _in_order("q_mvar", layout.q_name):
            found[name] = self._by_row((layout.q_name == name) & given, power.imag * base)
        if len(reading.source.holding_units):
            setpoints = setpoint_columns(reading, self.origin.y)
            found |= {name: column[: len(layout.index)] for name, column in setpoints.items() if name.startswith("vm_")}
        return found

    def table(self) -> pd.DataFrame:
        layout, limits, ended_by = self.reading.source.layout, self.reading.problem.limits, self.box.ended_by
        names = {row: limit_name(limits, row) for row in np.unique(ended_by[ended_by >= 0])}
        names[NO_PROOF] = "voltage stability"
        sides = [names.get(row, own) for row, own in zip(ended_by.tolist(), _own_limits(self.reading), strict=True)]
        # An element of several phases is named after a limit of the net if any phase meets one, else after its widest.
        rank = np.split(np.where(ended_by == OWN_LIMIT, 0, 1), 2)
        width, table = np.add(*np.split(self.box.widths, 2)), self.columns()
        for k, side in enumerate(_SIDES):
            order = np.lexsort((width, rank[k]))
            order = order[layout.p_name[order] != ""]
            table[f"{side}_limit"] = np.empty(len(layout.index), object)
            table[f"{side}_limit"][layout.row[order]] = [sides[k * len(layout) + unit] for unit in order]
        return pd.DataFrame(table, layout.index)

    def _by_row(self, which: Array, values: Array) -> Array:
        layout = self.reading.source.layout
        column = np.full(len(layout.index), np.nan)
        column[layout.row[which]] = values[which]
        return column


def _in_order(usual: str, names: Array) -> list[str]:
    return [name for name in dict.fromkeys([usual, *names.tolist()]) if name]


def _own_limits(reading: Reading) -> list[str]:
    layout = reading.source.layout
    units = list(zip(layout.et.tolist(), layout.label.tolist(), layout.p_name.tolist(), strict=True))
    return [f"{et} {element} {side}_{name}" for side in _SIDES for et, element, name in units]
