"""Projected gradient ascent, which finds the probes where limit rows are highest in a box."""

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.limits import TOLERANCE
from .boxes import Probes, halves, highest_corners, offsets
from .tangents import EXTREMES, Tangents

_MOST_NEW_PROBES = 8  # of one ascent. Each costs a power flow for each step length, and one more
_CELLS = 400_000  # probes times quantities. A missing probe only costs a little width, so large nets get few
_LEAST_PROBES = 6
_WORTH_A_PROBE = 2e-3  # what an ascent must promise, as a share of the row's increase over the whole box
_DISTINCT = 0.3  # a row gets its own probe if another row's corner would miss this share of what it promises
# In widths of the box, along the unit that promises most. The last goes all the way to a corner.
_STEP_LENGTHS = np.array([0.5, 3.0, 1e6])


def ascend(model: Tangents, tangents: Indices, watched: Indices) -> Tangents | None:
    """The model with new probes, one step uphill from those of these tangents. None if that promises nothing."""
    promising = _promising(model, tangents)
    if not len(promising):
        return None
    places = _line_search(model, promising)
    distinct = {place.tobytes(): k for k, place in enumerate(places)}
    return model.with_probes(Probes(places, model.row[promising]).subset(np.array([*distinct.values()])), watched)


def climb_from_extremes(model: Tangents, rows: Indices, watched: Indices) -> Tangents | None:
    """The model with the corners that these rows' slopes at either extreme point to. None if it has them all.

    A convex row can have a second peak. A lower voltage limit has one where other feeders export so much that their
    reactive losses pull it down, and no ascent from the corner of most import leads there.
    """
    at = np.repeat(np.arange(EXTREMES), len(rows))
    rows = np.tile(rows, EXTREMES)
    places = np.where(model.boxes.slopes(model.points, at, rows) > 0, np.inf, -np.inf)
    known = np.vstack([model.offsets, offsets(model.widths, places)])
    first = np.unique(known + 0.0, axis=0, return_index=True)[1] - len(model.points)  # the sum turns -0.0 into 0.0
    new = first[first >= 0]
    return model.with_probes(Probes(places, rows).subset(new), watched) if len(new) else None


def _promising(model: Tangents, tangents: Indices) -> Indices:
    """The few tangents that promise most, but none that gets most of its promise at an earlier one's corner."""
    promise = model.increase_from_probe
    whole = model.increase_from_origin
    tangents = tangents[promise[tangents] > _WORTH_A_PROBE * whole[tangents] + TOLERANCE]
    relative_promise = promise[tangents] / (whole[tangents] + TOLERANCE)
    waiting = tangents[np.argsort(-relative_promise, kind="stable")]

    most_probes = max(_CELLS // len(model.boxes.origin.y), _LEAST_PROBES)
    count = min(_MOST_NEW_PROBES, most_probes - len(model.points))
    chosen: list[int] = []
    while len(waiting) and len(chosen) < count:
        chosen.append(waiting[0])
        slopes = model.slopes[waiting]
        corners = highest_corners(model.widths, slopes)
        missed = (slopes * (corners - corners[0])).sum(axis=1)
        waiting = waiting[missed > _DISTINCT * promise[waiting]]
    return np.array(chosen, int)


def _line_search(model: Tangents, tangents: Indices) -> Reals:
    """For each tangent, the probe along its projected gradient where its row is highest."""
    down, up = halves(model.widths)
    start = model.offsets[model.probe[tangents]]
    slopes = model.slopes[tangents]
    trials = _trial_offsets(model.widths, start, slopes)
    predicted = ((trials - start) * slopes).sum(axis=2)
    actual = _actual_increase(model, tangents, trials)

    # A concave row, such as an upper voltage limit, can peak on the way. At a share s of the way it has increased by
    # about s predicted - s^2 shortfall.
    shortfall = predicted - actual
    share = predicted / np.maximum(2 * shortfall, predicted)
    peak = share * predicted - share**2 * shortfall
    best = (peak.argmax(axis=0), np.arange(len(tangents)))
    probes = trials[best] + (1 - share[best][:, None]) * (start - trials[best])

    # Where the row still increases at the end of a range, the probe moves with that end.
    probes[(probes >= up) & (slopes > 0)] = np.inf
    probes[(probes <= -down) & (slopes < 0)] = -np.inf
    return probes


def _trial_offsets(widths: Reals, start: Reals, slopes: Reals) -> Reals:
    """Gradient steps in the box scaled to a cube, projected onto it, as step lengths by tangents by units."""
    down, up = halves(widths)
    span = down + up
    can_move = np.where(slopes > 0, start < up, start > -down)
    steepest = (np.abs(slopes) * span * can_move).max(axis=1)
    steps = _STEP_LENGTHS[:, None, None] * slopes * span**2 / steepest[:, None]
    return np.clip(start + steps, -down, up)


def _actual_increase(model: Tangents, tangents: Indices, trials: Reals) -> Reals:
    """How much higher each tangent's row is at its trials than at its probe. It is 0 where there is no power flow."""
    origin = model.boxes.origin
    rows = model.row[tangents]
    u = model.boxes.setpoints(model.widths, trials.reshape(-1, trials.shape[2]))
    _, y = origin.formulation.power_flows(u.T, None, origin)
    at_trials = origin.problem.limits.excess(y).T.reshape(len(trials), len(tangents), -1)
    after = at_trials[:, np.arange(len(tangents)), rows]
    before = np.array([point.values for point in model.points])[model.probe[tangents], rows]
    return np.nan_to_num(after - before)
