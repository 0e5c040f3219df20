"""Operating envelopes."""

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
from .._algorithms.envelopes import NO_PROOF, OWN_LIMIT, Grower, idle_anchor
from .._algorithms.start import NoFeasiblePoint
from .._errors import InvalidNetError
from .failures import infeasible
from .options import check_choice

Rule = Literal["proportional", "equal", "max_total"]
RULES = ("proportional", "equal", "max_total")


def operating_envelopes(
    net: pp.pandapowerNet, *, rule: Rule = "proportional", uncertainty: Uncertainty = None, enforce_sn_mva: bool = False
) -> pd.DataFrame:
    """A range of P for each controllable unit, such that any combination within the ranges is proved feasible.

    The ranges grow from no active power, or from the nearest feasible point if that breaks a limit. Each unit's Q
    stays at its present set-point (within its limits), or follows P if it has a `cos_phi_fixed`.

    Args:
        net: It is not changed.
        rule: "proportional" gives each unit the same share of its own range, and "equal" the same power. Both go on
            for the units whose part of the net still has room. "max_total" seeks the largest sum of the ranges.
        uncertainty: As for `runopp`.
        enforce_sn_mva: Keep each unit within its `sn_mva`.

    Returns:
        By (et, element), in each element's own sign: `min_p_mw` and `max_p_mw`; `q_mvar`, NaN where it follows P; and
        `min_limit` and `max_limit`, which name what ends the range on each side.
    """
    check_choice("rule", rule, RULES)
    reading = with_uncertainty(read(net, envelope_purpose(enforce_sn_mva)), uncertainty)
    notes = announce(net_findings(reading, "p" if rule != "proportional" else ""))
    table, findings = envelope_table(reading, rule, checked=True)
    table.attrs["notes"] = notes + announce(findings)
    return table


def envelope_purpose(enforce_sn_mva: bool) -> Purpose:
    return Purpose(costs=False, enforce_sn_mva=enforce_sn_mva, holding="always", fixed_voltages=True)


def envelope_table(reading: Reading, rule: str, checked: bool) -> tuple[pd.DataFrame, list[Finding]]:
    """If `checked`, the corners of most import and most export are cross-checked."""
    try:
        grower = Grower(idle_anchor(reading.formulation, reading.present))
    except NoFeasiblePoint as failure:
        lead = (
            "Envelopes hold each Q and each voltage set-point as they are, and with those no feasible P was found. "
            "If runopp has an answer, apply it first. At the nearest point found"
        )
        raise infeasible(reading, failure.nearest, lead) from None
    index, units, base = reading.source.layout.index, reading.problem.units, reading.problem.network.base_mva
    own = [f"{et} {element} {side}_p_mw" for side in ("min", "max") for et, element in index]
    endless = np.flatnonzero(np.isinf(grower.own_range if rule == "proportional" else grower.caps))
    if len(endless):
        text = "{} {}: it has no {}, which this rule needs to size its envelope. Set it."
        raise InvalidNetError(text.format(*own[k].split()) for k in endless)
    envelope = getattr(grower, rule)()
    ends = (reading.formulation.power_flow(corner.u) for _, corner in grower.test(envelope.widths).corners)
    corners = [corner for corner in ends if corner is not None]
    findings = [finding for corner in corners for finding in answer_findings(reading, corner.y)]
    findings += [finding for corner in corners if checked for finding in cross_check(reading, corner).findings]
    power, (down, up) = units.power(grower.origin.u), envelope.widths.reshape(2, -1)
    low, high = np.clip([power.real - down, power.real + up], units.lower[: len(units)], units.upper[: len(units)])
    names = [
        own[k]
        if row == OWN_LIMIT
        else "voltage stability"
        if row == NO_PROOF
        else limit_name(reading.problem.limits, row)
        for k, row in enumerate(envelope.ended_by)
    ]
    table = {
        "min_p_mw": low * base,
        "max_p_mw": high * base,
        "q_mvar": np.where(np.isnan(units.tan_phi), power.imag * base, np.nan),
        "min_limit": names[: len(units)],
        "max_limit": names[len(units) :],
    }
    return pd.DataFrame(table, index), findings
