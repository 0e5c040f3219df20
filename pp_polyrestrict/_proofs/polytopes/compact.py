"""A polytope with few rows: the state is solved out, and only a few squares stand for all the remainders."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Mask, Reals
from ..gate import NotProved
from . import probing, sizing
from .box import Box
from .chords import Chords
from .encoding import Encoding
from .expansion import Circles, Conditions, Expansion, Factors, Majorants, RemainderBound
from .polygons import Polygons, inscribe, joined, without_implied_circles, without_phasor_entries, without_uncertainty
from .polytope import LinearSystem, Polytope
from .rows import at_worst_uncertainty, breakable_rows, is_reachable, without_entries, without_implied
from .squares import Shortlist, StandIns, bound_on_squares, bound_on_stand_ins, on_squares

_SLIGHT_MARGIN = 1e-4  # up to this, a limit that is left out is as good as kept with the margin
_ROUNDING = 1e-12  # by which a scaled set-point may pass the box


@dataclass(frozen=True, eq=False)
class CompactPolytope(Polytope):
    """The t in `box` that keep `rows` and `polygons`, for some s above the chords of the stand-ins."""

    expand: Callable[..., Expansion]
    scale: Reals  # t is the change in the free set-points over this
    box: Box
    stand_ins: StandIns
    chords: Chords
    rows: Majorants
    polygons: Polygons

    def _keeps_net_limits(self, u: Reals) -> bool:
        """No gain is negative, so it is enough to try the least s."""
        t = (u - self.anchor.u)[self.anchor.problem.units.free] / self.scale
        if (t < self.box.lower - _ROUNDING).any() or (t > self.box.upper + _ROUNDING).any():
            return False
        squares = bound_on_stand_ins(self.stand_ins, self.chords, t)
        if squares is None:
            return False
        values = self.rows.constant + self.rows.slope @ t + self.rows.gain @ squares
        return bool((values <= 0).all() and (self.polygons.values(t, squares) <= 0).all())

    def for_margin(self, margin: float) -> Polytope | None:
        return compact_polytope(self.anchor, self.expand, margin) if margin > _SLIGHT_MARGIN else None

    @cached_property
    def system(self) -> LinearSystem:
        encoding = Encoding(self.box, self.stand_ins, self.chords, self.rows, self.polygons)
        inequalities = [*encoding.inequalities(), *self._unit_rows(self.scale, self.box.lower, self.box.upper)]
        return LinearSystem.of(self.scale, inequalities, encoding.equations(), encoding.auxiliary)


@dataclass(frozen=True, eq=False)
class _Remainders:
    """The remainders are at most h = per_square s, where s bounds the squares of the stand-ins."""

    stand_ins: StandIns
    per_square: Reals


def compact_polytope(anchor: Point, expand: Callable[..., Expansion], margin: float = 0.0) -> CompactPolytope:
    """Build the polytope around a feasible anchor, with every limit of the net tightened by `margin`."""
    expansion = expand(anchor)
    unscaled = probing.input_box(anchor, expansion.limits)
    count = len(unscaled)
    scale = unscaled.extent
    box = Box(unscaled.lower / scale, unscaled.upper / scale)
    inputs = unscaled.extended(-1.0, 1.0, expansion.factors.slope.shape[1] - count)
    probes = probing.probes(expansion, inputs)
    bound = expansion.remainder_bound(probes)
    remainders = _bound_remainders(expansion, bound, scale, box, probes)
    per_square = remainders.per_square
    _require_finite(per_square, remainders.stand_ins.forms, remainders.stand_ins.offset, remainders.stand_ins.gain)

    # No stand-in exceeds 1, and so no square needs to.
    variables = box.extended(0.0, 1.0, len(remainders.stand_ins))
    highest_h = per_square.sum(axis=1)
    conditions = expansion.limits.tightened(margin) + bound.domain
    narrow = []
    polygons = []
    for circles in conditions.circles:
        circles = circles[is_reachable(circles, inputs, highest_h)]
        is_round = sizing.is_round(circles, inputs, highest_h)
        narrow.append(circles[~is_round])
        polygons.append(_polygons(without_uncertainty(circles[is_round], count), per_square, scale, box, variables))
    rows = breakable_rows(Conditions(conditions.flat, narrow), inputs, highest_h)
    rows = _pruned(on_squares(at_worst_uncertainty(rows, count), per_square, scale), variables)

    no_chords = Chords.between([])
    polytope = CompactPolytope(anchor, expand, scale, box, remainders.stand_ins, no_chords, rows, joined(polygons))
    return _with_chords(polytope, probes[:count] / scale[:, None])


def _require_finite(*arrays: Reals) -> None:
    """Rows are left out by comparisons with these, which say nothing of a NaN."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise NotProved("its remainders have no finite bound")


def _bound_remainders(
    expansion: Expansion, bound: RemainderBound, scale: Reals, box: Box, probes: Reals
) -> _Remainders:
    """P2 and P3 together bound the remainders by the squares of the stand-ins."""
    factors = _on_setpoints(expansion.factors, scale)
    t = probes[: len(scale)] / scale[:, None]
    h_at_probes = probing.remainders_at(expansion.factors, bound, probes)
    prices = bound.weights.T @ sizing.remainder_prices(expansion.limits, probes, h_at_probes.mean(axis=1))

    def bound_with(enough: float) -> _Remainders:
        shortlist = sizing.shortlist(factors, prices, t, h_at_probes.mean(axis=1), enough)
        return _capped(shortlist, bound.weights @ bound_on_squares(factors, shortlist), t, box)

    long = bound_with(0.0)
    short = bound_with(sizing.SHORT_LIST_LOSS)
    typical_h = (one.per_square @ sizing.typical_squares(one.stand_ins, t) for one in (short, long))
    return short if sizing.is_short_list_enough(expansion.limits, *typical_h) else long


def _capped(shortlist: Shortlist, per_square: Reals, probes: Reals, box: Box) -> _Remainders:
    """The result counts each stand-in in units of its cap."""
    offset = shortlist.deviation[:, 0]
    gain = shortlist.deviation[:, 1:] @ per_square
    caps = sizing.caps(shortlist.forms, offset, gain, probes, box)
    stand_ins = StandIns(
        forms=shortlist.forms / caps[:, None],
        offset=offset / caps,
        own_gain=gain * caps**2 / caps[:, None],
        share=np.zeros(len(caps)),
        total=np.zeros(len(caps)),
    )
    return _Remainders(stand_ins, per_square * caps**2)


def _on_setpoints(factors: Factors, scale: Reals) -> Factors:
    """The result is on the scaled set-points alone. The uncertain inputs' largest effect joins the offset."""
    spread = np.abs(factors.slope[:, len(scale) :]).sum(axis=1)
    return Factors(factors.slope[:, : len(scale)] * scale, factors.offset + spread, factors.gain)


def _pruned(rows: Majorants, variables: Box) -> Majorants:
    """P6: the result has fewer rows and fewer entries, and asks no less."""
    rows = without_implied(rows, variables, sizing.allowance(rows, -rows.constant))
    return without_entries(rows, variables, sizing.slight_entries(rows, variables, -rows.constant))


def _polygons(circles: Circles, per_square: Reals, scale: Reals, box: Box, variables: Box) -> Polygons:
    """P5 and P6 give the polygons of the round circles."""
    minus_radius = on_squares(circles.minus_radius, per_square, scale)
    circles = replace(circles, slope=circles.slope * scale, minus_radius=minus_radius)
    # The circles that the box overshoots most come first.
    overshoot = box.highest_modulus(circles.centre, circles.slope) / -minus_radius.constant
    circles = circles[np.argsort(-overshoot, kind="stable")]
    circles = without_implied_circles(circles, box, variables, sizing.merging_allowance(circles))

    rest = circles.minus_radius
    most = sizing.allowance(rest, circles.slack)
    rest = without_entries(rest, variables, sizing.slight_entries(rest, variables, circles.slack))
    real = sizing.slight_parts(circles.slope.real, box, most)
    imaginary = sizing.slight_parts(circles.slope.imag, box, most)
    return inscribe(without_phasor_entries(replace(circles, minus_radius=rest), box, real, imaginary), variables)


def _with_chords(polytope: CompactPolytope, probes: Reals) -> CompactPolytope:
    """P7: the result has chords for the stand-ins that are still needed, and no other stand-ins."""
    rows = polytope.rows
    polygons = polytope.polygons
    rest = polygons.rest
    gain = np.vstack([rows.gain, rest.gain])
    slack = -np.concatenate([rows.constant, np.abs(polygons.centre) + rest.constant])
    stand_ins = polytope.stand_ins
    stand_ins = stand_ins.with_constant_gain(sizing.slight_gains(stand_ins, polytope.box, gain, slack))
    needed = np.flatnonzero(_is_needed(stand_ins, gain.sum(axis=0) > 0, polytope.box))
    stand_ins = sizing.with_few_gains(stand_ins.subset(needed), probes)

    change = np.abs(np.vstack([rows.slope, polygons.slope]) @ probes).max(axis=1)
    return replace(
        polytope,
        stand_ins=stand_ins,
        chords=Chords.between(sizing.knots(stand_ins, polytope.box, gain[:, needed], slack, change)),
        rows=replace(rows, gain=rows.gain[:, needed]),
        polygons=replace(polygons, rest=replace(rest, gain=rest.gain[:, needed])),
    )


def _is_needed(stand_ins: StandIns, is_in_rows: Mask, box: Box) -> Mask:
    """P6: a stand-in can go if it cannot pass 1 and nothing that stays depends on it. Its square then counts as 1."""
    gain = stand_ins.gain
    highest = box.highest_absolute(stand_ins.forms) + stand_ins.offset + gain.sum(axis=1)
    is_needed = is_in_rows | (stand_ins.has_deviation & (highest > 1))
    while (more := gain[is_needed].any(axis=0) & ~is_needed).any():
        is_needed |= more
    return is_needed
