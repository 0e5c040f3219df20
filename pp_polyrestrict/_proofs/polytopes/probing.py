"""Where a polytope is likely to reach. That steers the sizing; the proof holds for any box and any probes."""

import numpy as np

from ..._equations.interface import Point
from ..._model.arrays import Complexes, Reals
from .box import Box
from .expansion import Conditions, Expansion, Factors, RemainderBound
from .rows import is_reachable

_TINY = 1e-30  # keeps a divisor above zero

_ENDLESS_RANGE = 16.0  # a set-point with no limit may move by this many times its typical size
_MOST_CAPACITIES = 4.0  # of its bus. On its own, such a power would move the voltage there by 0.8 pu
_BOX_SPARE = 1.1  # a bound that the limits imply is widened so, to leave the binding to them

_RANDOM_PROBES = 24
_FAR = 3.0  # how many half widths of the box a probe aims from its middle
_SCATTER = 0.3  # between the units that move together
_LONGEST_STEP = 0.7  # in half widths of the box
_PROJECTIONS = 15  # steps that bring a probe near the linearised limits

_MOST_FEEDBACK = 2.0  # times the remainders of the linear solution
_FEEDBACK_ROUNDS = 2  # of the remainders' effect on their own factors, in an estimate


def input_box(anchor: Point, limits: Conditions) -> Box:
    """The box has the units' ranges around the anchor, cut down to what the linearised limits could allow."""
    problem = anchor.problem
    free = problem.units.free
    furthest = _ENDLESS_RANGE * problem.unit_scale[free]
    lower = np.minimum(problem.units.lower - anchor.u, 0.0)[free]
    upper = np.maximum(problem.units.upper - anchor.u, 0.0)[free]
    box = Box(np.where(np.isfinite(lower), lower, -furthest), np.where(np.isfinite(upper), upper, furthest))
    # A far wider box would leave all that can be reached below a solver's tolerance.
    capacity = problem.network.capacity[problem.units.node]
    within_reach = _MOST_CAPACITIES * problem.units.layout.join(capacity, capacity, np.inf)[free]
    box = Box(np.maximum(box.lower, -within_reach), np.minimum(box.upper, within_reach))
    box = box.extended(-1.0, 1.0, limits.flat.slope.shape[1] - len(free))

    parts = [limits.flat]
    for circles in _linearly_reachable(limits, box).circles:
        main_axis = np.exp(-1j * principal_angle(circles.slope * box.half_width))
        parts += [circles.along(main_axis * quarter) for quarter in (1, 1j, -1, -1j)]
    slope = np.concatenate([part.slope for part in parts])
    # What a row has to spare if all other inputs are at their most helpful. The remainders may help by as much again.
    spare = np.maximum(-np.concatenate([part.constant for part in parts]), 0.0) - box.lowest(slope)
    rate = slope / np.maximum(_BOX_SPARE * spare + _TINY, 1e-6 * np.abs(slope) @ box.half_width)[:, None]
    upper = np.minimum(box.upper, 1 / np.maximum(rate.max(axis=0, initial=0.0), _TINY))
    lower = np.maximum(box.lower, 1 / np.minimum(rate.min(axis=0, initial=0.0), -_TINY))
    return Box(lower[: len(free)], upper[: len(free)])


def principal_angle(slope: Complexes) -> Reals:
    """Each complex row varies most along this angle in the plane."""
    return np.angle((slope**2).sum(axis=1)) / 2


def _linearly_reachable(limits: Conditions, box: Box) -> Conditions:
    no_remainders = np.zeros(limits.flat.gain.shape[1])
    flat = limits.flat[limits.flat.constant + box.highest(limits.flat.slope) > 0]
    return Conditions(flat, [part[is_reachable(part, box, no_remainders)] for part in limits.circles])


def probes(expansion: Expansion, box: Box) -> Reals:
    """The columns are inputs like the polytope's vertices: corners of the box, brought near the linearised limits."""
    units = expansion.anchor.problem.units
    drawn = np.zeros(len(box), complex)
    drawn[: len(units.free)] = np.ones(units.demand.shape[0]) @ units.demand @ units.basis
    rng = np.random.default_rng(0)  # a polytope depends on its net alone
    # All units draw more, or all less, in each direction of the P-Q plane.
    together = (drawn[:, None] * np.exp(0.25j * np.pi * np.arange(8))).real.round(9)
    tilts = np.hstack(
        [together / (np.abs(together).max(axis=0, initial=0.0) + _TINY), np.zeros((len(box), _RANDOM_PROBES))]
    )
    tilts += rng.normal(size=tilts.shape) * np.where(tilts == 0, 1.0, _SCATTER)
    # The projection of a target far outside is a vertex, as a linear program would give it.
    targets = box.middle[:, None] + _FAR * tilts * box.half_width[:, None]

    limits = _linearly_reachable(expansion.limits, box)
    for _ in range(_PROJECTIONS):
        targets = targets - _correction(limits, box, targets)
    inputs = np.clip(targets, box.lower[:, None], box.upper[:, None])
    for _ in range(_PROJECTIONS):
        inputs = np.clip(inputs - _correction(limits, box, inputs), box.lower[:, None], box.upper[:, None])
    return inputs


def _correction(limits: Conditions, box: Box, targets: Reals) -> Reals:
    """One step of the extrapolated parallel projection method moves each column towards all rows that it breaks."""
    inputs = np.clip(targets, box.lower[:, None], box.upper[:, None])
    metric = box.half_width**2
    flat = limits.flat
    excess = np.maximum(flat.constant[:, None] + flat.slope @ inputs, 0.0)
    multiplier = excess / (flat.slope**2 @ metric + _TINY)[:, None]
    gradient = flat.slope.T @ multiplier
    total = (multiplier * excess).sum(axis=0)
    for circles in limits.circles:
        rest = circles.minus_radius
        phasor = circles.centre[:, None] + circles.slope @ inputs
        excess = np.maximum(np.abs(phasor) + rest.constant[:, None] + rest.slope @ inputs, 0.0)
        multiplier = excess / (np.abs(circles.slope) ** 2 @ metric + _TINY)[:, None]
        outwards = phasor.conj() / (np.abs(phasor) + _TINY)
        gradient += (circles.slope.T @ (multiplier * outwards)).real + rest.slope.T @ multiplier
        total += (multiplier * excess).sum(axis=0)
    at_end = np.where(gradient > 0, inputs <= box.lower[:, None], inputs >= box.upper[:, None])
    gradient[at_end] = 0.0
    correction = total / (metric @ gradient**2 + _TINY) * metric[:, None] * gradient
    # The step counts on the entries that can move now, and would overshoot once others follow.
    longest = (np.abs(correction) / box.half_width[:, None]).max(axis=0, initial=0.0)
    return correction / np.maximum(longest / _LONGEST_STEP, 1.0)


def root_mean_square(values: Reals | Complexes) -> Reals:
    """The result is each row's typical modulus over the probes, and above zero."""
    return np.sqrt((np.abs(values) ** 2).mean(axis=1)) + _TINY


def remainders_at(factors: Factors, bound: RemainderBound, probes: Reals) -> Reals:
    """The result estimates h at each probe."""
    linear = np.abs(factors.slope @ probes) + factors.offset[:, None]
    h = bound.weights @ linear**2
    for _ in range(_FEEDBACK_ROUNDS):
        # Far out the feedback has no fixed point, and the polytope ends before that.
        h = bound.weights @ (linear + factors.gain @ np.minimum(h, _MOST_FEEDBACK * (bound.weights @ linear**2))) ** 2
    return h
