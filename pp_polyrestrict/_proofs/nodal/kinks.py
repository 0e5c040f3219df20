"""The controllers as smooth equations, and a *departure* from those for each kink.

A plant with a curve draws a straight line of its voltage, and its departure is the reactive power beyond that line. An
actuator keeps one mode, and its departure is added to what that mode asks. The equations with controllers hold exactly
if each departure is a given piecewise-linear function of its *argument*. The equations (K1) and (K2) are in
docs/method-controllers.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._equations.nodal.actuators import Mode
from ..._equations.nodal.equations import State, target_entries
from ..._model.arrays import Indices, Mask, Reals, Sparse, scaled, sparse, stacked, sum_at, take
from ..._model.curve import Interval
from ..._model.law import Droops
from .box import Directions, PowerBox, row_sums

_ROUNDING = 1e-14  # of a departure from a curve, beside the terms that it is the difference of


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
    def size(self) -> Reals:
        """The size of each kink's curve at the middle of the box. An actuator has 0."""
        sizes = [droops.size_at(self.box.middle.u) for droops in self.box.problem.droops]
        return np.concatenate([*sizes, np.zeros(len(self.limited))])

    @cached_property
    def size_per_t(self) -> Sparse:
        moves = self.box.directions.moves
        rows = [droops.on_setpoints @ moves for droops in self.box.problem.droops]
        return stacked([*rows, sparse([], (len(self.limited), moves.shape[1]))], moves.shape[1])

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

    @cached_property
    def target_per_t(self) -> Sparse:
        """What each entry of t adds to the arguments by moving the targets. Only that of a fixed actuator has it."""
        moves = take(self.box.directions.moves, target_entries(self.box.problem)[self.limited])
        none = sparse([], (len(self.port), moves.shape[1]))
        return stacked([none, scaled(moves, self.k * self.is_fixed[self.limited])], moves.shape[1])

    def graphs(self, arguments: Interval) -> Graphs:
        """The departures, for all arguments in these ranges and all sizes in the box."""
        parts = [self._curve_graphs(droops, own, arguments) for droops, own in self.groups]
        parts.append(self._actuator_graphs(arguments))
        vertices = np.arange(max(part.argument.shape[1] for part in parts))
        return Graphs(
            argument=np.concatenate([part.argument.take(vertices, axis=1, mode="clip") for part in parts]),
            size=self._size_range,
            departure=np.concatenate([part.departure.take(vertices, axis=2, mode="clip") for part in parts]),
            error=np.concatenate([part.error for part in parts]),
        )

    def _curve_graphs(self, droops: Droops, own: slice, arguments: Interval) -> Graphs:
        """(K1) The departure is size (curve(vm) - curve(vm^)) - slope (vm - vm^), and its argument is vm."""
        curve, error = droops.curve.coarse(arguments.low[own], arguments.high[own])
        vm = np.abs(self.anchor.V[droops.port, None])
        slope = self._line_slope[own, None]
        sizes = self._size_range[own, :, None]
        corners = curve.corners(arguments.low[own], arguments.high[own])
        departure = sizes * (curve(corners) - droops.curve(vm))[:, None] - (slope * (corners - vm))[:, None]
        rounding = _ROUNDING * (np.abs(sizes) * np.abs(curve.y).max() + np.abs(slope)[:, None])
        departure[np.abs(departure) <= rounding] = 0.0
        return Graphs(corners, self._size_range[own], departure, error * np.abs(sizes).max(axis=(1, 2)))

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
