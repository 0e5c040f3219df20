"""The step's program with the taps as a block, whose positions need not be whole."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._equations.interface import Formulation
from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse, widened
from ..._model.coupling import Block, Constraints, Variables
from ..._model.problem import Unbounded
from ..._proofs import has_solution
from ..program.objective import cost_objective
from ..program.step import step_program
from ..program.working_set import MARGIN, limit_groups, propose
from ..run import Prices
from ..sensitivity import cost_sizes, lagrangian_gradient
from ..state import slack_at
from .effects import DOWN, UP, Effects

Effect = TypeVar("Effect", Reals, Complexes)

_PENALTY = 1e3  # for each unit by which a limit is passed, relative to the cost's scale. No true price is as high
_DAMPING = 1e-3  # little, as a move of a tap is a long step whatever the set-points do
_MODEL_ERROR = 1e-3  # in a limit row, over one move
_NEGLIGIBLE_EFFECT = 3e-3  # of the largest on a voltage or a current. Smaller ones would only make the program dense
_REACHED = 0.3  # an entry reaches the rows that it moves by this share of the most that it moves any of their family


@dataclass(frozen=True, eq=False)
class Move:
    """What the model proposes."""

    setting: Reals
    u: Reals
    reduction: float  # in the cost, less the price of the moves and the penalty
    limit_change: Reals
    slopes: Reals  # of the cost by each entry that was fixed, leaving out the price of moving

    @cached_property
    def whole_setting(self) -> Indices:
        return self.setting.round().astype(int)


class TapModel:
    """The cost near a point, with `move_price` for each move from the `present` setting.

    The limits may be passed at a high price, so the same model leads out of settings where they cannot be kept.
    """

    def __init__(
        self, effects: Effects, present: Indices, last: Indices, prices: Prices | None, move_price: float
    ) -> None:
        point = effects.point
        self.effects = effects
        self.present = present
        self.last = last
        self.move_price = move_price
        self.cost_scale = cost_sizes(point).whole or 1.0

        weights = lagrangian_gradient(point, prices)
        self._block = _tap_block(effects, present, weights, move_price)
        self._program = step_program(point, size=1.0, blocks=[self._block])
        objective = cost_objective(self._program.model, self.cost_scale).with_curvature(weights, _DAMPING)
        self._objective = replace(objective, penalty=_PENALTY * self.cost_scale)
        self._slack = slack_at(point) if has_solution(point) else -point.values
        zones = _zones(effects, self._slack)
        self._groups = limit_groups(point.problem, zones.of_row)
        self._working = zones.first_broken

    def best_between(self, low: Reals, high: Reals) -> Move | None:
        """The setting may lie anywhere between these bounds. Where an entry is fixed, its curvature counts too."""
        setting = self.effects.setting
        fixed = low == high
        distance = np.abs(low - self.present)
        variables = replace(
            self._block.variables,
            lower=np.append(low - setting, np.where(fixed, distance, -np.inf)),
            upper=np.append(high - setting, np.where(fixed, distance, np.inf)),
        )
        program = self._program.with_blocks([replace(self._block, variables=variables)])
        by_curvature = self.effects.limit_curvature @ np.where(fixed, low - setting, 0.0) ** 2
        try:
            proposal = propose(
                program,
                self._objective,
                self._slack - by_curvature,
                self._working,
                overshoot=_MODEL_ERROR,
                groups=self._groups,
                keep_all=True,
            )
        except Unbounded:
            return None
        if proposal is None:
            return None
        self._working = proposal.working
        taps = proposal.blocks[0]
        return Move(
            setting=setting + taps.values[: len(setting)],
            u=proposal.u,
            reduction=proposal.reduction,
            limit_change=proposal.limit_change + by_curvature,
            slopes=taps.slopes[: len(setting)],
        )

    def best_at(self, setting: Reals) -> Move | None:
        return self.best_between(setting, setting)

    def setpoints_at(self, setting: Indices) -> Reals | None:
        """The result is the best set-points at this setting, or None if the limits clearly cannot be kept there."""
        move = self.best_at(setting.astype(float))
        if move is None:
            return self.effects.point.u
        return move.u if self.fits(move) else None

    def fits(self, move: Move) -> bool:
        """Whether the move keeps the limits, as far as the model can tell."""
        return bool((move.limit_change <= self._slack + _MODEL_ERROR).all())

    def breaks_a_limit(self, move: Move) -> bool:
        return bool((move.limit_change > self._slack + MARGIN).any())

    def correct(self, move: Move, formulation: Formulation) -> bool:
        """Tighten each limit by as much as a move that seemed to fit was misjudged. Say if that rules the move out."""
        point = self.effects.point
        there = formulation.power_flow(move.u, point) if self.fits(move) else None
        if there is None:
            return False
        error = there.values - point.values - move.limit_change
        self._slack = self._slack - np.maximum(error, 0.0)
        return self.breaks_a_limit(move)


def _tap_block(effects: Effects, present: Indices, weights: Reals, move_price: float) -> Block:
    """The variables are the change in each entry of the setting, and then each entry's distance from `present`."""
    count = len(present)
    at = effects.point.problem.quantities
    state = np.append(at.v, at.l)
    slopes = effects.slopes.copy()
    slopes[state] = _strongest(slopes[state])
    correction = effects.correction(weights)
    variables = Variables(
        scale=np.ones(2 * count),
        cost=np.append(correction.slope, np.full(count, move_price)),
        curvature=np.append(correction.curvature, np.zeros(count)),
        effect=_on_the_changes(slopes),
        current_effect=_on_the_changes(_strongest(effects.currents)),
    )
    # |setting + change - present| <= distance
    one = sp.identity(count)
    offset = effects.setting - present
    distances = Constraints(
        variables=sp.bmat([[one, -one], [-one, -one]], format="csr"), bound=np.append(-offset, offset).astype(float)
    )
    return Block(variables=variables, at_most=[distances])


def _on_the_changes(effect: Effect) -> Sparse:
    """The distances have no effect on the network."""
    return widened(Sparse(effect), 2 * effect.shape[1])


def _strongest(effect: Effect) -> Effect:
    size = np.abs(effect)
    return effect * (size > _NEGLIGIBLE_EFFECT * size.max(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class _Zones:
    """Limit rows behind one tap move alike, so the worst of them can stand for all."""

    of_row: Indices  # of the entries that reach the row, the one that reaches the fewest
    first_broken: Mask  # the rows that some entry would break before the others of their family


def _zones(effects: Effects, slack: Reals) -> _Zones:
    limits = effects.point.problem.limits
    effect = np.abs(effects.limit_changes[UP] - effects.limit_changes[DOWN])
    zone = np.zeros(len(limits), int)
    first_broken = np.zeros(len(limits), bool)
    for family in np.unique(limits.family):
        rows = np.flatnonzero(limits.family == family)
        reached = effect[rows] > _REACHED * effect[rows].max(axis=0)
        zone[rows] = np.where(reached, reached.sum(axis=0), np.inf).argmin(axis=1)
        moves_left = np.divide(slack[rows, None], effect[rows], out=np.full(reached.shape, np.inf), where=reached)
        first_broken[rows[moves_left.argmin(axis=0)]] = True
    return _Zones(zone, first_broken)
