"""Turn what stops the search into an error that an engineer can act on.

Three things are kept apart: no power flow was found; one was found but has no proof; one is proved, and breaks a limit.
Whether any other set-points would do is a fourth, and only a certificate settles that.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._adapter import (
    Reading,
    describe,
    entry_labels,
    has_positions,
    has_taps,
    labelled,
    limit_of,
    limit_table,
    setpoint_table,
    situation_name,
)
from ..._equations.interface import Point
from ..._errors import InfeasibleError, InvalidNetError
from ..._model.arrays import Reals, sum_at
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem, Unbounded
from ..._model.stack import Stack, stack
from ..._proofs import Certificate, Claim, NotProved, certify, has_solution, proved_excess
from ..._search.start import NoFeasiblePoint

_NO_PROOF = (
    "the power flow was solved, but that solution could not be proved. Look for a branch with almost no impedance, "
    "and for loads near the most that the net can carry."
)
_PART_OF_A_RAY = 1e-3  # of its largest entry. Smaller ones are the solver's error


class Lead(NamedTuple):
    """How an InfeasibleError begins, and the certificates that rule out every dispatch, if there are any."""

    text: str
    certificates: Sequence[Certificate] = ()


@contextlib.contextmanager
def explained(reading: Reading) -> Iterator[None]:
    """A search within this block fails with one of the package's own errors."""
    try:
        yield
    except NoFeasiblePoint as failure:
        lead = no_dispatch_lead(reading, reading.problem, failure)
        raise infeasible(reading, failure.nearest, lead.text, certificates=lead.certificates) from None
    except Unbounded as ray:
        raise _unbounded(reading, ray.direction) from None


def certificate_if_proved(cases: Problem | Stack, claim: Claim | None) -> Certificate | None:
    """A claim of infeasibility that the gate refuses is no error. It is just not made."""
    if claim is None:
        return None
    try:
        return certify(cases if isinstance(cases, Stack) else stack([cases]), claim)
    except NotProved:
        return None


def no_dispatch_lead(reading: Reading, cases: Problem | Stack, failure: NoFeasiblePoint) -> Lead:
    """What can be said of a search on these cases that has failed. The reading is that of the first."""
    if has_positions(reading.columns.net):  # others might fit, so nothing is proved
        kept = "switches" if not has_taps(reading.columns.net) else "taps and shunts"
        return Lead(f"No dispatch within the limits was found with the {kept} kept where they are. At best")

    certificate = certificate_if_proved(cases, failure.claim)
    has_choice = len((cases.problem if isinstance(cases, Stack) else cases).units.free) > 0
    if certificate is None:
        if has_choice:
            return Lead("No dispatch within the limits was found, though one may exist. At the nearest point found")
        return Lead("Nothing in the net is controllable, and no power flow was proved within its limits. As it stands")

    if has_choice:
        text = "No dispatch exists within the limits: even the convex relaxation is infeasible. At best"
    else:
        text = "Nothing in the net is controllable, so no dispatch exists within its limits. As it stands"
    return Lead(text, [certificate])


def infeasible(
    reading: Reading,
    point: Point | None,
    lead: str,
    *,
    u: Reals | None = None,
    certificates: Sequence[Certificate] = (),
) -> InfeasibleError:
    """The error says what is wrong at a point, or with no point, at the set-points u.

    `lead` begins its first sentence, and the reading's case and outage follow it. `certificates` are those that
    together rule out every dispatch.
    """
    if situation := situation_name(reading.labels):
        lead += f", {situation}"
    if point is None and u is not None:
        point = reading.formulation.power_flow(u)  # the caller may have dropped a solution for want of a proof
    if point is None:
        u = reading.problem.units.idle(reading.present) if u is None else u
        y = reading.problem.quantities.unsolved(u)
        broken = limit_table(reading.problem.limits, np.zeros(0, int), np.zeros(len(reading.problem.limits)))
        text = (
            f", no power flow solution was found: the voltage collapses, with the greatest strain at bus "
            f"{_weakest_bus(reading, u)}. Check the size and the units of the powers and impedances on the way to it."
        )
    else:
        y = point.y
        excess = proved_excess(point) if has_solution(point) else point.values
        broken = limit_table(reading.problem.limits, np.flatnonzero(excess > TOLERANCE), excess, y=y)
        text = _what_is_wrong(reading, point, broken)
    violations = labelled(broken, reading.labels)
    return InfeasibleError(lead + text, setpoint_table(reading, y), violations, proved=len(certificates) > 0)


class Ranges(NamedTuple):
    name: str
    cure: str  # for when they are too wide


def uncertain_ranges(problem: Problem) -> Ranges | None:
    """What an error calls the ranges for which a problem's limits must hold, if it has any."""
    uncertain = problem.uncertain
    if uncertain is None:
        return None
    if not problem.network.regulators:
        return Ranges("the uncertain powers", "Narrow `uncertainty`.")
    if uncertain.radius.any() or problem.voltage_spread[problem.units.layout.held].any():
        return Ranges("the uncertain powers and the regulators' bands", "Narrow `uncertainty`, or the bands.")
    return Ranges("the voltages in the regulators' bands", "Narrow the bands.")


def _what_is_wrong(reading: Reading, point: Point, broken: pd.DataFrame) -> str:
    """This goes on from the lead, for a point whose power flow is solved."""
    ranges = uncertain_ranges(point.problem)
    if not has_solution(point):
        cause = (
            f"a power flow could not be proved to exist for all {ranges.name}. {ranges.cure}" if ranges else _NO_PROOF
        )
        return f", {cause}" + (f" Besides, {_broken_limits(reading, broken)}" if len(broken) else "")
    if not len(broken):
        return ", the net's own limits hold, but not a condition that ties the set-points together."
    worst_case = f", in the worst case of {ranges.name}" if ranges else ""
    return f"{worst_case}, {_broken_limits(reading, broken)}"


def _broken_limits(reading: Reading, broken: pd.DataFrame) -> str:
    cure = limit_of(broken.column.iloc[0]).cure
    assumed = " The voltage limits are assumed ones, as the net has none." if reading.voltage.assumed else ""
    return f"{describe(broken)} {cure}{assumed}"


def _weakest_bus(reading: Reading, u: Reals) -> int:
    """That is the bus with the largest sum of |z| |S| on its path from the slack."""
    problem = reading.problem
    network = problem.network
    demand = problem.demand
    by_port = demand.power + demand.current + demand.impedance + problem.units.demand @ u
    by_node = sum_at(network.port_bus, by_port, len(network)) + network.shunt[: len(network)].conj()
    drop = network.tree.above(network.feeding_impedance * np.abs(network.tree.below(by_node)))
    node = reading.source.grid.bus_node
    by_bus = np.where(node >= 0, drop[node], -np.inf)
    return int(reading.columns.index("bus")[by_bus.argmax()])


def _unbounded(reading: Reading, direction: Reals) -> InvalidNetError:
    units = reading.problem.units
    entries = np.flatnonzero(np.abs(direction) > _PART_OF_A_RAY * np.abs(direction).max(initial=0.0))
    if not len(entries):
        entries = np.flatnonzero(np.isinf(units.upper - units.lower))
    rising = np.where(direction == 0, np.isinf(units.upper), direction > 0)
    return InvalidNetError(
        f"{et} {element}: the cost is unbounded, as nothing limits its {column}. Set {'max' if up else 'min'}_{column}."
        for (et, element, column), up in zip(entry_labels(reading, entries), rising[entries], strict=True)
    )
