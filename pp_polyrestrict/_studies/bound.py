"""A lower bound on the cost, from the convex relaxation."""

from dataclasses import dataclass, field

import pandapower as pp
import pandas as pd

from .._adapter.read.reading import Reading, read
from .._adapter.write.setpoints import setpoint_table
from .._errors import PolyrestrictError
from .._restrictions.box import anchor_at
from .._solve.driver import feasible_start
from .._solve.sensitivity import cost_sizes
from .failures import explained

_EXACT = 1e-6


@dataclass(frozen=True, eq=False)
class LowerBound:
    """The optimum of the second-order cone relaxation.

    Attributes:
        cost: No feasible point costs less. It is the solver's dual value, less an allowance for its residual.
        setpoints: The relaxation's set-points. They are not proved feasible: use `runopp` for that.
        exact: Whether a power flow at those set-points keeps the limits and has that cost, both to 1e-6. They are
            then a global optimum.
    """

    cost: float
    setpoints: pd.DataFrame = field(repr=False)
    exact: bool


def lower_bound(net: pp.pandapowerNet, *, enforce_sn_mva: bool = False) -> LowerBound:
    """Solve the convex relaxation of the problem that `runopp` solves. The net is not changed.

    Raises:
        InfeasibleError: The relaxation is infeasible, so no dispatch exists.
    """
    reading = read(net, enforce_sn_mva=enforce_sn_mva)
    reading.warn()
    return relax(reading)


def relax(reading: Reading) -> LowerBound:
    from .._solve.relaxation import least_cost  # cvxpy takes a second to import, and most calls never need it

    problem = reading.problem
    with explained(reading):
        relaxed = least_cost(problem)
        if relaxed.infeasible:
            feasible_start(problem, reading.present)  # raises, with the least-violating point
    if relaxed.u is None:
        raise PolyrestrictError("The cone solver failed on the relaxation, so there is no bound. Leave out bound=True.")
    anchor = anchor_at(problem, relaxed.u)
    exact = (
        anchor is not None
        and anchor.excess.max(initial=0.0) <= _EXACT
        and abs(anchor.cost - relaxed.cost)
        <= _EXACT * min(problem.cost_range, 10 * (abs(anchor.cost) + cost_sizes(anchor)[1]))
    )
    return LowerBound(relaxed.bound, setpoint_table(reading, relaxed.u, relaxed.x), bool(exact))
