"""Hold a connection against pandapower's power flow."""

import numpy as np

from ..._adapter import AGREEMENT_PU, Checked, NewCurve
from ..._equations.interface import Point
from ..._errors import CrossCheckError
from ..._model.plant import connected
from ..._model.stack import stack
from ..._proofs import Certificate, Connection
from .brief import Brief
from .present import Present, present_state

_CHANGE_TOLERANCE_PU = 2 * AGREEMENT_PU  # a change is the difference of two power flows
_NO_POWER_FLOW = (
    "The cross-check failed, so there is no result. With the connection at bus {site}, no power flow was found "
    "{where}. Please report this net."
)
_CHANGES_TOO_MUCH = (
    "The cross-check failed, so there is no result. In pandapower's results, the connection at bus {site} moves the "
    "voltage of bus {bus} by {change:.6g} pu, which is above max_voltage_change_pu. Please report this net."
)


def cross_check(brief: Brief, present: Present, site: int, power: float, point: Point, size: float = 0.0) -> None:
    """pandapower must find this point, within the limits and the rule on voltage change.

    A regulator may rest anywhere in its band, so the change is measured with its voltage in the middle.
    """
    study = brief.study
    bus = brief.sites[site]
    curve = NewCurve(study.options["q_model"], size) if brief.curve and power else None
    most_pu = study.options["max_voltage_change_pu"]
    keywords = {"eased": present.eased, "taps": "nearest" if most_pu is None else "middle"}
    checked = study.cross_check(present.reading, point, (bus, power * brief.demand), curve=curve, **keywords)
    if most_pu is not None:
        before = study.cross_check(present.reading, present.point, **keywords)
        _check_voltage_change(before, checked, bus, most_pu)


def cross_check_in(brief: Brief, situation: int, site: int, power: float, size: float) -> Certificate:
    """Solve one situation on its own with a plant of this size and power at a site, and cross-check it."""
    reading = brief.situations.reading(situation)
    present = present_state(reading, brief.rules)
    demand = brief.demands_in(reading)[site].toarray().ravel()
    base = present.point
    point = base.formulation.under(connected(base.problem, demand, power, brief.curve, size)).power_flow(base.u, base)
    if point is None:
        where = brief.situations.name(situation) or "in the net as it stands"
        raise CrossCheckError(_NO_POWER_FLOW.format(site=brief.sites[site], where=where))
    cross_check(brief, present, site, power, point, size)
    return brief.study.certify(stack([base.problem]), Connection(point, demand, power, brief.curve, size))


def cross_check_present(brief: Brief, situation: int) -> None:
    """Cross-check one situation with nothing connected."""
    reading = brief.situations.reading(situation)
    present = present_state(reading, brief.rules)
    brief.study.cross_check(reading, present.point, eased=present.eased)


def _check_voltage_change(before: Checked, after: Checked, site: int, most_pu: float) -> None:
    difference = (after.voltages() - before.voltages()).filter(like="runpp_vm")
    change = difference.abs().max(axis=1).fillna(0.0)
    if change.max() > most_pu + _CHANGE_TOLERANCE_PU:
        bus = change.index[np.argmax(change)]
        raise CrossCheckError(_CHANGES_TOO_MUCH.format(site=site, bus=bus, change=change.max()))
