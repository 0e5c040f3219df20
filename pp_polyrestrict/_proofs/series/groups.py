"""How far a connection moves each limit row from a case's own solution, for a whole group of like cases at once.

The move is worked out once, at the group's centre. It differs in any one case only by a product of two small things:
the move itself, and that case's distance from the centre.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..._equations.series.equations import SeriesEquations
from ..._equations.series.forcing import ROUGH, Injections, forcing_at, solve_forcing
from ..._equations.series.response import Response
from ..._model.arrays import Array, Complexes, Indices, Mask, Reals
from .contraction import Surroundings, forcing_radius, surroundings, total_power
from .discs import square_radius
from .rows import easing_radius, ratio_rows, worst_rows


class Disc(NamedTuple):
    """Complex values that lie within `radius` of `centre`, in a row for each group."""

    centre: Complexes
    radius: Reals

    @staticmethod
    def exact(values: Complexes) -> "Disc":
        return Disc(values, np.zeros(values.shape))

    @property
    def largest(self) -> Reals:
        """The largest modulus."""
        return np.abs(self.centre) + self.radius

    def merge(self, count: int) -> "Disc":
        """(G1) One disc around each `count` consecutive ones."""
        centres = in_runs(self.centre, count)
        centre = centres.mean(axis=1)
        return Disc(centre, (np.abs(centres - centre[:, None]) + in_runs(self.radius, count)).max(axis=1))


@dataclass(frozen=True, eq=False)
class Groups:
    """What holds for every case of each group, and for a solution of it with nothing connected."""

    power: Disc
    current: Disc | None
    impedance: Disc | None
    state: Disc
    phasors: Disc
    excess: Reals  # the highest of each limit row
    easing: Reals | None  # the largest of each row. It is kept only where there are rows on a ratio

    def __len__(self) -> int:
        return len(self.excess)

    def merge(self, count: int) -> "Groups":
        """One group for each `count` consecutive ones."""

        def merged(part: Any) -> Any:
            return part.merge(count) if isinstance(part, Disc) else in_runs(part, count).max(axis=1)

        return self._map(merged)

    def take(self, rows: Indices) -> "Groups":
        def taken(part: Any) -> Any:
            return Disc(part.centre[rows], part.radius[rows]) if isinstance(part, Disc) else part[rows]

        return self._map(taken)

    @staticmethod
    def join(groups: Sequence["Groups"]) -> "Groups":
        def joined(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], Disc):
                return Disc(np.vstack([part.centre for part in parts]), np.vstack([part.radius for part in parts]))
            return None if parts[0] is None else np.vstack(parts)

        return Groups(*map(joined, zip(*(own._parts() for own in groups), strict=True)))

    def _map(self, function: Callable[[Any], Any]) -> "Groups":
        parts: list[Any] = [None if part is None else function(part) for part in self._parts()]
        return Groups(*parts)

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


def in_runs(values: Array, count: int) -> Array:
    """The rows in runs of `count`, along a new second axis. The last row is repeated to fill the last run."""
    missing = -len(values) % count
    if missing:
        values = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
    return values.reshape(len(values) // count, count, *values.shape[1:])


class Move(NamedTuple):
    """A change in the forcing, and the h within which each case of the group has one that leads to a solution."""

    forcing: Complexes
    radius: Reals


def worst_with(equations: SeriesEquations, groups: Groups, fed: Disc) -> Reals:
    """The worst row of `excess_with` in each group, or inf where no solution is proved."""
    return worst_rows(*excess_with(equations, groups, fed))


def excess_with(equations: SeriesEquations, groups: Groups, fed: Disc) -> tuple[Reals, Mask]:
    """A bound on each row in every case of each group, with any power in `fed` fed in as well.

    The result is rows by groups, and whether each case of each group is proved to have a solution.
    """
    response = equations.response
    assert response is not None
    limits = equations.problem.limits
    with np.errstate(all="ignore"):  # a group that fails turns to NaN
        move = prove_move(response, groups, fed, propose_move(response, groups, fed))
        change, radius = measured_change(response, groups.phasors, move)
        y_change = equations.quantities(change)
        y_radius = equations.quantities(radius)
        # (G5) The case's own row, and the most that the connection adds.
        excess = groups.excess.T + limits.C @ y_change + limits.abs_C @ y_radius
        if groups.easing is not None:
            excess[ratio_rows(limits)] += easing_radius(limits, groups.easing.T, np.abs(y_change) + y_radius)
    return excess, np.asarray(np.isfinite(move.radius).all(axis=1))


def propose_move(response: Response, groups: Groups, fed: Disc) -> Complexes:
    """The change in the forcing that the connection makes at each group's centre. Nothing about it is trusted."""
    without, connected = _central_injections(response, groups, fed)
    forcing = forcing_at(response, without, groups.state.centre)
    offset = groups.state.centre - response.state.times(forcing)
    return solve_forcing(response, connected, ROUGH, forcing, offset) - forcing


def prove_move(response: Response, groups: Groups, fed: Disc, forcing: Complexes) -> Move:
    """(G3) The radius from (S3), for the residual at the centre plus its variation over the group."""
    without, connected = _central_injections(response, groups, fed)
    state = groups.state
    change = response.state.times(forcing)
    moved = state.centre + change
    at_centre = forcing_at(response, connected, moved) - forcing_at(response, without, state.centre)
    residual = np.abs(at_centre - forcing) + variation(response, groups, fed, change)
    return Move(forcing, forcing_radius(response, moved_surroundings(response, groups, fed, change), residual))


def moved_surroundings(response: Response, groups: Groups, fed: Disc, change: Complexes) -> Surroundings:
    """Those that hold every case of each group, with the connection and this change in the state."""
    state = groups.state
    return surroundings(
        response,
        state.centre + change,
        groups.power.centre + fed.centre,
        voltage_spread=response.voltages(state.radius),
        power_spread=total_power(response, groups.power.radius + fed.radius, state.radius),
        current=None if groups.current is None else groups.current.largest,
        impedance=None if groups.impedance is None else groups.impedance.largest,
    )


def variation(response: Response, groups: Groups, fed: Disc, change: Complexes) -> Reals:
    """(G2) How far the change in the forcing, for this change in the state, can differ from that at the centre."""
    state = groups.state
    w = response.voltages(state.centre)
    spread = response.voltages(state.radius)
    distance = np.abs(response.voltages(change))
    vm = np.abs(w)
    moved_vm = np.abs(w + response.voltages(change))
    least = np.where(vm > spread, vm - spread, np.nan)
    moved_least = np.where(moved_vm > spread, moved_vm - spread, np.nan)

    power = np.abs(total_power(response, groups.power.centre, state.centre))
    power_spread = total_power(response, groups.power.radius, state.radius)
    at_ports = distance * ((power + power_spread) / (least * moved_least) - power / (vm * moved_vm))
    added = np.abs(total_power(response, fed.centre, change))
    at_ports += (added + fed.radius) / moved_least - added / moved_vm
    if groups.current is not None:
        both_currents = groups.current.largest + np.abs(groups.current.centre)
        at_ports += both_currents * distance / np.sqrt(least * moved_least)
    if groups.impedance is not None:
        at_ports += groups.impedance.radius * distance

    at_held = 2 * (spread * distance)[:, : response.held]
    at_held[:, : response.slacks] = 0.0
    return np.hstack([at_ports, at_held])


def measured_change(response: Response, phasors: Disc, move: Move) -> tuple[Reals, Reals]:
    """(G4) The change in the response's entries of y at the centre, and how far that in any case can lie from it."""
    change = response.phasors.times(move.forcing)
    radius = move.radius @ response.phasors.modulus
    moved = phasors.centre + change
    of_square = phasors.radius * np.abs(change) + (np.abs(moved) + phasors.radius) * radius
    along = np.where(response.is_squared, of_square, radius)
    return response.measured(moved) - response.measured(phasors.centre), square_radius(response, along, radius)


def _central_injections(response: Response, groups: Groups, fed: Disc) -> tuple[Injections, Injections]:
    """Those without the connection, and with it. The held voltages' own terms cancel in a change, and are left out."""
    without = Injections(
        groups.power.centre,
        None if groups.current is None else groups.current.centre,
        None if groups.impedance is None else groups.impedance.centre,
        np.zeros((len(groups), response.held)),
    )
    return without, replace(without, power=without.power + fed.centre)
