"""Propose positions, by branch and bound on a convex model of the moves from a point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Array, Sparse, widened
from ..._model.coupling import Block, Constraints, Variables
from ..._model.problem import Unbounded
from ..._proofs import has_solution, is_feasible
from ..program.objective import cost_objective
from ..program.step import step_program
from ..program.working_set import MARGIN, propose
from ..run import Prices
from ..sensitivity import lagrangian
from ..state import slack_at
from .effects import Choices, Effects
from .rows import WatchedRows

_PENALTY = 1e3  # for each unit by which a limit is passed, relative to the cost at stake
_DAMPING = 1e-3
_WHOLE = 1e-3  # a position this near an integer counts as that integer
_OVERLAP = 0.2  # entries that overlap less are rounded independently
_MODEL_ERROR = 1e-3  # in a limit row, over one step
_MOST_NODES, _MOST_ROUNDINGS = 16, 2  # three times as many while no positions are known to fit
_UNSEEN = 3e-3  # of the largest effect on a voltage or a current. Smaller ones would only make the program dense


@dataclass(frozen=True, eq=False, kw_only=True)
class Move:
    u: Array
    gain: float
    rise: Array  # of each limit row
    k: Array
    slopes: Array  # of the objective by each entry of k, leaving out the price of moving


def _position_block(effects: Effects, weights: Array, to_present: Array, step_price: float) -> Block:
    """The variables are the change in k, and then each entry's distance from its present position."""
    count = len(to_present)
    quantities = effects.point.problem.quantities
    effect = effects.slopes
    state = np.append(quantities.v, quantities.l)
    effect[state] = _strongest(effect[state])
    slopes, curvature = effects.second_order(weights)
    variables = Variables(
        scale=np.ones(2 * count),
        cost=np.append(slopes, np.full(count, step_price)),
        curvature=np.append(curvature, np.zeros(count)),
        effect=widened(Sparse(effect), 2 * count),
        current_effect=widened(Sparse(_strongest(effects.currents)), 2 * count),
    )
    one = sp.identity(count)
    rows = sp.bmat([[one, -one], [-one, -one]], format="csr")
    return Block(variables=variables, at_most=[Constraints(variables=rows, bound=np.append(to_present, -to_present))])


def _strongest(effects: Array) -> Array:
    size = np.abs(effects)
    return effects * (size > _UNSEEN * size.max(axis=1, keepdims=True))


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
        self.k = k
        weights = lagrangian(point, prices)
        self.block = _position_block(effects, weights, choices.present - k, step_price)
        self.program = step_program(point, blocks=[self.block])
        objective = cost_objective(self.program.model, cost_scale).with_curvature(weights, _DAMPING)
        self.objective = replace(objective, penalty=_PENALTY * cost_scale)
        self.room = slack_at(point) if has_solution(point) else -point.values
        self.rows = WatchedRows(effects, self.room)
        self.working = self.rows.watched

    def _relaxed(self, low: Array, high: Array) -> Move | None:
        """The best move with k anywhere between these bounds. Where an entry is fixed, its curvature counts too."""
        is_fixed = low == high
        distance = np.abs(low - self.choices.present)
        lower = np.append(low - self.k, np.where(is_fixed, distance, -np.inf))
        upper = np.append(high - self.k, np.where(is_fixed, distance, np.inf))
        node = replace(self.block, variables=replace(self.block.variables, lower=lower, upper=upper))
        bend = self.rows.bends @ np.where(is_fixed, low - self.k, 0.0) ** 2
        try:
            proposal = propose(
                self.program.with_blocks([node]),
                self.objective,
                self.room - bend,
                self.working,
                overshoot=1e-3,
                groups=self.rows.group,
                keep_all=True,
            )
        except Unbounded:
            return None
        if proposal is None:
            return None
        self.working = proposal.working
        own = proposal.blocks[0]
        return Move(
            u=proposal.u,
            gain=proposal.reduction / self.cost_scale,
            rise=proposal.limit_change + bend,
            k=self.k + own.values[: len(self.k)],
            slopes=own.slopes[: len(self.k)] / self.cost_scale,
        )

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
        k, known, overlaps = self.k, self.effects.known, self.effects.overlaps()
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
