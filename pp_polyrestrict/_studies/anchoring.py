"""The operating point that a region is built around."""

import numpy as np
import pandas as pd

from .._adapter.read.reading import Reading
from .._adapter.write.setpoints import entry_labels, limit_table, setpoint_vector
from .._errors import InfeasibleError
from .._restrictions.box import Anchor, anchor_at
from .._solve.driver import nearest_feasible
from .failures import explained, infeasible


def anchor_around(reading: Reading, around: pd.DataFrame | None) -> Anchor:
    """The given set-points, which must be feasible. With none, the feasible ones nearest to those in the net."""
    problem = reading.problem
    if around is None:
        with explained(reading):
            return nearest_feasible(problem, reading.present)
    given = setpoint_vector(reading, around, "around")
    u = problem.units.project(given)
    outside = problem.beyond_units(given)
    if len(outside):
        names = ", ".join("{} {} {}".format(*label) for label in entry_labels(reading, outside[:10]))
        text = f"`around` is not feasible: it is beyond the units' own limits for {names}. Move it within them."
        raise InfeasibleError(text, around, limit_table(reading, np.zeros(0, int), np.zeros(len(problem.limits))))
    anchor = anchor_at(problem, u)
    if anchor is None or not anchor.feasible:
        raise infeasible(reading, anchor, "`around` is not feasible. There", u=u)
    return anchor
