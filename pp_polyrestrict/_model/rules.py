"""The planning rules, which set each limit of a case from its power flow without the new connection.

With x for a limited quantity, x0 for its value without the connection and L for the user's maximum:

    no worse          x <= max(L, x0 + allowance)
    voltage change    |V0| - max_voltage_change_pu <= |V| <= |V0| + max_voltage_change_pu

A minimum goes likewise. The rows C y are the same in all cases, and only their bounds differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from .arrays import Reals, picking, stacked
from .limits import ON_VOLTAGE, TOLERANCE, LimitKind, Limits
from .problem import Problem

VOLTAGE_CHANGE = "max_voltage_change_pu"

_PERCENT = 100.0
_SLOPE_OF_SQUARE = 2.0  # at 1 pu. It scales a row on a squared voltage to about 1 per pu
_NO_MAXIMUM_PU = 10.0  # what a row on the voltage change allows until its bound is set

_IN_PERCENT = (LimitKind.LOADING, LimitKind.UNBALANCE)
_ON_Q = (LimitKind.REACTIVE_EXCHANGE, LimitKind.CAPABILITY)


@dataclass(frozen=True)
class Rules:
    """What a new connection has to keep, besides or in place of the net's own limits."""

    no_worse: bool = False
    allowance: float = 0.0  # in pu of voltage, as a share of a branch's rating, or as a share of a limit on power
    max_voltage_change_pu: float | None = None
    hard_q_limits: bool = False  # with enforce_q_lims a gen lets its voltage go there, so these are never eased

    @property
    def are_plain(self) -> bool:
        """Whether the limits are the net's own."""
        return not self.no_worse and self.max_voltage_change_pu is None

    @property
    def leave_kept_limits(self) -> bool:
        """Whether a case that keeps the net's own limits has just those."""
        return not self.allowance and self.max_voltage_change_pu is None

    def rows(self, problem: Problem, bus_at_node: Mapping[int, int]) -> Limits:
        """The problem's limits, and then the rows on the voltage change, which bind nothing until their bounds are set.

        `bus_at_node` has the label of a bus for each node that is not inside an element.
        """
        if self.max_voltage_change_pu is None:
            return problem.limits
        parts = [problem.limits, _change_rows(problem, bus_at_node, self.max_voltage_change_pu)]
        names = (field.name for field in fields(Limits) if field.name != "C")
        labels = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return Limits(stacked([part.C for part in parts], problem.quantities.size), **labels)

    def limits_at(self, rows: Limits, y: Reals, excess: Reals | None = None) -> Limits:
        """The limits of one case. The arguments are those of `shifts`, with no axis for the cases."""
        if self.are_plain:
            return rows
        shifts = self.shifts(rows, y[:, None], None if excess is None else excess[:, None])
        return rows.eased(shifts[:, 0], y)

    def bounds(self, rows: Limits, y: Reals, excess: Reals | None = None) -> Reals:
        """Each row's bound in each case. A row on the unbalance that is shifted needs `limits_at` to be exact."""
        return rows.bound[:, None] + self.shifts(rows, y, excess)

    def shifts(self, rows: Limits, y: Reals, excess: Reals | None = None) -> Reals:
        """How far the rules move each row's bound, as (rows, cases).

        Args:
            rows: What `Rules.rows` gave.
            y: The quantities without the connection, with a column for each case.
            excess: A proved bound on each row there. With uncertain demand it is needed, as it is the worst case.
        """
        shifts: Reals = np.zeros((len(rows), y.shape[1]))
        is_change = rows.kind == LimitKind.VOLTAGE_CHANGE
        if self.no_worse:
            shifts = self._easing(rows, y, rows.excess(y) if excess is None else excess)
        if is_change.any():
            change = rows.subset(np.flatnonzero(is_change))
            shifts[is_change] = _shift_to(change, change.excess(y), change.limit)
        return shifts

    def _easing(self, rows: Limits, y: Reals, excess: Reals) -> Reals:
        """This shifts each limit to max(L, x0 + allowance)."""
        divisor = rows.divisor(y)
        excess = _worst_of_each_branch(rows, excess) / divisor
        if self.allowance:
            easing = np.maximum(_shift_to(rows, excess, self._margins(rows)), 0.0)
        else:
            easing = np.where(excess * divisor > TOLERANCE, excess, 0.0)
        if self.hard_q_limits:
            easing[np.isin(rows.kind, _ON_Q) & (rows.et != "ext_grid")] = 0.0
        return easing * divisor

    def _margins(self, rows: Limits) -> Reals:
        """The allowance in each row's own unit."""
        kinds = [np.isin(rows.kind, ON_VOLTAGE), np.isin(rows.kind, _IN_PERCENT)]
        return self.allowance * np.select(kinds, [1.0, _PERCENT], np.abs(rows.limit))


def _shift_to(rows: Limits, excess: Reals, margin: Reals) -> Reals:
    """The shifts that put each limit `margin` beyond the value at which its row lies `excess` beyond its bound."""
    gain = rows.gain[:, None]
    move = np.sign(gain) * margin[:, None]
    square = np.abs(gain * (rows.bound[:, None] + excess) + rows.offset[:, None])
    moved_square = np.maximum(np.sqrt(square) + move, 0.0) ** 2
    return excess + np.where(rows.squared[:, None], moved_square - square, move) / gain


def _worst_of_each_branch(rows: Limits, excess: Reals) -> Reals:
    """A branch's limit has a row for each end and phase, and the worst of them is its loading."""
    loading = np.flatnonzero(rows.kind == LimitKind.LOADING)
    if not len(loading):
        return excess
    labels = np.rec.fromarrays([rows.case[loading], rows.et[loading], rows.element[loading]])
    _, branch, counts = np.unique(labels, return_inverse=True, return_counts=True)
    by_branch = loading[np.argsort(branch, kind="stable")]
    worst = excess.copy()
    worst[loading] = np.maximum.reduceat(excess[by_branch], np.cumsum(counts) - counts)[branch]
    return worst


def _change_rows(problem: Problem, bus_at_node: Mapping[int, int], most_pu: float) -> Limits:
    """A maximum and a minimum on the voltage of each bus and phase. One that is held cannot change, and has none."""
    network = problem.network
    at = problem.quantities
    can_change = np.isin(np.arange(len(network)), list(bus_at_node))
    if network.phases is None:
        can_change[network.held] = False
    phases = np.arange(len(network.phase_names))
    grid = np.meshgrid([1.0, -1.0], phases, np.flatnonzero(can_change), indexing="ij")
    outwards, phase, node = (axis.ravel() for axis in grid)
    gain = _SLOPE_OF_SQUARE * outwards
    count = len(node)
    return Limits(
        C=picking(network.by_phase(at.v)[phase, node], at.size, 1 / gain),
        bound=np.where(outwards > 0, _NO_MAXIMUM_PU**2 / gain, 0.0),
        kind=np.full(count, int(LimitKind.VOLTAGE_CHANGE)),
        case=np.zeros(count, int),
        node=node,
        et=np.full(count, "bus"),
        element=np.array([bus_at_node[k] for k in node.tolist()], np.int64),
        column=np.full(count, VOLTAGE_CHANGE),
        phase=np.array(network.phase_names)[phase],
        limit=np.full(count, float(most_pu)),
        gain=gain,
        offset=np.zeros(count),
        squared=np.ones(count, bool),
        half_width=np.full(count, np.inf),
        inner_margin=np.zeros(count),
    )
