"""A lower bound on the cost, from the convex relaxation."""

from dataclasses import dataclass, field, replace

import pandapower as pp
import pandas as pd

from .._adapter.notes import announce
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.write.findings import net_findings
from .._adapter.write.setpoints import setpoint_table
from .._algorithms.sensitivity import cost_sizes
from .._algorithms.start import feasible_start
from .._errors import PolyrestrictError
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
        notes: The text of each warning.
    """

    cost: float
    setpoints: pd.DataFrame = field(repr=False)
    exact: bool
    notes: tuple[str, ...] = ()


def lower_bound(net: pp.pandapowerNet, *, enforce_sn_mva: bool = False) -> LowerBound:
    """Solve the convex relaxation of the problem that `runopp` solves. The net is not changed.

    Raises:
        InfeasibleError: The relaxation is infeasible, so no dispatch exists.
    """
    reading = read(net, Purpose(enforce_sn_mva=enforce_sn_mva))
    notes = announce(net_findings(reading))
    return replace(relax(reading), notes=notes)


def relax(reading: Reading) -> LowerBound:
    from .._formulations.relaxation import least_cost  # cvxpy takes a second to import, and most calls never need it

    problem = reading.problem
    with explained(reading):
        relaxed = least_cost(problem)
        if relaxed.infeasible:
            feasible_start(reading.formulation, reading.present)  # raises, with the least-violating point
    if relaxed.u is None or relaxed.y is None:
        raise PolyrestrictError("The cone solver failed on the relaxation, so there is no bound. Leave out bound=True.")
    anchor = reading.formulation.solve(relaxed.u)
    exact = (
        anchor is not None
        and anchor.excess.max(initial=0.0) <= _EXACT
        and abs(anchor.cost - relaxed.cost)
        <= _EXACT * min(problem.cost_range, 10 * (abs(anchor.cost) + cost_sizes(anchor)[1]))
    )
    return LowerBound(relaxed.bound, setpoint_table(reading, relaxed.y), bool(exact))
