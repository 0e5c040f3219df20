"""Propose positions, by branch and bound on a convex model of the moves from a point."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.arrays import Array, picking, scaled
from ..._model.problem import Unbounded
from ..._proofs import has_solution, is_feasible
from ..descent import room_at
from ..program.working_set import MARGIN
from ..run import Prices
from ..sensitivity import bus_prices, lagrangian, loss_prices
from .effects import Choices, Effects
from .program import Move, Node, PositionProgram
from .rows import WatchedRows

_PENALTY = 1e3  # for each unit by which a limit is passed, relative to the cost at stake
_DAMPING = 1e-3
_WHOLE = 1e-3  # a position this near an integer counts as that integer
_OVERLAP = 0.2  # entries that overlap less are rounded independently
_MODEL_ERROR = 1e-3  # in a limit row, over one step
_MOST_NODES, _MOST_ROUNDINGS = 16, 2  # three times as many while no positions are known to fit


class PositionModel:
    """The cost near a point, in units of `cost_scale`, with `step_price` for each step from the present positions.

    The limits may be passed at a high price, so the same model leads out of positions where they cannot be kept.
    """

    def __init__(
        self, choices: Choices, k: Array, effects: Effects, prices: Prices | None, cost_scale: float, step_price: float
    ) -> None:
        point = effects.point
        self.choices, self.effects, self.step_price = choices, effects, step_price / cost_scale
        self.cost_scale = cost_scale
        self.program = program = PositionProgram(point, 1.0, k=k, present=choices.present, effects=effects)
        weights = lagrangian(point, prices)
        objective = program.cost(cost_scale)
        if len(point.problem.units.free):
            objective = program.with_curvature(objective, weights, _DAMPING)
        elif program.model.series is not None:  # the damping is measured by the units, and there are none
            price = np.maximum(loss_prices(point.problem, bus_prices(point, weights)), 0.0)
            losses = scaled(program.model.series, np.sqrt(2 * price / cost_scale))
            objective = replace(objective, roots=[*objective.roots, losses.real, losses.imag])
        linear, (slopes, curvature) = objective.linear.copy(), effects.second_order(weights / cost_scale)
        linear[program.columns[0]] += slopes
        linear[program.columns[1]] = self.step_price
        root = picking(program.columns[0], program.width, np.sqrt(curvature))
        self.objective = Node(1 / _PENALTY, linear, [*objective.roots, root], objective.lines, True, low=k, high=k)
        self.room = room_at(point) if has_solution(point) else -point.values
        self.rows = WatchedRows(effects, self.room)

    def _relaxed(self, low: Array, high: Array) -> Move | None:
        """The best move with k anywhere between these bounds. Where an entry is fixed, its curvature counts too."""
        objective = replace(self.objective, low=low, high=high)
        bend = self.rows.bends @ np.where(low == high, low - self.program.k, 0.0) ** 2
        while True:
            try:
                move = self.program.solve(objective, np.flatnonzero(self.rows.watched), self.room - bend)
            except Unbounded:
                if self.rows.watched.all():
                    return None
                self.rows.watched[:] = True
                continue
            if move is None:
                return None
            if not self.rows.add_missed(self.room - bend - move.rise, move.rise):
                return replace(move, rise=move.rise + bend)

    def correct(self, move: Move) -> bool:
        """Tighten each limit by as much as a move that seemed to fit was misjudged. False if there is no such error."""
        point = self.effects.point
        there = self.choices.formulate(move.k).power_flow(move.u, point) if self._fits(move) else None
        if there is None:
            return False
        self.room = self.room - np.maximum(there.values - point.values - move.rise, 0.0)
        return bool((move.rise > self.room + MARGIN).any())

    def _rounded(self, move: Move) -> Move | None:
        """Round independent entries all at once, each by the slopes of the cost at the integers on its two sides."""
        down, up = np.floor(move.k + _WHOLE), np.ceil(move.k - _WHOLE)
        below, above = self._relaxed(down, down), self._relaxed(up, up)
        if below is None or above is None:
            return below or above
        further = np.abs(up - self.choices.present) - np.abs(down - self.choices.present)
        dearer = below.slopes * (move.k - down) + above.slopes * (up - move.k) + self.step_price * further
        k = np.where(dearer < 0, up, down)
        mixed, repaired = self._relaxed(k, k), None
        if mixed is not None and (mixed.rise > self.room + MARGIN).any():
            # The curvature may leave both integers beyond a limit. A slope this steep is the penalty's.
            steep = (np.abs(mixed.slopes) > 1) & (self.effects.overlaps().max(axis=1) < _OVERLAP)
            k = np.clip(k - np.sign(mixed.slopes) * steep, 0, self.choices.last)
            repaired = self._relaxed(k, k)
        return max(filter(None, (mixed, repaired, below, above)), key=lambda move: move.gain)

    def best_move(self, gain: float, is_new: Callable[[Array], bool]) -> Move | None:
        """The best new positions that gain more than this, by a limited depth-first branch and bound."""
        k, known, overlaps = self.program.k, self.effects.known, self.effects.overlaps()
        best, to_beat, nodes, roundings = None, gain / self.cost_scale, 0, 0
        waiting = [(np.where(known[0], 0.0, k), np.where(known[1], self.choices.last, k).astype(float), np.inf)]
        while waiting:
            effort = 1 if is_feasible(self.effects.point) or (best is not None and self._fits(best)) else 3
            if nodes >= effort * (2 * len(k) + _MOST_NODES) or roundings >= effort * _MOST_ROUNDINGS:
                break
            low, high, promise = waiting.pop()
            if promise <= to_beat + self.step_price / 4:
                continue
            move, nodes = self._relaxed(low, high), nodes + 1
            if move is None or move.gain <= to_beat + self.step_price / 4:
                continue
            split = np.flatnonzero(np.abs(move.k - move.k.round()) > _WHOLE)
            weight = overlaps[np.ix_(split, split)]
            if len(split) > 3 and weight.max() < _OVERLAP:
                move, roundings = self._rounded(move), roundings + 1
            elif len(split):
                j = split[weight.sum(axis=1).argmax()]
                ranges = [(low[j], np.floor(move.k[j])), (np.ceil(move.k[j]), high[j])]
                waiting += _children(low, high, j, ranges if move.k[j] % 1 > 0.5 else ranges[::-1], move.gain)
                continue
            elif not is_new(whole := move.k.round().astype(int)) and (low < high).any():
                j = np.argmax(low < high)  # cut these positions out, one entry at a time
                ranges = [(low[j], whole[j] - 1), (whole[j] + 1, high[j]), (whole[j], whole[j])]
                waiting += _children(low, high, j, ranges, move.gain)
            if move is not None and move.gain > to_beat and is_new(whole := move.k.round().astype(int)):
                best, to_beat = replace(move, k=whole), move.gain
        return best

    def start_at(self, k: Array) -> Array | None:
        """The best set-points at k, or None if the limits clearly cannot be kept there."""
        move = self._relaxed(k, k)
        return self.effects.point.u if move is None else move.u if self._fits(move) else None

    def _fits(self, move: Move) -> bool:
        return bool((move.rise <= self.room + _MODEL_ERROR).all())


def _children(low: Array, high: Array, entry: Any, ranges: list, promise: float) -> list[tuple[Array, Array, float]]:
    """A node for each of these ranges of one entry, unless it is empty."""
    own = np.arange(len(low)) == entry
    return [(np.where(own, start, low), np.where(own, end, high), promise) for start, end in ranges if start <= end]
