"""The capacities of the net as it stands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._adapter import answer_findings
from ..._equations.interface import Point
from ..._model.limits import TOLERANCE
from ..._model.rules import Rules
from ..._model.stack import stack
from ..._proofs import Certificate, Connection, proved_excess
from ..._search.hosting.capacities import Capacity, find_capacities
from .brief import Brief
from .broken import BrokenLimits
from .checks import cross_check
from .endings import Ending, Survey, ending_name
from .present import Present, present_state


class _Sample(NamedTuple):
    """A capacity, and how far it moves the voltage at its own node."""

    site: int
    capacity: Capacity
    voltage_change: float


def survey_snapshot(brief: Brief) -> Survey:
    """Find the capacity of each site, note what its power flow shows, and cross-check the most telling one."""
    study = brief.study
    reading = brief.situations.reading(0)
    present = present_state(reading, brief.rules)
    if brief.rules.allowance:
        _note_broken_limits(brief, present.point.under(reading.problem))
    base = _with_voltage_change(brief, present)
    cases = stack([base.problem])
    nothing_connected = Connection(base, np.zeros(len(base.problem.network.port_bus), complex), 0.0)
    certificates: list[Certificate] = [study.certify(cases, nothing_connected)]

    nodes = brief.nodes_in(reading)
    capacities = find_capacities(cases, base, brief.demands_in(reading), study.budget())
    endings = []
    telling = None
    with study.progress(len(nodes), "bus") as bar:
        for site, (node, capacity) in enumerate(zip(nodes.tolist(), capacities, strict=True)):
            endings.append(Ending(capacity.power, ending_name(base.problem.limits, capacity.ended_by)))
            study.note(answer_findings(reading, capacity.point.y, energy=False))
            # Near a collapse pp.runpp may not converge, so only a capacity that a limit ends can be cross-checked.
            voltage_change = abs(capacity.point.V[node] - base.V[node])
            if capacity.ended_by >= 0 and (telling is None or voltage_change > telling.voltage_change):
                telling = _Sample(site, capacity, voltage_change)
            bar.update()

    if telling is None:
        study.cross_check(reading, present.point, eased=present.eased)
    else:
        cross_check(brief, present, telling.site, telling.capacity.power, telling.capacity.point)
        certificates.append(telling.capacity.certificate)
    return Survey(endings, certificates)


def _with_voltage_change(brief: Brief, present: Present) -> Point:
    """The point without the connection, with the rows on the voltage change after its own limits."""
    point = present.point
    rule = Rules(max_voltage_change_pu=brief.rules.max_voltage_change_pu)
    if rule.are_plain:
        return point
    limits = rule.limits_at(brief.rows_in(present.reading, point.problem), point.y)
    return point.under(replace(point.problem, limits=limits))


def _note_broken_limits(brief: Brief, point: Point) -> None:
    limits = point.problem.limits
    excess = proved_excess(point)
    broken = BrokenLimits()
    broken.add(limits, np.flatnonzero(excess > TOLERANCE), excess / limits.divisor(point.y), "")
    brief.study.note(broken.findings())
