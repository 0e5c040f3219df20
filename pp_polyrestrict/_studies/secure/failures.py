"""The errors of a working set, which name the case and the outage."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ..._adapter import entry_labels, setpoint_table
from ..._equations.interface import Point
from ..._errors import InfeasibleError, InvalidNetError, PolyrestrictError, ProfileError
from ..._model.limits import TOLERANCE
from ..._model.problem import Unbounded
from ..._model.sharing import NoCommonCurve, NoCommonRange, SharingError
from ..._proofs import Certificate, has_solution, proved_excess
from ..._search.start import NoFeasiblePoint
from ..pipeline.failures import explained, infeasible, no_dispatch_lead
from .members import Members

_NO_COMMON_RANGE = (
    "{et} {element}: one {column} has to serve every situation, but it must be at least {least:g} {where_least}, and "
    "at most {most:g} {where_most}. Give it limits that overlap in all, or do not make it controllable."
)
_NO_COMMON_POWER_FACTOR = (
    "{et} {element}: one {column} has to serve every situation, but its power factor {where_first} is not that "
    "{where_second}. Give it one cos_phi_fixed."
)
_NO_COMMON_CURVE = (
    "{et} {element}: one {column} has to serve every situation, but enforce_q_lims clips its curve {where_first} "
    "otherwise than {where_second}. Give it the same Q limits in all."
)


def check_sharing(members: Members) -> None:
    """Raise an error if the members leave a set-point no common value."""
    try:
        _ = members.problem
    except SharingError as conflict:
        raise _conflict_error(members, conflict) from None


def _conflict_error(members: Members, conflict: SharingError) -> PolyrestrictError:
    [(et, element, column)] = entry_labels(members.first, np.array([conflict.entry]))
    first, second = (_where(members, member) for member in conflict.cases)
    if isinstance(conflict, NoCommonRange):
        of_lower, of_upper = (members.readings[member].problem for member in conflict.cases)
        ends = np.array([of_lower.units.lower[conflict.entry], of_upper.units.upper[conflict.entry]])
        is_voltage = of_lower.units.layout.is_voltage(np.array(conflict.entry))
        least, most = np.sqrt(ends) if is_voltage else ends * of_lower.network.base_mva
        details = {"least": least, "most": most, "where_least": first, "where_most": second}
        fault = _NO_COMMON_RANGE.format(et=et, element=element, column=column, **details)
    else:
        text = _NO_COMMON_CURVE if isinstance(conflict, NoCommonCurve) else _NO_COMMON_POWER_FACTOR
        fault = text.format(et=et, element=element, column=column, where_first=first, where_second=second)
    cases = members.situations.case_of(np.array(members.numbers)[list(conflict.cases)])
    return InvalidNetError([fault]) if cases[0] == cases[1] else ProfileError([fault])


def _where(members: Members, member: int) -> str:
    return members.situations.name(members.numbers[member]) or "in the net as it stands"


@contextlib.contextmanager
def explained_for(members: Members) -> Iterator[None]:
    """A search on the members' stack within this block fails with one of the package's own errors."""
    with explained(members.first):
        try:
            yield
        except NoFeasiblePoint as failure:
            lead = no_dispatch_lead(members.first, members.stack, failure)
            raise infeasible_in(members, failure.nearest, lead.text, lead.certificates) from None
        except Unbounded as ray:
            raise Unbounded(members.setpoints_of_first(ray.direction)) from None


def infeasible_in(
    members: Members, point: Point | None, lead: str, certificates: Sequence[Certificate] = ()
) -> InfeasibleError:
    """The error speaks of the member that is worst at a point of the whole, and lists the broken limits of all."""
    if point is None:
        return infeasible(members.readings[_collapsing(members)], None, lead, certificates=certificates)
    points = [members.point_of(member, point) for member in range(len(members))]
    worst = int(np.argmax([_worst_excess(own) for own in points]))
    error = infeasible(members.readings[worst], points[worst], lead, certificates=certificates)
    if len(members) > 1:
        excess = np.concatenate([proved_excess(own) if has_solution(own) else own.values for own in points])
        error.violations = members.limit_table(np.flatnonzero(excess > TOLERANCE), excess, y=point.y)
        error.setpoints = setpoint_table(members.first, points[0].y)
    return error


def _worst_excess(point: Point) -> float:
    return float(proved_excess(point).max(initial=-np.inf)) if has_solution(point) else np.inf


def _collapsing(members: Members) -> int:
    """The first member that has no power flow with its units idle, or else the last that was added."""
    for member, reading in enumerate(members.readings[:-1]):
        if reading.formulation.power_flow(reading.problem.units.idle(reading.present)) is None:
            return member
    return len(members) - 1
