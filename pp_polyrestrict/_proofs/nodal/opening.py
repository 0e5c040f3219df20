"""Prove that the equations with controllers have a solution, from an expansion of smooth ones.

Each departure becomes one more entry of t, which opens the controller's loop. If the arguments over that larger box
call for no departure outside it, Brouwer's theorem closes the loops again. The inequalities (K3) and (K4) are in
docs/method-kinks.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Indices, Reals, Sparse, absolute
from ..._model.curve import Interval
from .box import PowerBox
from .expansion import Expansion, expand
from .functions import Phasors
from .kinks import Kinks
from .response import Response, response_of

# These only steer the search for a box, which is then tested as it stands.
_LINE_ROUNDS = 2
_EXPANSIONS = 5  # the first has no departures. The second passes, unless they add much to the error
_LINEAR_ROUNDS = 300  # a loop gain of 3 takes about 15
_ERROR_GROWTH = 1.5  # what the departures may add to the error of an argument
_INFLATION = 1.01
_SPARE = 1e-12  # on an argument, for the rounding of another power flow


class Arguments(NamedTuple):
    """Each kink's argument is Re(on_phasors M) + on_t t + constant, plus a part within `bend`.

    M are the response's phasors, and t the entries of the box without the departures. Its own departure adds
    `Kinks.own_gain` times itself.
    """

    on_phasors: Sparse
    on_t: Sparse
    constant: Reals
    bend: Interval


class LinearArguments(NamedTuple):
    """Each argument is constant + on_t t + on_departures departures, plus a part within `error`."""

    constant: Reals
    on_t: Reals
    on_departures: Reals
    error: Interval


@dataclass(frozen=True, eq=False)
class Opening:
    """An expansion of the box that `kinks.opened` gives for these ranges of the departures."""

    kinks: Kinks
    departures: Interval
    expansion: Expansion

    @cached_property
    def arguments(self) -> Arguments:
        """(K3) A modulus exceeds its tangent by little more than half the square of the move across it."""
        kinks = self.kinks
        response = self.expansion.response
        voltage, _ = _places(kinks, response)
        tangents = kinks.tangents(response.anchor)
        on_phasors = kinks.on_phasors(tangents, response.jacobian.circuit.readout.shape[0])[:, response.entries]

        travel = response.first_order.travel
        error = self.expansion.phasor_error[voltage]
        bend = tangents.on_square * (travel.modulus[voltage] + error) ** 2
        least_along = np.abs(response.middle[voltage]) - travel.along[voltage] - error
        by_turn = (travel.across[voltage] + error) ** 2 / (2 * np.maximum(least_along, _SPARE))
        bend = np.where(kinks.is_element & (least_along > _SPARE), np.minimum(bend, by_turn), bend)
        return Arguments(
            on_phasors=on_phasors,
            on_t=kinks.by_targets @ kinks.box.directions.moves,
            constant=kinks.arguments_at(response.anchor) - (on_phasors @ response.middle).real,
            bend=Interval(np.minimum(bend, 0.0), np.maximum(bend, 0.0)),
        )

    @cached_property
    def linear(self) -> LinearArguments:
        """The arguments to first order, with the error of (E3)."""
        arguments = self.arguments
        response = self.expansion.response
        which = np.unique(arguments.on_phasors.indices)
        phasors = Phasors.of(self.expansion, which)
        on_phasors = arguments.on_phasors[:, which]
        on_t = (on_phasors @ phasors.first_order[:, : arguments.on_t.shape[1]]).real + arguments.on_t.toarray()
        by_departures = (on_phasors @ phasors.adjoint.applied(response.forcing_of(self.kinks.directions))).real
        at_middle = (on_phasors @ phasors.middle).real + arguments.constant
        error = absolute(arguments.on_phasors) @ self.expansion.phasor_error
        return LinearArguments(
            constant=at_middle - by_departures @ self.departures.middle,
            on_t=on_t,
            on_departures=by_departures + np.diag(self.kinks.own_gain),
            error=Interval(arguments.bend.low - error, arguments.bend.high + error),
        )

    @cached_property
    def _travel(self) -> Reals:
        return np.abs(self.linear.on_t).sum(axis=1)

    def argument_range(self, departures: Interval) -> Interval:
        """It holds for departures within the opening's own ranges, and is a guess for others."""
        linear = self.linear
        low, high = departures.image(linear.on_departures).widened(self._travel)
        return Interval(linear.constant + low + linear.error.low, linear.constant + high + linear.error.high)

    @property
    def closes(self) -> bool:
        """(K4) Whether the departures that the arguments call for lie within their ranges."""
        return self.departures.holds(self.kinks.graphs(self.argument_range(self.departures)).range)

    def wider_departures(self) -> Interval | None:
        """Ranges that would pass (K4) if the arguments kept their first order, and their error grew somewhat."""
        growth = (_ERROR_GROWTH - 1) * 2 * self.linear.error.radius + _SPARE
        departures = Interval(*np.zeros((2, len(self.kinks))))
        for _ in range(_LINEAR_ROUNDS):
            arguments = self.argument_range(departures).widened(growth)
            if departures.holds(self.kinks.graphs(arguments).range):
                return departures
            wider = self.kinks.graphs(arguments.widened((_INFLATION - 1) * arguments.radius)).range
            departures = Interval(np.minimum(departures.low, wider.low), np.maximum(departures.high, wider.high))
        return None


def open_kinks(true: Response) -> Opening | None:
    """An opening that passes (K4), for a response of the equations with controllers. None if none is found."""
    kinks = Kinks.tangent(true.box, true.anchor, true.jacobian.stiffness)
    entries = np.union1d(true.entries, np.append(kinks.voltage, kinks.actuator))
    response = Response(kinks.smooth, true.anchor, entries)
    for _ in range(_LINE_ROUNDS):
        suited = _suited(kinks, response)
        if suited is None:
            break
        other = Response(suited.smooth, true.anchor, entries)
        if other.jacobian.is_singular:
            break
        kinks = replace(suited, stiffness=other.jacobian.stiffness)
        response = other

    opening = _close(kinks, response)
    if opening is not None or not kinks.curve_slope.any():
        return opening
    # From a flat line, a departure is at most the height of its curve, however far the voltage goes.
    flat = replace(kinks, curve_slope=0 * kinks.curve_slope)
    response = Response(flat.smooth, true.anchor, entries)
    return None if response.jacobian.is_singular else _close(flat, response)


def _close(kinks: Kinks, response: Response) -> Opening | None:
    """Widen the departures until they pass (K4). The response is that of the smooth box."""
    departures = Interval(*np.zeros((2, len(kinks))))
    for _ in range(_EXPANSIONS):
        expansion = expand(response)
        if expansion is None:
            return None
        opening = Opening(kinks, departures, expansion)
        if opening.closes:
            return opening
        wider = opening.wider_departures()
        wider_response = None if wider is None else _moved(response, kinks.opened(wider))
        if wider is None or wider_response is None:
            return None
        departures = wider
        response = wider_response
    return None


def _moved(response: Response, box: PowerBox) -> Response | None:
    return response_of(box, response.entries, response.anchor, response.jacobian)


def _suited(kinks: Kinks, response: Response) -> Kinks | None:
    """Smooth equations from which the box departs less, or None if these serve.

    A line becomes the secant over its voltage's range. An actuator that would have to go further than it can is fixed.
    """
    voltage, actuator = _places(kinks, response)
    travel = response.first_order.travel.along
    slope = kinks.curve_slope.copy()
    for droops, own in kinks.groups:
        vm = np.abs(response.middle[voltage[own]])
        radius = travel[voltage[own]] + response.first_order.travel.across[voltage[own]] ** 2 + _SPARE
        slopes = droops.curve.slope_range(vm - radius, vm + radius)
        secant = (droops.curve(vm + radius) - droops.curve(vm - radius)) / (2 * radius)
        slope[own] = secant.clip(slopes.low, slopes.high)

    actuators = kinks.box.middle.actuators
    is_fixed = kinks.is_fixed.copy()
    is_fixed[kinks.limited] |= 2 * travel[actuator] > (actuators.most - actuators.least)[kinks.limited]
    if np.array_equal(slope, kinks.curve_slope) and np.array_equal(is_fixed, kinks.is_fixed):
        return None
    return replace(kinks, curve_slope=slope, is_fixed=is_fixed)


def _places(kinks: Kinks, response: Response) -> tuple[Indices, Indices]:
    """The place among the response's entries of each kink's voltage, and of each actuator that has an end."""
    return response.entries.searchsorted(kinks.voltage), response.entries.searchsorted(kinks.actuator)
