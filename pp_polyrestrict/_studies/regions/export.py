"""A region in cvxpy."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

from ..._adapter import Reading, element_index, entry_labels, free_slacks
from ..._errors import OptionError, PolyrestrictWarning
from ..._model.arrays import Indices, Reals, Sparse, sparse, widened
from ..._search.regions.explorer import Explorer
from ..pipeline import summary
from .members import certified_table, emptiness_explained

_ROUNDING_MOVE = 2e-5  # of the way to the centre. Any solver may end this far outside, so it gives no warning
_LARGEST_MOVE = 0.05  # an answer further out was not found under these constraints


class CvxpyRegion:
    """The result of `Region.to_cvxpy`.

    Attributes:
        index: The (et, element) of each unit.
        p_mw, q_mvar: Expressions with one entry for each unit, in its own sign and summed over its phases. The Q of a
            gen that holds its voltage is no set-point, and stands as 0.
        slack_index, vm_pu_squared: Likewise for each voltage that is chosen: that of a controllable slack, or of a
            gen that holds it.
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
        self._reading = reading
        self._explorer = explorer
        polytope = explorer.polytope
        free = len(polytope.system.scale)
        # cvxpy has no empty variable, so a region with nothing free gets one that is held at zero.
        self._y = cp.Variable(polytope.system.width if free else 1, name="region")
        self.constraints: list[cp.Constraint] = _constraints(explorer, self._y, margin) if free else [self._y == 0]
        if free and (further := polytope.for_margin(margin)) is not None:
            self.constraints += self._also_within(Explorer(further))

        layout = reading.problem.units.layout
        elements = reading.source.layout
        self.index: pd.MultiIndex = elements.index
        units = np.flatnonzero(elements.p_name != "")  # of a dcline, the from end
        self.p_mw: cp.Expression = self._sum_by_row(elements.row[units], layout.p[units], len(self.index))
        self.q_mvar: cp.Expression = self._sum_by_row(elements.row[units], layout.q[units], len(self.index))

        self.slack_index, voltages = _chosen_voltages(reading)
        pick = sparse([(np.arange(len(voltages)), voltages, 1.0)], (len(voltages), layout.size))
        self.vm_pu_squared: cp.Expression | None = self._expression(pick) if len(voltages) else None

    def _also_within(self, other: Explorer) -> list[cp.Constraint]:
        """These constraints keep the set-points in another polytope too, unless that has no point."""
        if not other.has_point:
            return []
        own_scale = self._explorer.polytope.system.scale
        system = other.polytope.system
        y = cp.Variable(system.width)
        same_setpoints = cp.multiply(system.scale / own_scale, y[: len(own_scale)]) == self._y[: len(own_scale)]
        return [*_constraints(other, y, 0.0), same_setpoints]

    def _expression(self, rows: Sparse) -> cp.Expression:
        """The result is these rows times u."""
        polytope = self._explorer.polytope
        return rows @ polytope.anchor.u + widened(rows @ polytope.basis, self._y.size) @ self._y

    def _sum_by_row(self, row: Indices, entries: Indices, count: int) -> cp.Expression:
        """The result sums these powers of u into their rows, in MW or Mvar."""
        problem = self._reading.problem
        if not count:
            return cp.Constant(np.zeros(1))[:0]  # older cvxpy has no empty constant, but an empty slice
        return self._expression(sparse([(row, entries, problem.network.base_mva)], (count, problem.units.layout.size)))

    def __repr__(self) -> str:
        rows = sum(constraint.size for constraint in self.constraints)
        return summary.summary(
            f"CvxpyRegion: p_mw and q_mvar of {summary.counted(len(self.index), 'unit')}",
            f"Its constraints have {summary.counted(rows, 'linear row')}.",
            "There is no solution yet." if self._y.value is None else "It holds a solution, which setpoints() proves.",
        )

    def unit(self, et: str, element: int, *, phase: str | None = None) -> tuple[cp.Expression, cp.Expression]:
        """The p_mw and q_mvar of one unit, or of one phase of an asymmetric unit in a three-phase region."""
        if (et, element) not in self.index:
            raise OptionError(f"{et} {element} is not a controllable unit in service. Pick one from `index`.")
        row = self.index.get_loc((et, element))
        if phase is None:
            return self.p_mw[row], self.q_mvar[row]
        elements = self._reading.source.layout
        units = np.flatnonzero((elements.row == row) & (elements.phase != "") & (elements.phase == phase))
        if not len(units):
            raise OptionError(f"{et} {element} has no set-points of its own on phase {phase!r}. Leave `phase` out.")
        layout = self._reading.problem.units.layout
        powers = self._sum_by_row(np.arange(2), np.append(layout.p[units], layout.q[units]), 2)
        return powers[0], powers[1]

    def setpoints(self) -> pd.DataFrame:
        """The set-point table of the last solution, proved to lie in the region.

        A solver too coarse for the margin, such as OSQP, can end just outside the region. Its answer is then moved
        inside, with a warning, which may break your own constraints by as much. One far outside is an error.
        """
        if self._y.value is None:
            raise OptionError("There is no solution yet. Solve a problem with these constraints, and check its status.")
        polytope = self._explorer.polytope
        u = polytope.anchor.u + polytope.basis @ self._y.value[: polytope.basis.shape[1]]
        return certified_table(self._reading, polytope, self._moved_inside(u))

    def _moved_inside(self, answer: Reals) -> Reals:
        """The result is a point of the region at or near the solver's answer."""
        polytope = self._explorer.polytope
        problem = polytope.anchor.problem
        free = problem.units.free
        # A unit may stand at its own limit, and so end a rounding error beyond it.
        u = problem.units.project(answer)
        move = (np.abs(u - answer)[free] / problem.unit_scale[free]).max(initial=0.0)
        inside = u if polytope.holds(u) else None
        if inside is None:
            with emptiness_explained():
                edge = self._explorer.towards(self._explorer.centre, u)
            if edge is not None:
                inside = edge.value
                move = max(move, 1 - edge.share)
        if inside is None or not move <= _LARGEST_MOVE:
            raise OptionError(
                "The solver's answer lies outside the region, so it is not proved feasible. "
                'Give the problem all of `constraints`, and solve with solver="CLARABEL".'
            )
        if move > _ROUNDING_MOVE:
            text = f"The solver's answer lay outside the region, and moved {move:.1e} of the way to its centre."
            warnings.warn(f'{text} Solve with solver="CLARABEL" to avoid that.', PolyrestrictWarning, stacklevel=3)
        return inside


def _constraints(explorer: Explorer, y: cp.Variable, margin: float) -> list[cp.Constraint]:
    system = explorer.polytope.system
    constraints = [system.A_ub @ y <= explorer.tightened(margin)] if system.A_ub.shape[0] else []
    if system.A_eq.shape[0]:
        constraints.append(system.A_eq @ y == system.b_eq)
    return constraints


def _chosen_voltages(reading: Reading) -> tuple[pd.MultiIndex, Indices]:
    """The results are the elements whose voltage is chosen, the slacks first, and the entry of u of each."""
    units = reading.problem.units
    slacks, slack_index = free_slacks(reading)
    of_slacks = units.layout.held[reading.source.sources.holder[slacks]]
    of_gens = np.setdiff1d(units.free[units.layout.is_voltage(units.free)], of_slacks)
    if not len(of_gens):
        return slack_index, of_slacks
    ets, elements, _ = zip(*entry_labels(reading, of_gens), strict=True)
    return slack_index.append(element_index(ets, elements)), np.append(of_slacks, of_gens)
