"""The moves that may relieve a state which breaks a limit, each with a prediction of what it leaves.

Each move opens one edge, the *cut*. A *shedding* leaves the subtree below it dark. A *transfer* also closes a tie to
feed that subtree. Where the cut is on a loop, nothing else changes. For the rest of the net each is the same as
a power that is fed in at one vertex and drawn at another, so two columns of the present state's Z predict it.
"""

from collections import Counter
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Complexes, Indices, Mask, Reals
from .states import DECIMALS, Case, Rank, State
from .supply import Flips

_NONE = -1
_LEAST_INFLUENCE = 0.02  # on the worst limit, as a share of the most that any vertex has
_MOST_PREDICTED = 96  # moves from one state: those whose size suits its deficit best
_LEAST_RELIEF = 0.005  # of the worst limit, as a share of its deficit
_CUTS_PER_TIE = 3
_TINY = 1e-100  # keeps a division by zero away


@dataclass(frozen=True, eq=False)
class Moves:
    """Each array has an entry for each move."""

    cut: Indices
    tie: Indices  # or _NONE
    head: Indices  # the place of the subtree below the cut, or _NONE on a loop
    fed_at: Indices  # the vertices. What is shed is drawn nowhere
    drawn_at: Indices

    def __len__(self) -> int:
        return len(self.cut)

    def __getitem__(self, which: Indices | Mask) -> "Moves":
        return Moves(*(getattr(self, field.name)[which] for field in fields(self)))

    @property
    def sheds(self) -> Mask:
        return self.drawn_at == _NONE


class Prediction(NamedTuple):
    flips: Flips
    rank: Rank
    deficit: float  # 0 if it seems to fit


class _Worst(NamedTuple):
    """The bound that a state is furthest beyond."""

    case: Case
    row: int
    deficit: float


def relieving_moves(state: State, cases: list[Case], to_beat: Rank | None, may_shed: bool) -> list[Prediction]:
    """The moves that ease the worst limit, and whose rank is better than `to_beat`. The least deficit comes first.

    Neighbouring cuts differ little, so of the transfers by way of one tie only the best few are given.
    """
    moves = _better_moves(state, cases, to_beat, may_shed)
    if not len(moves) or not any(len(case.bounds.entry) for case in cases):
        return []
    worst = max((_worst_in(state, case) for case in cases if len(case.bounds.entry)), key=lambda own: own.deficit)
    moves = moves[_most_telling(state, worst, moves)]
    if not len(moves):
        return []
    deficits = {case: _predict(state, case, moves) for case in cases}
    eases = deficits[worst.case][worst.row] < worst.deficit - _LEAST_RELIEF * abs(worst.deficit)
    overall = np.max([state.overall(case, deficits[case][:, eases]) for case in cases], axis=0)
    order = np.argsort(overall, kind="stable")
    moves = moves[np.flatnonzero(eases)[order]]
    counts: Counter[tuple[int, int, int]] = Counter()
    predictions = []
    listed = _listed(state, cases, moves, overall[order])
    for tie, inner, prediction in zip(moves.tie, moves.fed_at, listed, strict=True):
        way = (tie, inner, prediction.rank.operations)
        counts[way] += 1
        if counts[way] <= _CUTS_PER_TIE:
            predictions.append(prediction)
    return predictions


def sparing_moves(state: State, cases: list[Case]) -> list[Prediction]:
    """The transfers that lower the rank of a state which fits, and that seem to fit too. The best comes first."""
    moves = _better_moves(state, cases, state.rank(cases), may_shed=False)
    if not len(moves):
        return []
    moves = moves[np.all([(_predict(state, case, moves) <= 0).all(axis=0) for case in cases], axis=0)]
    return sorted(_listed(state, cases, moves, np.zeros(len(moves))), key=lambda own: own.rank)


def _listed(state: State, cases: list[Case], moves: Moves, deficits: Reals) -> list[Prediction]:
    edges = zip(moves.cut.tolist(), moves.tie.tolist(), strict=True)
    flips = (state.flips ^ ({cut, tie} - {_NONE}) for cut, tie in edges)
    return list(map(Prediction, flips, _ranks(state, cases, moves), deficits.tolist()))


def _better_moves(state: State, cases: list[Case], to_beat: Rank | None, may_shed: bool) -> Moves:
    moves = _all_moves(state, may_shed)
    return moves if to_beat is None else moves[np.flatnonzero([rank < to_beat for rank in _ranks(state, cases, moves)])]


def _worst_in(state: State, case: Case) -> _Worst:
    deficits = state.deficits(case, state.solved(case).measured)[:, 0]
    return _Worst(case, int(deficits.argmax()), float(deficits.max()))


def _all_moves(state: State, may_shed: bool) -> Moves:
    supply = state.supply
    damage = supply.damage
    ends = damage.graph.ends
    can_cut = np.append(damage.is_operable, False)[supply.feeding] & ~supply.is_on_loop

    ties = np.flatnonzero(damage.is_operable & ~supply.conducts & supply.is_live[ends].all(axis=0))
    inner = ends[:, ties].ravel()
    outer = ends[::-1, ties].ravel()
    way, head = np.nonzero(supply.is_below(inner) & ~supply.is_below(outer) & can_cut)
    transfers = (supply.feeding[head], np.tile(ties, 2)[way], head, inner[way], outer[way])

    head = np.flatnonzero(can_cut & may_shed)
    none = np.full(len(head), _NONE)
    sheddings = (supply.feeding[head], none, head, supply.vertex[head], none)

    none = np.full(len(supply.loop_edges), _NONE)
    openings = (supply.loop_edges, none, none, *ends[:, supply.loop_edges])
    return Moves(*map(np.concatenate, zip(transfers, sheddings, openings, strict=True)))


def _ranks(state: State, cases: list[Case], moves: Moves) -> list[Rank]:
    supply = state.supply
    load_mw = np.column_stack([case.load_mw for case in cases])

    def dark_after(load_mw: Reals) -> list[float]:
        lost = supply.tree.below(load_mw[supply.vertex])[moves.head] * moves.sheds[:, None]
        return (~supply.is_live @ load_mw + lost).max(axis=1).round(DECIMALS).tolist()

    for_tie = np.where(moves.tie == _NONE, 0, supply.added_operations(moves.tie))
    operations = supply.operations + supply.added_operations(moves.cut) + for_tie
    shed_mw = dark_after(load_mw * state.space.untouched.supply.is_live[:, None])
    return list(map(Rank, dark_after(load_mw), operations.tolist(), shed_mw))


def _moved_power(state: State, case: Case, moves: Moves) -> Complexes:
    """What flows through each cut: into the subtree, or on a loop away from its from end."""
    V = state.solved(case).flow.V
    ends = state.supply.damage.graph.ends
    into_ends = (V[ends] * state.wiring.end_currents(V).conj())[:, moves.cut, 0]
    at_head = np.where(ends[0, moves.cut] == state.supply.vertex[moves.head], into_ends[0], into_ends[1])
    return np.where(moves.head == _NONE, into_ends[0], -at_head)


def _most_telling(state: State, worst: _Worst, moves: Moves) -> Indices:
    """The moves that change the flow where the worst limit feels it, or that take its own vertex along."""
    entry = int(worst.case.bounds.entry[worst.row])
    influence = np.append(state.wiring.influence(entry), 0.0)  # the extra entry is for what is drawn nowhere
    share = np.abs(influence[moves.fed_at] - influence[moves.drawn_at]) / max(np.abs(influence).max(), _TINY)
    holds_worst = np.append(state.supply.is_below(state.whole.node_of_entry[[entry]]), False)
    share[holds_worst[moves.head]] = 1.0
    relief = share * np.abs(_moved_power(state, worst.case, moves))
    misfit = np.abs(np.log(np.maximum(relief, _TINY) / max(worst.deficit, _TINY)))
    telling = np.flatnonzero(share > _LEAST_INFLUENCE)
    return telling[np.argsort(misfit[telling], kind="stable")[:_MOST_PREDICTED]]


def _predict(state: State, case: Case, moves: Moves) -> Reals:
    """The deficits, as bounds by moves, if every load kept its current."""
    supply = state.supply
    network = state.whole.network
    flow = state.solved(case).flow
    V = flow.V[:, 0]
    each = np.arange(len(moves))
    drawn_at = np.where(moves.sheds, moves.fed_at, moves.drawn_at)
    vertices, column = np.unique(np.append(moves.fed_at, drawn_at), return_inverse=True)
    Z = state.wiring.impedances(vertices)
    from_fed = Z[:, column[: len(moves)]]
    from_drawn = Z[:, column[len(moves) :]] * ~moves.sheds

    power = _moved_power(state, case, moves)
    on_loop = np.flatnonzero(moves.head == _NONE)
    if len(on_loop):  # a part of what is fed in returns through the cut itself
        across = (from_fed - from_drawn)[[moves.fed_at[on_loop], drawn_at[on_loop]], on_loop]
        power[on_loop] /= 1 - (across[0] - across[1]) / state.whole.impedance[moves.cut[on_loop]] + _TINY
    drawn = (power / V[drawn_at]).conj()
    after = V[:, None] + from_fed * (power / V[moves.fed_at]).conj() - from_drawn * drawn
    held = network.held[:, None]
    more_at_held = power * ((held == moves.drawn_at).astype(float) - (held == moves.fed_at))
    measured = state.wiring.measured(after, flow.drawn[network.held] + more_at_held)

    is_inside = np.column_stack([supply.is_below(np.arange(len(V))), np.zeros(len(V), bool)])[:, moves.head]
    behind_tie = np.abs(after[drawn_at, each] - state.whole.impedance[moves.tie] * drawn)
    measured[: len(V)] += is_inside * (behind_tie - measured[moves.fed_at, each])
    currents = measured[len(V) : len(V) + 2 * len(network.branches)].reshape(2, -1, len(moves))
    currents[:, moves.cut, each] = 0.0
    has_tie = moves.tie != _NONE
    currents[:, moves.tie[has_tie], each[has_tie]] = np.abs(drawn[has_tie])

    deficits = state.deficits(case, measured)
    deficits[(is_inside & moves.sheds)[state.whole.node_of_entry[case.bounds.entry]]] = -np.inf
    return deficits
