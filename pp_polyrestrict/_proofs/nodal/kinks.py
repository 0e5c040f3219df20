"""The controllers as smooth equations, and a *departure* from those for each kink.

A plant with a curve draws a straight line of its voltage, and its departure is the reactive power beyond that line. An
actuator keeps one mode, and its departure is added to what that mode asks. The equations with controllers hold exactly
if each departure is a given piecewise-linear function of its *argument*. The equations (K1) and (K2) are in
docs/method-kinks.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._equations.nodal.actuators import Mode
from ..._equations.nodal.equations import State, target_entries
from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse, sparse, stacked, sum_at
from ..._model.curve import Interval
from ..._model.law import Droops
from .batches import batches
from .box import Directions, PowerBox, row_sums

_ROUNDING = 1e-14  # of a departure from a curve, beside the terms that it is the difference of


class Multipliers(NamedTuple):
    """The weights that each of some functions puts on each kink."""

    on_departure: Reals
    on_argument: Reals
    on_size: Reals


class Graphs(NamedTuple):
    """The vertices of each departure, over a range of its argument and of its curve's size.

    Give or take its `error`, it is linear in the size, and linear in the argument between two vertices.
    """

    argument: Reals  # kinks by vertices, rising. Some appear more than once
    size: Reals  # kinks by 2: the least and the most
    departure: Reals  # kinks by 2 by vertices
    error: Reals  # of a curve with so many knots that a coarser one stands for it

    @property
    def range(self) -> Interval:
        return Interval(self.departure.min(axis=(1, 2)), self.departure.max(axis=(1, 2))).widened(self.error)

    def values(self, multipliers: Multipliers) -> Reals:
        """What the multipliers come to, by function, kink, size and vertex."""
        on_departure, on_argument, on_size = (part[:, :, None, None] for part in multipliers)
        return on_departure * self.departure + on_argument * self.argument[:, None] + on_size * self.size[:, :, None]

    def support(self, multipliers: Multipliers) -> Reals:
        """(K5) The most that they come to on all the graphs together. On each, that is at a vertex."""
        support = np.abs(multipliers.on_departure) @ self.error
        for batch in batches(len(support), self.departure.size):
            support[batch] += (
                self.values(Multipliers(*(part[batch] for part in multipliers))).max(axis=(2, 3)).sum(axis=1)
            )
        return support


class Tangents(NamedTuple):
    """(K3) For a voltage V + dV, an argument has the part Re(on_change dV) + on_square e, with e from 0 to |dV|^2."""

    on_change: Complexes
    on_square: Reals


@dataclass(frozen=True, eq=False)
class Kinks:
    """The kinks of a box: each element of the problem's droops, and then each actuator that has an end."""

    box: PowerBox  # with the true equations
    anchor: State  # the lines pass through its voltages
    curve_slope: Reals  # of each element's line, per unit of its size at the middle
    is_fixed: Mask  # by held voltage
    stiffness: Reals  # likewise. Any positive numbers are valid

    @staticmethod
    def tangent(box: PowerBox, anchor: State, stiffness: Reals) -> "Kinks":
        """The lines are the curves' tangents, and the actuators keep the mode that they have at the anchor."""
        slopes = [droops.curve.slope(np.abs(anchor.V[droops.port])) for droops in box.problem.droops]
        mode = box.middle.actuators.mode_at(anchor.actuators, box.middle.targets)
        return Kinks(box, anchor, np.concatenate([np.zeros(0), *slopes]), mode.is_fixed, stiffness)

    def __len__(self) -> int:
        return len(self.port) + len(self.limited)

    @cached_property
    def groups(self) -> list[tuple[Droops, slice]]:
        """The elements of each curve, and their places among the kinks."""
        ends = np.cumsum([len(droops) for droops in self.box.problem.droops])
        return [(own, slice(end - len(own), end)) for own, end in zip(self.box.problem.droops, ends, strict=True)]

    @cached_property
    def port(self) -> Indices:
        """Of each element."""
        return np.concatenate([np.zeros(0, int), *(droops.port for droops in self.box.problem.droops)])

    @cached_property
    def limited(self) -> Indices:
        """The held voltages whose actuator has an end."""
        return np.flatnonzero(self.box.middle.actuators.has_end)

    @cached_property
    def k(self) -> Reals:
        """The k of each of those actuators, whose argument is a - k (v - w)."""
        equations = self.box.middle
        return (equations.actuators.sign * self.stiffness / equations.targets)[self.limited]

    @cached_property
    def voltage(self) -> Indices:
        """The voltage that each kink follows. Its number is that of its node, and of its phasor."""
        return np.append(self.port, self.box.middle.circuit.target_node[self.limited])

    @cached_property
    def actuator(self) -> Indices:
        """The phasor of each actuator that has an end."""
        return self.box.problem.quantities.Q[0] + self.limited

    def _for_actuators(self, values: Reals) -> Reals:
        """These values by kink, with 0 for each element."""
        return np.append(np.zeros(len(self.port)), values)

    @cached_property
    def own_gain(self) -> Reals:
        """The slope of each argument by its own departure. Where an actuator holds its voltage, that is v - w."""
        return self._for_actuators(-self.k * ~self.is_fixed[self.limited])

    @cached_property
    def _on_error(self) -> Reals:
        """The slope of each argument by v - w, where that is not the departure."""
        return self._for_actuators(-self.k * self.is_fixed[self.limited])

    @cached_property
    def is_element(self) -> Mask:
        return np.arange(len(self)) < len(self.port)

    def arguments_at(self, state: State) -> Reals:
        """The arguments in a state, at the middle of the box and with no departures."""
        vm = np.abs(state.V[self.voltage])
        error = vm**2 - self._for_actuators(self.box.middle.targets[self.limited])
        return self.is_element * vm + self._for_actuators(state.actuators[self.limited]) + self._on_error * error

    @cached_property
    def at_anchor(self) -> Reals:
        return self.arguments_at(self.anchor)

    def tangents(self, state: State) -> Tangents:
        """(K3) A modulus m lies above its part along V, and below (|V|^2 + m^2) / 2 |V|."""
        V = state.V[self.voltage]
        on_square = self.is_element / (2 * np.abs(V)) + self._on_error
        return Tangents(2 * on_square * V.conj(), on_square)

    def on_phasors(self, tangents: Tangents, width: int) -> Sparse:
        """The slopes of the arguments by so many of the circuit's phasors. Their real parts count."""
        each = np.arange(len(self))
        terms = [(each, self.voltage, tangents.on_change), (each[~self.is_element], self.actuator, 1.0)]
        return sparse(terms, (len(self), width))

    @cached_property
    def by_targets(self) -> Sparse:
        """The slopes of the arguments by u."""
        entries = target_entries(self.box.problem)[self.limited]
        own = np.flatnonzero(~self.is_element)
        return sparse([(own, entries, -self._on_error[own])], (len(self), len(self.box.middle.u)))

    @cached_property
    def on_setpoints(self) -> Sparse:
        """The slopes of the sizes by u."""
        width = len(self.box.middle.u)
        rows = [droops.on_setpoints for droops in self.box.problem.droops]
        return stacked([*rows, sparse([], (len(self.limited), width))], width)

    @cached_property
    def size(self) -> Reals:
        """The size of each kink's curve at the middle of the box. An actuator has 0."""
        sizes = [droops.size_at(self.box.middle.u) for droops in self.box.problem.droops]
        return np.concatenate([*sizes, np.zeros(len(self.limited))])

    @cached_property
    def size_per_t(self) -> Sparse:
        return self.on_setpoints @ self.box.directions.moves

    @cached_property
    def _size_range(self) -> Reals:
        return self.size[:, None] + row_sums(self.size_per_t)[:, None] * np.array([-1.0, 1.0])

    @cached_property
    def _line_slope(self) -> Reals:
        return self.size[: len(self.port)] * self.curve_slope

    @cached_property
    def smooth(self) -> PowerBox:
        """The box on the smooth equations, with no departures."""
        true = self.box.middle
        problem = true.problem
        vm = np.abs(self.anchor.V)
        current = problem.demand.current + 1j * sum_at(self.port, self._line_slope, len(vm))
        drawn = true.drawn + problem.law.power(vm, true.u) - current * vm
        mode = Mode(self.is_fixed, np.where(self.is_fixed, true.actuators.clip(self.anchor.actuators), true.targets))
        directions = self.box.directions.linearised(problem, vm, ~self.is_fixed)
        return PowerBox(replace(true, drawn=drawn, mode=mode, current=current), directions)

    @cached_property
    def directions(self) -> Directions:
        """What a departure of 1 does to the smooth equations, for each kink."""
        own = self.box.directions
        elements = len(self.port)
        moves = sparse([], (own.moves.shape[0], len(self)))
        demand = sparse([(self.port, np.arange(elements), 1j)], (own.demand.shape[0], len(self)))
        held = sparse([(self.limited, np.arange(elements, len(self)), 1.0)], (own.held.shape[0], len(self)))
        return Directions(moves, demand, held)

    def opened(self, departures: Interval) -> PowerBox:
        """The smooth box, with one more entry of t for each departure that has a width."""
        smooth = self.smooth
        both = zip(vars(smooth.directions).values(), vars(self.directions).values(), strict=True)
        box = PowerBox(smooth.middle, Directions(*(sp.hstack(pair, format="csr") for pair in both)))
        ones = np.ones(smooth.directions.moves.shape[1])
        return box.part(np.append(0 * ones, departures.middle), np.append(ones, departures.radius))

    def graphs(self, arguments: Interval, sizes: Reals | None = None) -> Graphs:
        """The departures, for all arguments and sizes in these ranges. By default the sizes are those in the box."""
        sizes = self._size_range if sizes is None else sizes
        parts = [self._curve_graphs(droops, own, arguments, sizes[own]) for droops, own in self.groups]
        parts.append(self._actuator_graphs(arguments))
        vertices = np.arange(max(part.argument.shape[1] for part in parts))
        return Graphs(
            argument=np.concatenate([part.argument.take(vertices, axis=1, mode="clip") for part in parts]),
            size=sizes,
            departure=np.concatenate([part.departure.take(vertices, axis=2, mode="clip") for part in parts]),
            error=np.concatenate([part.error for part in parts]),
        )

    def _curve_graphs(self, droops: Droops, own: slice, arguments: Interval, size_range: Reals) -> Graphs:
        """(K1) The departure is size (curve(vm) - curve(vm^)) - slope (vm - vm^), and its argument is vm."""
        curve, error = droops.curve.coarse(arguments.low[own], arguments.high[own])
        vm = np.abs(self.anchor.V[droops.port, None])
        slope = self._line_slope[own, None]
        sizes = size_range[:, :, None]
        corners = curve.corners(arguments.low[own], arguments.high[own])
        departure = sizes * (curve(corners) - droops.curve(vm))[:, None] - (slope * (corners - vm))[:, None]
        rounding = _ROUNDING * (np.abs(sizes) * np.abs(curve.y).max() + np.abs(slope)[:, None])
        departure[np.abs(departure) <= rounding] = 0.0
        return Graphs(corners, size_range, departure, error * np.abs(sizes).max(axis=(1, 2)))

    def _actuator_graphs(self, arguments: Interval) -> Graphs:
        """(K2) For the argument p, it is clip(p) - asked if the actuator is fixed, and else (clip(p) - p) / k."""
        equations = self.smooth.middle
        assert equations.mode is not None
        least = self.box.middle.actuators.least[self.limited, None]
        most = self.box.middle.actuators.most[self.limited, None]
        low = arguments.low[len(self.port) :, None]
        high = arguments.high[len(self.port) :, None]
        corners = np.hstack([low, least, most, high]).clip(low, high)
        clipped = corners.clip(least, most)
        if_fixed = clipped - equations.mode.asked[self.limited, None]
        departure = np.where(self.is_fixed[self.limited, None], if_fixed, (clipped - corners) / self.k[:, None])
        no_size = np.zeros((len(corners), 2))
        return Graphs(corners, no_size, np.repeat(departure[:, None], 2, axis=1), np.zeros(len(corners)))
