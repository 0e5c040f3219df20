"""The choices that trade a polytope's reach for its size. The proof holds for any of them."""

import numpy as np

from ..._model.arrays import Mask, Reals
from .box import Box
from .expansion import Circles, Conditions, Factors, Majorants, Role
from .probing import principal_angle, root_mean_square
from .squares import Shortlist, StandIns, left_to_pool

_TINY = 1e-30  # keeps a divisor above zero

# Each of these two is a share of a row's typical change, which is about the share of its reach that the polytope loses.
FACTOR_TOLERANCE = 2e-4  # for writing one factor in the stand-ins of others
CHORD_TOLERANCE = 5e-4  # for one chord, unless the next constant allows more
_KNOT_RATIO = 1.7  # chords between such knots exceed the square by 7.2 % at the most
_LEAST_CHANGE = 1e-6  # of a row that the set-points hardly move
_SLIGHT_SQUARES = 0.1  # the share of a row's slack that all chords which skip zero may take together

# The simplex method slows down with each stand-in that has a deviation, so a far shorter list is tried too.
SHORT_LIST_LOSS = 0.05  # for all the factors that it leaves out, by the list's own cautious estimate
_SHORT_LIST_COST = 0.02  # of any limit's slack: the most that it may really take at a typical probe
_FEEDBACK_ROUNDS = 3  # of the stand-ins' effect on each other, in an estimate

_MOST_STAND_INS = 600  # besides those of the set-points
_LEAST_SIZE = 0.3  # of a scaled set-point. A vertex may move one far that no probe does
_SLIGHT_FORM = 0.01  # the share of a stand-in that is left off its form, to keep that sparse
_SLIGHT_GAIN = 0.01  # ... and that its gains may grow by, to keep those sparse
_CONSTANT_GAINS = 0.02  # of a row's slack, for all the gains that become constants
_ROUNDING = 1 + 1e-9  # so that a share covers its largest gain for sure
_POOL_LOSS = 4.0  # roughly how many times too large a deviation becomes in the pool
_ROUNDING_OFFSET = 1e-7  # the pool's least offset, so that the anchor's mismatch does not decide a factor's share

_FORM_OVER_PROBES = 1.5  # a stand-in's form may be this many times its largest value at a probe
_CAP_OVER_PROBES = 3.0  # a stand-in's deviation may be this many times the largest at a probe
_CAP_OVER_BOX = 1.5  # ... and need not be more than this many times its estimate for the whole box

_LIMIT_ALLOWANCE = 2e-3  # of a limit's slack: what it gives up to stand in for others, and again to drop entries
_FEW_CIRCLES = 40  # those of a feeder with twenty branches
_MOST_MERGING = 3.0  # many circles give up at most this many allowances
_DOMAIN_ALLOWANCE = 0.1  # ... and of a condition that is not meant to bind


def remainder_prices(limits: Conditions, probes: Reals, typical_h: Reals) -> Reals:
    """Each price is the largest share of a row's typical change that one unit of a remainder takes."""
    parts = [(limits.flat.gain, limits.flat.constant, np.abs(limits.flat.slope @ probes))]
    for circles in limits.circles:
        constant = np.abs(circles.centre) + circles.minus_radius.constant
        modulus = np.abs(circles.centre[:, None] + circles.slope @ probes)
        parts.append((circles.modulus_gain, constant, np.abs(modulus - np.abs(circles.centre)[:, None])))
    prices = np.zeros(len(typical_h))
    for gain, constant, change in parts:
        size = np.maximum(np.maximum(-constant, change.max(axis=1)), gain @ typical_h) + _TINY
        prices = np.maximum(prices, (gain / size[:, None]).max(axis=0, initial=0.0))
    return prices


def shortlist(factors: Factors, prices: Reals, probes: Reals, typical_h: Reals, enough: float) -> Shortlist:
    """Greedily, the factor that costs most when it is written in others becomes a stand-in.

    It also stops once all that are left cost no more than `enough` together.
    """
    count, width = factors.slope.shape
    at_typical = np.append(1.0, typical_h)
    unit_sizes = np.maximum(root_mean_square(probes), _LEAST_SIZE)
    weighted = factors.slope * unit_sizes
    deviation = factors.deviation
    linear_sizes = root_mean_square(factors.slope @ probes)
    true_sizes = linear_sizes + deviation @ at_typical

    forms: list[Reals] = [np.eye(width)]
    deviations: list[Reals] = [np.zeros((width, len(at_typical)))]
    sizes = [unit_sizes]
    nearest = np.full(count, -1)
    multiple = np.zeros(count)
    bound = np.abs(weighted).sum(axis=1) + _POOL_LOSS * deviation @ at_typical  # each typical size, as written so far
    is_open = np.ones(count, bool)
    for place in range(width, width + _MOST_STAND_INS):
        loss = prices * (bound**2 - true_sizes**2) * is_open
        if loss.max(initial=0.0) <= FACTOR_TOLERANCE or np.maximum(loss, 0.0).sum() <= enough:
            break
        chosen = loss.argmax()
        is_slight = _slightest(np.abs(weighted[[chosen]]), _SLIGHT_FORM * linear_sizes[[chosen]])[0]
        form = np.where(is_slight, 0.0, factors.slope[chosen])
        forms.append(form[None])
        deviations.append(deviation[[chosen]])
        sizes.append(true_sizes[[chosen]])

        # Each factor tries the multiple that fits its slope and its deviation best, by least squares.
        direction = form * unit_sizes
        own_deviation = deviation[chosen] * at_typical
        along = weighted @ direction
        shares = np.abs(along) + deviation @ (own_deviation * at_typical)
        shares = np.where(along < 0, -shares, shares) / (direction @ direction + own_deviation @ own_deviation + _TINY)
        shares[chosen] = 1.0
        near = np.flatnonzero(np.abs(shares) * bound[chosen] > bound / _POOL_LOSS)
        on_units = np.abs(weighted[near] - shares[near, None] * direction).sum(axis=1)
        on_pool = left_to_pool(factors[near], deviation[chosen], shares[near]) @ at_typical
        new_bound = np.abs(shares[near]) * true_sizes[chosen] + on_units + _POOL_LOSS * on_pool
        is_better = ((new_bound < bound[near]) & is_open[near]) | (near == chosen)
        bound[near[is_better]] = new_bound[is_better]
        nearest[near[is_better]] = place
        multiple[near[is_better]] = shares[near[is_better]]
        is_open[chosen] = False

    listed = np.vstack([*deviations, np.zeros(len(at_typical))])
    # The pool counts each factor's deviation in units of what that factor can afford.
    spare = FACTOR_TOLERANCE / (prices + _TINY)
    affordable = spare / (np.sqrt(bound**2 + spare) + bound)  # sqrt(bound^2 + spare) - bound, with no cancellation
    pool = (left_to_pool(factors, listed[nearest], multiple) / affordable[:, None]).max(axis=0, initial=0.0)
    pool[0] = max(pool[0], _ROUNDING_OFFSET * (pool @ at_typical))
    listed[-1] = pool
    sizes.append(np.array([pool @ at_typical + _TINY]))
    return Shortlist(np.vstack([*forms, np.zeros(width)]), listed, np.concatenate(sizes), nearest, multiple)


def is_short_list_enough(limits: Conditions, with_short_list: Reals, with_long_list: Reals) -> bool:
    """The arguments are the bounds on the remainders at a typical probe."""
    extra = np.maximum(with_short_list - with_long_list, 0.0)
    parts = [(limits.flat.gain, -limits.flat.constant), *((part.modulus_gain, part.slack) for part in limits.circles)]
    return all((gain @ extra <= _SHORT_LIST_COST * np.maximum(slack, 0.0)).all() for gain, slack in parts)


def typical_squares(stand_ins: StandIns, probes: Reals) -> Reals:
    """The result estimates the mean of s over the probes."""
    linear = np.abs(stand_ins.forms @ probes) + stand_ins.offset[:, None]
    squares = linear**2
    for _ in range(_FEEDBACK_ROUNDS):
        squares = np.minimum(linear + stand_ins.gain @ squares, 1.0) ** 2
    return squares.mean(axis=1)


def _slightest(sizes: Reals, allowance: Reals) -> Mask:
    """The mask has the smallest entries of each row, as many as add up to its allowance."""
    order = sizes.argsort(axis=1)
    within = np.take_along_axis(sizes, order, axis=1).cumsum(axis=1) <= allowance[:, None]
    mask = np.zeros(sizes.shape, bool)
    np.put_along_axis(mask, order, within, axis=1)
    return mask


def caps(forms: Reals, offset: Reals, gain: Reals, probes: Reals, box: Box) -> Reals:
    """Each stand-in may reach its cap. Low caps let more rows go, and must still lie beyond the limits."""
    has_deviation = (offset > 0) | gain.any(axis=1)
    on_box = box.highest_absolute(forms)
    at_probes = np.abs(forms @ probes)
    likely = _FORM_OVER_PROBES * at_probes.max(axis=1) + np.abs(forms).max(axis=1, initial=0.0)
    linear = np.where(has_deviation, np.minimum(on_box, likely), on_box) + offset

    at_probes = at_probes + offset[:, None]
    # A vertex may also move one set-point that no probe does.
    for_probes = _CAP_OVER_PROBES * (gain @ at_probes**2).max(axis=1) + (gain * linear**2).max(axis=1)
    found = linear
    for _ in range(_FEEDBACK_ROUNDS):
        found = linear + np.minimum(for_probes, _CAP_OVER_BOX * gain @ found**2)
    return found + _DOMAIN_ALLOWANCE * offset + _TINY**0.5


def slight_gains(stand_ins: StandIns, box: Box, gain: Reals, slack: Reals) -> Mask:
    """The mask has the stand-ins' gains that can be constants, as all of them take little of any row's slack."""
    feedback = stand_ins.gain
    gain = gain + gain @ np.minimum(feedback, 1.0)
    prices = (gain / np.maximum(slack, _TINY)[:, None]).max(axis=0, initial=0.0)
    # A constant also brings a stand-in nearer to its cap, unless that is out of reach in any case.
    can_reach_cap = box.highest_absolute(stand_ins.forms) + stand_ins.offset + feedback.sum(axis=1) > 1
    below_cap = np.maximum(1 - stand_ins.offset, _TINY)
    prices = prices + can_reach_cap * _CONSTANT_GAINS / (_DOMAIN_ALLOWANCE * below_cap)
    costs = prices[:, None] * feedback
    return _slightest(costs.reshape(1, -1), np.array([_CONSTANT_GAINS])).reshape(costs.shape)


def with_few_gains(stand_ins: StandIns, probes: Reals) -> StandIns:
    """The result has each stand-in's slight gains raised to a share of one sum."""
    gain = stand_ins.gain
    linear = root_mean_square(stand_ins.forms @ probes) + stand_ins.offset
    sizes = linear + gain @ linear**2
    total = (gain / sizes[:, None]).max(axis=0, initial=0.0)
    total /= total.sum() + _TINY
    needed = _ROUNDING * (gain / (total + _TINY)).max(axis=1, initial=0.0)
    return stand_ins.with_shared_gain(total, np.minimum(_SLIGHT_GAIN * linear / (total @ sizes**2 + _TINY), needed))


def knots(stand_ins: StandIns, box: Box, gain: Reals, slack: Reals, change: Reals) -> list[Reals]:
    """Each stand-in's knots span its range. They lie closest near zero, and where its square weighs most on a row.

    The last arguments have each row's gains on s, its slack at the anchor, and its largest change at a probe.
    """
    has_deviation = stand_ins.has_deviation
    lowest = np.where(has_deviation, 0.0, np.minimum(box.lowest(stand_ins.forms), 0.0))
    highest = np.where(has_deviation, 1.0, np.maximum(box.highest(stand_ins.forms), 0.0))
    # The caps are rows too, and a square also weighs on a row through the other stand-ins.
    feedback = stand_ins.gain
    gain = np.vstack([gain + gain @ np.minimum(feedback, 1.0), _DOMAIN_ALLOWANCE * feedback])
    slack = np.append(slack, np.ones(len(feedback)))
    typical = np.maximum(np.maximum(slack, np.append(change, np.zeros(len(feedback)))), _LEAST_CHANGE)

    # A chord exceeds the square by at most a quarter of its squared length.
    prices = (gain / typical[:, None]).max(axis=0, initial=0.0)
    lengths = 2 * np.sqrt(CHORD_TOLERANCE / (prices + _TINY))
    # One across zero is above it at the anchor too, so it must fit in the slack there.
    across_zero = (gain / np.maximum(slack, _TINY)[:, None]).max(axis=0, initial=0.0) * (highest - lowest) ** 2 / 4
    is_slight = across_zero <= min(CHORD_TOLERANCE, _SLIGHT_SQUARES / max(len(stand_ins), 1))
    found = []
    for low, high, length, slight in zip(lowest, highest, lengths, is_slight, strict=True):
        if slight or low == high:
            found.append(np.array([low, high]))
        else:
            found.append(np.array([*(-knot for knot in _ladder(-low, length)), 0.0, *_ladder(high, length)[::-1]]))
    return found


def _ladder(end: float, length: float) -> list[float]:
    """The knots fall from `end` towards zero, until one chord of this length covers the rest."""
    ladder = [end] if end > 0 else []
    while ladder and ladder[-1] > length:
        ladder.append(ladder[-1] / _KNOT_RATIO)
    return ladder


def slight_entries(rows: Majorants, box: Box, slack: Reals) -> Mask:
    """The mask has the entries of (slope, gain) that together could take only a little of each row's slack."""
    sizes = np.abs(rows.matrix) * (box.upper - box.lower)
    return _slightest(sizes, allowance(rows, slack))


def slight_parts(slope: Reals, box: Box, most: Reals) -> Reals:
    """The result has those entries of each row that together could reach no more than `most`, and zeros elsewhere."""
    return np.where(_slightest(np.abs(slope) * box.extent, most), slope, 0.0)


def allowance(rows: Majorants, slack: Reals) -> Reals:
    """Each condition may give up this much of its slack at the anchor, to make the polytope smaller."""
    shares = np.select([rows.role == Role.NET_LIMIT, rows.role == Role.DOMAIN], [_LIMIT_ALLOWANCE, _DOMAIN_ALLOWANCE])
    return shares * np.maximum(slack, 0.0)


def merging_allowance(circles: Circles) -> Reals:
    """Each circle may give up this much to stand in for others. The more there are, the more that saves."""
    factor = np.clip(len(circles) / _FEW_CIRCLES, 1.0, _MOST_MERGING)
    rest = circles.minus_radius
    return allowance(rest, circles.slack) * np.where(rest.role == Role.DOMAIN, 1.0, factor)


def is_round(circles: Circles, box: Box, highest_h: Reals) -> Mask:
    """The mask has the circles that need many sides: the phasor passes two corners, or the radius may vanish."""
    radius = -circles.minus_radius.constant
    slope = circles.slope * box.half_width
    across = np.abs((slope * np.exp(-1j * principal_angle(slope))[:, None]).imag).sum(axis=1)
    return (across > circles.corners[2] * radius) | (circles.modulus_gain @ highest_h > radius)
