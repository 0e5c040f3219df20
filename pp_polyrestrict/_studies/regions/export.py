"""A region in cvxpy."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

from ..._adapter.read.reading import Reading
from ..._adapter.write.setpoints import free_slacks, table_at
from ..._errors import OptionError, PolyrestrictWarning
from ..._search.regions.explorer import Explorer
from ..pipeline import summary


class CvxpyRegion:
    """The result of `Region.to_cvxpy`.

    Attributes:
        index: The (et, element) of each unit.
        p_mw, q_mvar: Expressions with one entry for each unit, in its own sign.
        slack_index, vm_pu_squared: Likewise for the voltage of each controllable slack.
        constraints: What keeps them in the region.

    Example:
        >>> import cvxpy as cp, pp_polyrestrict as pr
        >>> region = pr.restriction(pr.networks.three_node())
        >>> own = region.to_cvxpy()
        >>> _ = cp.Problem(cp.Maximize(cp.min(own.p_mw)), own.constraints).solve(solver="CLARABEL")
        >>> region.contains(own.setpoints())
        True
    """

    def __init__(self, reading: Reading, explorer: Explorer, margin: float) -> None:
        self._reading, self._explorer = reading, explorer
        polytope, b_ub = explorer.polytope, explorer.tightened(margin)
        count, base = len(reading.problem.units), reading.problem.network.base_mva
        y, basis = cp.Variable(polytope.A_ub.shape[1], name="region"), polytope.basis
        if not basis.shape[1]:
            raise OptionError("The region has no free set-point. Make a unit controllable, with a range.")
        self._u = polytope.anchor.u + basis @ y[: basis.shape[1]]
        self.index: pd.MultiIndex = reading.source.layout.index
        first = np.unique(reading.source.layout.row, return_index=True)[1]  # of a dcline, the from end
        self.p_mw: cp.Expression = base * self._u[first]
        self.q_mvar: cp.Expression = base * self._u[count + first]
        which, self.slack_index = free_slacks(reading)
        self.vm_pu_squared: cp.Expression | None = (
            self._u[2 * count + reading.source.sources.holder[which]] if len(which) else None
        )
        self.constraints: list[cp.Constraint] = [polytope.A_ub @ y <= b_ub, polytope.A_eq @ y == polytope.b_eq]

    def __repr__(self) -> str:
        rows = sum(constraint.size for constraint in self.constraints)
        return summary.summary(
            f"CvxpyRegion: p_mw and q_mvar of {summary.counted(len(self.index), 'unit')}",
            f"Its constraints have {summary.counted(rows, 'linear row')}.",
            "There is no solution yet." if self._u.value is None else "It holds a solution, which setpoints() proves.",
        )

    def unit(self, et: str, element: int) -> tuple[cp.Expression, cp.Expression]:
        """The p_mw and q_mvar of one unit."""
        if (et, element) not in self.index:
            raise OptionError(f"{et} {element} is not a controllable unit in service. Pick one from `index`.")
        position = self.index.get_loc((et, element))
        return self.p_mw[position], self.q_mvar[position]

    def setpoints(self) -> pd.DataFrame:
        """The set-point table of the last solution, proved to lie in the region.

        A solver too coarse for the margin, such as OSQP, can end just outside the region. Its answer is then moved
        inside, with a warning, which may break your own constraints by as much. One far outside is an error.
        """
        if self._u.value is None:
            raise OptionError("There is no solution yet. Solve a problem with these constraints, and check its status.")
        u = np.asarray(self._u.value)
        if not self._explorer.polytope.holds(u):
            share, inside = self._explorer.towards(self._explorer.centre, u)
            if inside is None or share < 0.95:
                raise OptionError(
                    "The solver's answer lies outside the region, so it is not proved feasible. "
                    'Give the problem all of `constraints`, and solve with solver="CLARABEL".'
                )
            text = f"The solver's answer lay outside the region, and moved {1 - share:.1e} of the way to its centre."
            warnings.warn(f'{text} Solve with solver="CLARABEL" to avoid that.', PolyrestrictWarning, stacklevel=2)
            u = inside
        return table_at(self._reading, u, self._explorer.polytope.anchor)
