"""The default method: each step is the best point of the moving-box restriction around the last."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._model.arrays import Array
from .._model.limits import TOLERANCE
from .._model.problem import Problem
from .._restrictions.box import Anchor, anchor_at, feasible_at
from .._restrictions.fold import fold
from .._restrictions.shorten import longest
from .conic import Unbounded
from .loop import Prices, StopReason
from .program import Pull, Step, StepProgram
from .rows import RowPicker
from .sensitivity import cost_sizes, merit_order

_MARGIN = 3e-8  # how far inside the limits a step aims, to absorb the solver's error
_REPAIRS = 3
_MAX_RESTORING_STEPS = 60


class MovingBox:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.tolerance = tolerance
        self.prices: Prices | None = None
        self.concave = False  # whether losses were found to pay, which makes for several local optima
        self.scouting = False  # if so, stop once that is found
        self._lean = True
        self._folding = fold(problem)
        self._rows = RowPicker(problem.limits, self._folding)
        self._stride = np.inf  # the last step, relative to the units' sizes
        self._gained = 0.0
        self._small_gains = 0

    def step(self, anchor: Anchor) -> tuple[Anchor | None, StopReason | None]:
        problem = anchor.problem
        cost_scale, at_stake = cost_sizes(anchor)
        obvious = anchor.u if cost_scale == 0 else merit_order(problem, anchor.u) if self._lean else None
        if obvious is not None:
            arrived = np.array_equal(obvious, anchor.u)
            found = None if arrived else _improved(anchor, obvious)
            if arrived or found is not None:
                self.prices = Prices(np.zeros(len(problem.limits)))
                return found, StopReason.CONVERGED

        negligible = self.tolerance * (at_stake + self._gained) + 1e-9 * cost_scale
        if self._lean:
            found, promised = self._lean_step(anchor, cost_scale, negligible)
            if self.concave and self.scouting:
                return None, StopReason.STALLED
        if not self._lean:
            found, promised = self._best_step(anchor, cost_scale, negligible)
        if found is None:
            if promised <= negligible:
                return None, StopReason.CONVERGED
            if len(self._folding.kept) < len(problem.feeder):
                self._folding = fold(problem, keep_all=True)
                return self.step(anchor)
            return None, StopReason.STALLED
        gain = anchor.cost - found.cost
        self._gained += gain
        if self._lean and self.prices is not None:
            # The relaxation's optimum is reached, and its dear limits are used up as it foresaw.
            left_over = abs(promised - gain) + self.prices.rows @ np.abs(found.excess)
            if left_over <= 0.3 * self.tolerance * (at_stake + self._gained):
                return found, StopReason.CONVERGED
        self._note_stride(anchor, found)
        self._small_gains = self._small_gains + 1 if gain <= negligible else 0
        if self._small_gains and promised <= 10 * negligible:
            return found, StopReason.CONVERGED
        return found, StopReason.STALLED if self._small_gains > 3 else None

    def pulled_step(self, anchor: Anchor, pull: Pull) -> Anchor:
        """A feasible step for the cost plus a pull. The cost itself may rise."""
        self._stride, self._small_gains = np.inf, 0
        step = self._solve(StepProgram(anchor, self._folding, 1.0), _room(anchor), cost_sizes(anchor)[0], pull)
        if step is None:
            return anchor
        return longest(lambda share: _proved(anchor, _between(anchor, step.u, share)))[1] or anchor

    def restore(self, anchor: Anchor) -> Anchor:
        """Step until the limits hold. Returns the least-violating point if they never do."""
        limits, aim_at_cost = anchor.problem.limits, True
        for _ in range(_MAX_RESTORING_STEPS if len(anchor.problem.units.free) else 0):
            if anchor.feasible:
                break
            program = StepProgram(anchor, self._folding, _zoom(violation(anchor)))
            room = -anchor.excess - np.minimum(10 * _MARGIN, limits.half_width / 2)
            step = self._solve(program, room, cost_sizes(anchor)[0] or None) if aim_at_cost else None
            found = None if step is None else _less_violating(anchor, step.u)
            if found is None:
                aim_at_cost = False
                step = self._solve(program, room, None)
                found = None if step is None else _less_violating(anchor, step.u)
            if found is None:
                break
            stuck = not aim_at_cost and violation(found) > (1 - 1e-4) * violation(anchor)
            anchor = found
            if stuck:
                break
        return anchor

    def _lean_step(self, anchor: Anchor, cost_scale: float, negligible: float) -> tuple[Anchor | None, float]:
        """Like `_best_step`, by the lean program. If that lets the step down, it is not used again."""
        program = StepProgram(anchor, self._folding, _zoom(self._stride), lean=True)
        self._lean, step = False, None
        for step in self._proposals(program, _room(anchor), cost_scale):
            if step is None:
                break
            there = anchor_at(anchor.problem, step.u, anchor)
            if step.gain > negligible and _imagined(anchor, step, there):
                self.concave, self._rows = True, RowPicker(anchor.problem.limits, self._folding)
                return None, np.inf
        if step is None:
            return None, np.inf
        self.prices = Prices(step.row_prices, step.line_weights)
        share, found = longest(partial(_improved, anchor, step.u, known=there))
        self._lean = share >= 0.5 or step.gain <= negligible
        return found, step.gain

    def _best_step(self, anchor: Anchor, cost_scale: float, negligible: float) -> tuple[Anchor | None, float]:
        """The best proved step, and the gain that the program promised."""
        program = StepProgram(anchor, self._folding, _zoom(self._stride))
        room = _room(anchor)
        best, promised = None, np.inf
        for attempt in range(_REPAIRS):
            step = self._solve(program, room, cost_scale)
            if step is None:
                break
            if attempt == 0:
                self.prices, promised = Prices(step.row_prices, step.line_weights), step.gain
            share, found = longest(partial(_improved, anchor, step.u))
            if found is not None and (best is None or found.cost < best.cost):
                best = found
            if share >= 0.5 or promised <= negligible:
                break
            # A step along a limit gains nothing from being shortened. Aim inside by what the program overlooked.
            overlooked = _excess(anchor, step.u)
            if not np.isfinite(overlooked).all() or overlooked.max(initial=0.0) <= TOLERANCE:
                break
            self._rows.watched |= overlooked > 0
            room = np.where(overlooked > 0, np.minimum(room, step.rise - 1.5 * overlooked - _MARGIN), room)
        return best, promised

    def _solve(
        self, program: StepProgram, room: Array, cost_scale: float | None, pull: Pull | None = None
    ) -> Step | None:
        return list(self._proposals(program, room, cost_scale, pull))[-1]

    def _proposals(
        self, program: StepProgram, room: Array, cost_scale: float | None, pull: Pull | None = None
    ) -> Iterator[Step | None]:
        """Solve with the limits that may be reached, and again while the answer passes one that was left out."""
        rows = self._rows.near(program.anchor, room, self._stride)
        while True:
            try:
                step = program.solve(np.flatnonzero(rows), room, cost_scale, pull)
            except Unbounded:
                if rows.all():
                    raise
                rows[:] = True
                continue
            yield step
            if step is None:
                return
            left = room - step.rise
            missed = ~rows & (left < -_MARGIN / 2)
            # Shortening the step a little is cheaper than solving again.
            if not missed.any() or (room[missed] > (0.7 if pull else 0.9) * step.rise[missed]).all():
                self._rows.remember(left, missed)
                return
            rows = self._rows.widen(rows, room, left, missed)

    def _note_stride(self, anchor: Anchor, found: Anchor) -> None:
        free = anchor.problem.units.free
        self._stride = float((np.abs(found.u - anchor.u)[free] / anchor.problem.unit_scale[free]).max())


def _zoom(size: float) -> float:
    return float(np.clip(3 * np.sqrt(size), 1e-3, 1.0))


def _room(anchor: Anchor) -> Array:
    return np.maximum(-anchor.excess - np.minimum(_MARGIN, anchor.problem.limits.half_width / 4), 0.0)


def _excess(anchor: Anchor, u: Array) -> Array:
    if anchor.problem.swing is None:
        return anchor.excess_over(anchor.enclose(u))
    found = anchor_at(anchor.problem, u, anchor)
    return anchor.excess_over(None) if found is None else found.excess


def _imagined(anchor: Anchor, step: Step, there: Anchor | None) -> bool:
    """Whether a lean step counts on losses that its power flow does not have. It only does so where they pay."""
    if there is None or anchor.cost - there.cost < 0.9 * step.gain:
        return True
    beyond = there.excess - np.maximum(anchor.excess + step.rise, 0.0)
    return bool((beyond > 1e-3 + 0.02 * np.abs(step.rise)).any())


def _proved(anchor: Anchor, u: Array, known: Anchor | None = None) -> Anchor | None:
    """The anchor at u, if u lies in the restriction around `anchor` and its own power flow passes the test too."""
    # With uncertain demand the box is wide from the start, and only its test at the new point is tight enough.
    if anchor.problem.swing is None and not anchor.proves(anchor.enclose(u, give_up=True)):
        return None
    if known is not None and known.u is u:
        return known if known.feasible else None
    return feasible_at(anchor.problem, u, anchor)


def _improved(anchor: Anchor, u: Array, share: float = 1.0, known: Anchor | None = None) -> Anchor | None:
    found = _proved(anchor, _between(anchor, u, share), known)
    return found if found is not None and found.cost <= anchor.cost else None


def violation(anchor: Anchor) -> float:
    return float(np.maximum(anchor.excess, 0.0).sum())


def _between(anchor: Anchor, u: Array, share: float) -> Array:
    return u if share == 1 else anchor.problem.units.project(anchor.u + share * (u - anchor.u))


def _less_violating(anchor: Anchor, u: Array) -> Anchor | None:
    for share in 0.5 ** np.arange(12):
        found = anchor_at(anchor.problem, _between(anchor, u, share), anchor)
        if found is not None and violation(found) < violation(anchor):
            return found
    return None
