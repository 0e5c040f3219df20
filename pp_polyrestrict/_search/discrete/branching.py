"""From a model whose positions need not be whole to a setting, by a short depth-first branch and bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._proofs import is_feasible
from .effects import DOWN, UP
from .model import Move, TapModel

_WHOLE = 1e-3  # a position this near an integer counts as that integer
_INDEPENDENT = 0.2  # entries that overlap less than this are rounded all at once
_FEW_FRACTIONS = 3  # up to this many, branching takes no more programs than rounding
# The search is only a proposal, so it is cut off after this many programs, besides two for each entry.
_MOST_NODES = 16
_MOST_ROUNDINGS = 2
_EFFORT_UNTIL_FEASIBLE = 3  # times those numbers, while no setting is known to fit
_LEAST_IMPROVEMENT = 0.25  # in prices of a move. A node that promises less is not opened


@dataclass(frozen=True, eq=False)
class _Node:
    """The settings from `low` to `high`. None of them reduces the cost by more than `promise`."""

    low: Reals
    high: Reals
    promise: float = math.inf

    def children(self, entry: int, ranges: list[tuple[float, float]], promise: float) -> list["_Node"]:
        """There is one for each of these ranges of one entry, unless it is empty."""
        own = np.arange(len(self.low)) == entry
        return [
            _Node(np.where(own, start, self.low), np.where(own, end, self.high), promise)
            for start, end in ranges
            if start <= end
        ]


def best_move(model: TapModel, to_beat: float, is_new: Callable[[Indices], bool]) -> Move | None:
    """The result is the best new setting that was found to reduce the cost by more than `to_beat`."""
    effects = model.effects
    root = _Node(
        low=np.where(effects.known[DOWN], 0.0, effects.setting),
        high=np.where(effects.known[UP], model.last, effects.setting).astype(float),
    )
    waiting = [root]
    best = None
    nodes = 0
    roundings = 0
    while waiting:
        something_fits = is_feasible(effects.point) or (best is not None and model.fits(best))
        effort = 1 if something_fits else _EFFORT_UNTIL_FEASIBLE
        if nodes >= effort * (2 * len(model.last) + _MOST_NODES) or roundings >= effort * _MOST_ROUNDINGS:
            break
        node = waiting.pop()
        worthwhile = to_beat + _LEAST_IMPROVEMENT * model.move_price
        if node.promise <= worthwhile:
            continue
        move = model.best_between(node.low, node.high)
        nodes += 1
        if move is None or move.reduction <= worthwhile:
            continue

        fractional = np.flatnonzero(np.abs(move.setting - move.whole_setting) > _WHOLE)
        overlaps = effects.overlaps[np.ix_(fractional, fractional)]
        if len(fractional) > _FEW_FRACTIONS and overlaps.max() < _INDEPENDENT:
            move = _round_all(model, move)
            roundings += 1
        elif len(fractional):
            waiting += _split(node, move, entry=int(fractional[overlaps.sum(axis=1).argmax()]))
            continue
        elif not is_new(move.whole_setting):
            waiting += _cut_out(node, move)
        if move is not None and move.reduction > to_beat and is_new(move.whole_setting):
            best = move
            to_beat = move.reduction
    return best


def _split(node: _Node, move: Move, entry: int) -> list[_Node]:
    """The two children lie below and above a fractional entry. The nearer is last, so that it is opened first."""
    position = move.setting[entry]
    below = (node.low[entry], np.floor(position))
    above = (np.ceil(position), node.high[entry])
    return node.children(entry, [below, above] if position % 1 > 0.5 else [above, below], move.reduction)


def _cut_out(node: _Node, move: Move) -> list[_Node]:
    """A setting that has been tried is cut out of the node, one entry at a time."""
    open_entries = np.flatnonzero(node.low < node.high)
    if not len(open_entries):
        return []
    entry = int(open_entries[0])
    position = move.whole_setting[entry]
    ranges = [(node.low[entry], position - 1), (position + 1, node.high[entry]), (position, position)]
    return node.children(entry, ranges, move.reduction)


def _round_all(model: TapModel, move: Move) -> Move | None:
    """Independent entries are rounded at once, each by the cost's slopes at the integers on its two sides."""
    down = np.floor(move.setting + _WHOLE)
    up = np.ceil(move.setting - _WHOLE)
    below = model.best_at(down)
    above = model.best_at(up)
    if below is None or above is None:
        return below or above

    more_moves = np.abs(up - model.present) - np.abs(down - model.present)
    cost_of_up = below.slopes * (move.setting - down) + above.slopes * (up - move.setting)
    setting = np.where(cost_of_up + model.move_price * more_moves < 0, up, down)
    mixed = model.best_at(setting)
    repaired = None
    if mixed is not None and model.breaks_a_limit(mixed):
        # The curvature may leave both integers beyond a limit. Only the penalty makes a slope this steep.
        steep = np.abs(mixed.slopes) > model.cost_scale
        independent = model.effects.overlaps.max(axis=1) < _INDEPENDENT
        repaired = model.best_at(np.clip(setting - np.sign(mixed.slopes) * (steep & independent), 0, model.last))
    return max(filter(None, (mixed, repaired, below, above)), key=lambda rounded: rounded.reduction)
