"""Where the search for a schedule starts."""

from collections.abc import Iterator

import numpy as np

from ..._equations.choice import formulation_for
from ..._equations.interface import Point
from ..._model.limits import TOLERANCE
from ..._proofs import feasible_point
from ..._search.start import warm_start
from .shortfall import Steps, check_reachable, dispatch_alone, no_power_flow


def starts(steps: Steps) -> Iterator[Point]:
    """Power flows to start from: with all units as idle as they may be, then with a dispatch for each step alone."""
    horizon, problem = steps.horizon, steps.horizon.problem
    check_reachable(steps)
    formulation = formulation_for(problem.network)(problem)
    u = horizon.project(problem.units.idle(horizon.joined([reading.present for reading in steps.readings])))
    if (idle := formulation.power_flow(u)) is not None:
        yield idle
    failing, last = np.arange(len(horizon)) if idle is None else horizon.row_step[idle.values > TOLERANCE], None
    u = u.copy()
    for t in np.unique(failing):
        reading, own = steps.readings[t], horizon.u_entries[t]
        point = feasible_point(reading.formulation, u[own]) if idle is None else None
        if point is None and last is not None:
            point = warm_start(reading.formulation, reading.present, last)
        u[own] = last = (point or dispatch_alone(steps, t)).u
    if (point := formulation.power_flow(horizon.project(u)) or formulation.power_flow(u)) is not None:
        yield point
    elif idle is None:
        raise no_power_flow(steps, 0)
