"""The point that envelopes grow from, and how far each unit could go from there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Formulation, Point
from ..._model.arrays import Mask, Reals
from ..._model.units import Units
from ..._proofs import is_feasible
from ..optimise import nearest_feasible
from ..start import restore_point

# An origin on a limit would leave no slack for the proof of a wide box, whose bounds lie a little above the truth.
_CLEARANCE = 2e-3
# So many times a bus's `capacity` would move its voltage by 2 pu, which no power flow survives.
_BEYOND_COLLAPSE = 10


@dataclass(frozen=True, eq=False)
class Origin:
    """A feasible point, and the units with nothing left to choose but their P."""

    point: Point
    units: Units

    @cached_property
    def own_widths(self) -> Reals:
        """The widths that the units' own limits allow."""
        units = self.units
        down = (self.point.u - units.lower)[units.layout.p]
        up = (units.upper - self.point.u)[units.layout.p]
        return np.maximum(np.concatenate([down, up]), 0.0)

    @cached_property
    def caps(self) -> Reals:
        """The own widths, but no more than could ever have a power flow."""
        capacity = self.point.problem.network.capacity[self.units.node]
        return np.minimum(self.own_widths, np.tile(_BEYOND_COLLAPSE * capacity, 2))

    @cached_property
    def towards_idle(self) -> Mask:
        """The widths that lead back towards no power, for the units that have to run at the origin."""
        u = self.point.u
        running = (u - self.units.idle(u))[self.units.layout.p]
        return np.concatenate([running > 0, running < 0])


def find_origin(formulation: Formulation, present: Reals) -> Origin:
    """The feasible point nearest to no active power, with each Q and each voltage as in `present`.

    Raises:
        NoFeasiblePoint: None was found.
    """
    problem = formulation.problem
    held = problem.units.project(present)
    units = _with_only_p_free(problem.units, held)
    idle = units.idle(held)
    point = nearest_feasible(formulation.under(replace(problem, units=units)), idle)
    if not np.array_equal(point.u, idle):
        point = _move_off_limits(point)
    return Origin(point.under(problem), units)


def _with_only_p_free(units: Units, held: Reals) -> Units:
    """The units with their Q and voltages fixed as in `held`. A rating then limits P alone, and a tied Q follows P."""
    layout = units.layout
    most_p = np.sqrt(np.maximum(units.rating**2 - held[layout.q] ** 2, 0.0))
    tied_q = layout.q[units.tied]

    def narrow(limits: Reals) -> Reals:
        narrowed = held.copy()
        narrowed[layout.p] = np.clip(limits[layout.p], -most_p, most_p)
        narrowed[tied_q] = limits[tied_q]
        return narrowed

    return replace(units, lower=narrow(units.lower), upper=narrow(units.upper), rating=np.full(len(units), np.inf))


def _move_off_limits(point: Point) -> Point:
    """A feasible point nearby that keeps `_CLEARANCE` from the limits as far as it can, or else the point itself."""
    problem = point.problem
    tighter = replace(problem.limits, bound=problem.limits.bound - _CLEARANCE)
    inside = restore_point(point.under(replace(problem, limits=tighter))).under(problem)
    return inside if is_feasible(inside) else point
