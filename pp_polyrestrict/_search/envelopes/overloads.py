"""Search a box for the points that break limits furthest. It serves a warning, and proves nothing."""

import numpy as np

from ..._model.arrays import Indices, Reals
from ..._model.demand import UncertainDemand
from ..._model.limits import TOLERANCE
from ..._proofs import SetpointBox, prove_range
from .ascent import ascend
from .boxes import Boxes, halves
from .survey import Survey
from .tangents import Tangents, sample_rows

_ASCENTS = 6


def worst_quantities(boxes: Boxes, widths: Reals) -> Reals:
    """In columns, the y of the points where the origin's limits are found highest, uncertain demand included."""
    origin = boxes.origin
    watched = _rows_not_cleared(boxes, widths)
    model = None
    if len(watched):
        model = Tangents.of(boxes, widths, Survey(boxes).with_hidden_corners(widths, boxes.first_probes), watched)
    if model is None:
        return origin.y[:, None]

    # A current lies above its tangent, so a tangent that stays within the limit does not yet clear its row.
    for _ in range(_ASCENTS):
        higher = ascend(model, np.flatnonzero(np.isin(model.row, watched)), watched)
        if higher is None:
            break
        model = higher
    columns = [point.y[:, None] for point in model.points]
    if origin.problem.uncertain is not None:
        columns += _at_worst_demand(model, watched, origin.problem.uncertain)
    return np.hstack(columns)


def _rows_not_cleared(boxes: Boxes, widths: Reals) -> Indices:
    """A sample of the rows that the proof of the box cannot keep within their limits."""
    origin = boxes.origin
    down, up = halves(widths)
    excess = prove_range(origin.formulation, SetpointBox(origin.u, boxes.directions, -down, up))
    if excess is None:
        excess = np.ones(len(origin.values))
    return sample_rows(np.flatnonzero(excess > TOLERANCE), excess)


def _at_worst_demand(model: Tangents, watched: Indices, uncertain: UncertainDemand) -> list[Reals]:
    """For each watched row, the y at its worst probe and at the corner of the demand that its slopes point to."""
    worst_probe = model.excess[:, watched].argmax(axis=0)
    columns = []
    for probe in np.unique(worst_probe):
        point = model.points[probe]
        rows = point.problem.limits.C[watched[worst_probe == probe]]
        by_demand, _ = point.sensitivities(rows.toarray().T)
        extra_p = np.sign(by_demand.real.T) * uncertain.radius.real
        extra_q = np.sign(by_demand.imag.T) * uncertain.radius.imag
        extra = uncertain.centre + extra_p + 1j * extra_q
        _, y = point.formulation.power_flows(point.u[:, None], extra.T, point)
        columns.append(y)
    return columns
