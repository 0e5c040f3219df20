"""A lower bound on the cost, from the convex relaxation."""

from dataclasses import dataclass, field, replace

import pandapower as pp
import pandas as pd

from .._adapter.notes import Finding, announce
from .._adapter.read.positions import Positions, no_positions, read_positions
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.write.findings import net_findings
from .._adapter.write.setpoints import setpoint_table
from .._errors import PolyrestrictError, UnsupportedNetError
from .._proofs import proved_excess, proved_point
from .._search.run import Budget
from .._search.sensitivity import cost_sizes
from .opf.discrete import MOST_COMBINATIONS, solve_with_positions
from .opf.result import OPFResult
from .pipeline import summary
from .pipeline.failures import explained

_EXACT = 1e-6
_TOO_MANY = (
    f"No lower bound is given, as the positions of {{names}} have more than {MOST_COMBINATIONS} combinations. "
    "Narrow their ranges, or set controllable to False for a bound at the present positions."
)


@dataclass(frozen=True, eq=False)
class LowerBound:
    """The optimum of the second-order cone relaxation.

    Attributes:
        cost: No feasible point costs less. It is the solver's dual value, less an allowance for its residual.
        setpoints: The relaxation's set-points. They are not proved feasible: use `runopp` for that.
        exact: Whether a power flow at those set-points keeps the limits and has that cost, both to 1e-6. They are
            then a global optimum.
        notes: The text of each warning.
        positions: The positions of the controllable taps and shunts that the set-points belong to.

    Example:
        >>> import pp_polyrestrict as pr
        >>> bound = pr.lower_bound(pr.networks.three_node("max"))
        >>> round(bound.cost, 2), bound.exact
        (-9.0, True)
    """

    cost: float
    setpoints: pd.DataFrame = field(repr=False)
    exact: bool
    notes: tuple[str, ...] = ()
    positions: pd.Series = field(default_factory=no_positions, repr=False)

    def __repr__(self) -> str:
        return summary.summary(
            f"LowerBound: no dispatch costs less than {self.cost:.6g}",
            "It is exact: its set-points are a global optimum."
            if self.exact
            else "It is not exact: the optimum may cost more, and its set-points may break a limit.",
            summary.setpoints("Set-points:", self.setpoints),
            summary.positions(self.positions),
            notes=self.notes,
        )


def lower_bound(net: pp.pandapowerNet, *, enforce_sn_mva: bool = False) -> LowerBound:
    """Solve the convex relaxation of the problem that `runopp` solves. The net is not changed.

    Where taps or shunts are controllable, it is solved at each combination of their positions.

    Raises:
        InfeasibleError: The relaxation is infeasible, so no dispatch exists.
        UnsupportedNetError: The positions have too many combinations.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")  # where an upper voltage limit binds, the bound can be loose
        >>> round(pr.lower_bound(net).cost, 1), round(pr.runopp(net).cost, 1)
        (-70.0, -15.0)
    """
    reading = read(net, Purpose(enforce_sn_mva=enforce_sn_mva))
    positions = read_positions(reading.source)
    if positions.combinations > MOST_COMBINATIONS:
        raise UnsupportedNetError([str(_too_many(positions))])
    notes = announce(net_findings(reading))
    return replace(_relax(reading, positions), notes=notes)


def with_bound(result: OPFResult, reading: Reading) -> OPFResult:
    """The result with its `lower_bound` and `gap`. The reading is that at the present positions."""
    positions = read_positions(reading.source)
    if positions.combinations > MOST_COMBINATIONS:
        return replace(result, notes=result.notes + announce([_too_many(positions)]))
    least = _relax(reading, positions).cost
    return replace(result, lower_bound=least, gap=max(result.cost - least, 0.0))


def _too_many(positions: Positions) -> Finding:
    return Finding(_TOO_MANY, tuple(device.name for group in positions.groups for device in group.members))


def _relax(present: Reading, positions: Positions) -> LowerBound:
    from .._search.relaxation import least_cost  # cvxpy takes a second to import, and most calls never need it

    with explained(present):
        found = [(k, least_cost(positions.reading_at(present, k).problem)) for k in positions.every()]
        found = [(k, relaxed) for k, relaxed in found if not relaxed.infeasible]
        if not found:
            solve_with_positions(present, positions, Budget(0), None)  # raises, with the least-violating point
    if not found or any(relaxed.u is None for _, relaxed in found):
        raise PolyrestrictError("The cone solver failed on the relaxation, so there is no bound. Leave out bound=True.")
    k, relaxed = min(found, key=lambda pair: pair[1].bound)
    assert relaxed.u is not None and relaxed.y is not None
    reading = positions.reading_at(present, k)
    problem = reading.problem
    anchor = proved_point(reading.formulation, relaxed.u)
    exact = (
        anchor is not None
        and proved_excess(anchor).max(initial=0.0) <= _EXACT
        and abs(anchor.cost - relaxed.cost)
        <= _EXACT * min(problem.cost_range, 10 * (abs(anchor.cost) + cost_sizes(anchor)[1]))
    )
    return LowerBound(relaxed.bound, setpoint_table(reading, relaxed.y), bool(exact), positions=positions.series(k))
