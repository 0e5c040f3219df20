"""The relaxation in the scaled form that the solver takes, and the solver's answer in the relaxation's own terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Indices, Reals, absolute, picking, row_of_entries, scaled, widened
from ..._proofs.duality.affine import Affine, interleave
from ..._proofs.duality.inequality import Multipliers
from ..._proofs.duality.limits import Box
from ..._proofs.duality.objective import Objective
from ..._proofs.duality.relaxation import CONE_SIZE, Relaxation
from ..solvers.dual import StandardForm, Verdict, solve_primal_dual

_BRANCH_CONE_SIZE = 4
_WIDE_DROP = 0.2  # in pu, over one branch: the whole of a band of 10 %
_FAR_WIDER = 10.0  # a scale that is off by less makes no difference to the solver
# Bounds on squared currents, in their typical sizes. A lower one leaves the solver no interior, and a higher one would
# only spoil its scaling.
_LEAST_CURRENT_BOUND = 1e-2
_MOST_CURRENT_BOUND = 1e6


@dataclass(frozen=True, eq=False)
class Answer:
    verdict: Verdict
    x: Reals
    multipliers: Multipliers


def flow_scales(relaxation: Relaxation, box: Box) -> Iterator[Reals]:
    """These are sizes to try for the branches' flows: first that of a power flow, and then a wider one.

    The relaxation forgets the angles. So around a loop, or between two slacks, it may send all that the voltage allows.
    """
    network = relaxation.problem.network
    typical = relaxation.problem.flow_scale[network.branch_bus]
    yield typical
    by_voltage = np.minimum(network.capacity[network.branch_bus], _WIDE_DROP / np.abs(network.branches.impedance[0]))
    wide = np.minimum(by_voltage, np.sqrt(box.upper[relaxation.variables.l]))
    if (wide > _FAR_WIDER * typical).any():
        yield np.maximum(typical, wide)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows on the solver's variables, each divided by its `size`."""

    values: Affine
    size: Reals


@dataclass(frozen=True, eq=False)
class RelaxedProgram:
    """The solver's variables are x over its scale, and then the cost of each curve over `objective_scale`.

    The plain relaxation may burn power in currents that cannot flow. So the program also keeps each squared current
    below `current_factor` times the enclosure's bound.
    """

    relaxation: Relaxation
    box: Box
    objective: Objective
    flow_scale: Reals  # by branch
    current_factor: float = 1.0

    @cached_property
    def scale(self) -> Reals:
        """This is a typical size for each variable."""
        x = self.relaxation.variables
        problem = self.relaxation.problem
        scale = np.ones(x.size)
        scale[x.P] = self.flow_scale
        scale[x.Q] = self.flow_scale
        scale[x.l] = self.flow_scale**2
        scale[x.u] = problem.unit_scale[problem.units.free]
        scale[x.outer] = self.flow_scale[problem.network.regulators.branch] ** 2
        scale[x.droop] = problem.flow_scale[self.relaxation.droop_buses]
        return scale

    @cached_property
    def objective_scale(self) -> float:
        """The objective can vary by about this much."""
        objective = self.objective
        separable = np.abs(objective.linear) @ self.scale + objective.curvature @ self.scale**2
        squares = absolute(objective.squares.matrix) @ self.scale
        lines = absolute(objective.lines.matrix) @ self.scale
        return float(separable + squares @ squares + lines.sum()) or 1.0

    @property
    def _width(self) -> int:
        return len(self.scale) + self.objective.curves

    def solve(self, accuracy: float, margin: float = 0.0) -> Answer:
        """The multipliers leave a residual of `margin` on each variable that is bounded on one side only.

        It has the sign that does no harm there, so the solver's error cannot make the bound infinite.
        """
        open_side = np.isinf(self.box.upper).astype(float) - np.isinf(self.box.lower)
        linear = self._linear - margin * np.append(open_side, np.zeros(self.objective.curves))
        blocks = self._blocks
        whole = Affine.stack(*(rows.values for rows in blocks.values()))
        branch_cones = [_BRANCH_CONE_SIZE] * len(self.relaxation.variables.l)
        form = StandardForm(
            quadratic=self._quadratic,
            linear=linear,
            A=whole.matrix,
            b=-whole.offset,
            equations=len(blocks["equations"].size),
            inequalities=sum(len(blocks[name].size) for name in ("inequalities", "lines", "currents", "ranges")),
            cone_sizes=[CONE_SIZE] * (len(self.relaxation.cones) // CONE_SIZE) + branch_cones,
        )
        found = solve_primal_dual(form, accuracy)
        x = found.x[: len(self.scale)] * self.scale
        return Answer(found.verdict, x, self._multipliers(x, found.z))

    def _multipliers(self, x: Reals, z: Reals) -> Multipliers:
        """The proof has no use for those of the variables' ranges and the branches' cones: it works out the best."""
        sizes = [rows.size for rows in self._blocks.values()]
        parts = np.split(z * self.objective_scale / np.concatenate(sizes), np.cumsum([len(size) for size in sizes]))
        of = dict(zip(self._blocks, parts, strict=False))
        is_bounded = np.isfinite(self._current_bounds[self.relaxation.variables.l])
        currents = np.zeros(len(is_bounded))
        currents[is_bounded] = of["currents"]
        return Multipliers(
            equations=of["equations"],
            inequalities=of["inequalities"],
            cones=of["cones"],
            currents=currents,
            lines=of["lines"],
            squares=self.objective.squares(x),
        )

    @cached_property
    def _linear(self) -> Reals:
        squares = self.objective.squares
        slopes = self.objective.linear + 2 * squares.offset @ squares.matrix
        return np.append(slopes * self.scale / self.objective_scale, np.ones(self.objective.curves))

    @cached_property
    def _quadratic(self) -> sp.csr_matrix:
        separable = picking(np.arange(len(self.scale)), len(self.scale), np.sqrt(self.objective.curvature))
        root = self._on_scaled(Affine.stack(Affine.linear(separable), self.objective.squares)).matrix
        return (root.T @ root).tocsr() * (2 / self.objective_scale)

    @cached_property
    def _blocks(self) -> dict[str, _Rows]:
        """Each block is zero, at most zero, or minus a point of its cones."""
        relaxation = self.relaxation
        return {
            "equations": self._normalised(relaxation.equations),
            "inequalities": self._normalised(relaxation.inequalities),
            "lines": self._lines(),
            "currents": self._normalised(self._at_most(relaxation.variables.l, self._current_bounds)),
            "ranges": self._normalised(self._ranges()),
            "cones": self._normalised(_negative(relaxation.cones), together=CONE_SIZE),
            "branches": self._normalised(_negative(self._branch_cones()), together=_BRANCH_CONE_SIZE),
        }

    def _on_scaled(self, rows: Affine) -> Affine:
        return Affine(widened(scaled(rows.matrix, columns=self.scale), self._width), rows.offset)

    def _normalised(self, rows: Affine, together: int = 1) -> _Rows:
        """The largest number in each row becomes 1. The rows of one cone have to be scaled `together`."""
        rows = self._on_scaled(rows)
        size = np.abs(rows.offset)
        np.maximum.at(size, row_of_entries(rows.matrix), np.abs(rows.matrix.data))
        size = size.reshape(-1, together).max(axis=1).repeat(together)
        size[size == 0] = 1.0
        return _Rows(rows.times(1 / size), size)

    def _lines(self) -> _Rows:
        """Each line lies below its curve's variable."""
        size = np.full(len(self.objective.lines), self.objective_scale)
        lines = self._on_scaled(self.objective.lines).times(1 / size)
        curves = picking(len(self.scale) + self.objective.curve, self._width)
        return _Rows(Affine(lines.matrix - curves, lines.offset), size)

    @cached_property
    def _current_bounds(self) -> Reals:
        """This is a vector like x, of which only the squared currents count."""
        bounds = self.current_factor * np.maximum(self.box.upper, _LEAST_CURRENT_BOUND * self.scale)
        return np.where(bounds < _MOST_CURRENT_BOUND * self.scale, bounds, np.inf)

    def _at_most(self, variables: Indices, ends: Reals) -> Affine:
        finite = variables[np.isfinite(ends[variables])]
        return Affine(picking(finite, len(self.scale)), -ends[finite])

    def _ranges(self) -> Affine:
        """The units keep their own limits, and no voltage is negative or, as a magnitude, below its limit."""
        x = self.relaxation.variables
        units = self.relaxation.problem.units
        lower = np.zeros(x.size)
        upper = np.zeros(x.size)
        lower[x.vm] = self.box.lower[x.vm]
        lower[x.u] = units.lower[units.free]
        upper[x.u] = units.upper[units.free]
        # The proof drops these rows' multipliers, which leaves a voltage with no upper bound a harmless residual.
        is_open = (self.box.lower[x.v] == 0) | np.isinf(self.box.upper[x.v])
        from_below = np.concatenate([x.u, x.vm, x.v[is_open]])
        return Affine.stack(self._at_most(x.u, upper), _negative(self._at_most(from_below, lower)))

    def _branch_cones(self) -> Affine:
        """l w >= P^2 + Q^2 is l + w >= |(2 P, 2 Q, l - w)|, here with l, P and Q over their scales."""
        x = self.relaxation.variables
        P, Q, l = (picking(entries, x.size, 1 / self.scale[entries]) for entries in (x.P, x.Q, x.l))
        w = self.relaxation.inner_voltages
        return interleave(*(Affine.linear(rows) for rows in (l + w, 2 * P, 2 * Q, l - w)))


def _negative(rows: Affine) -> Affine:
    return rows.times(-np.ones(len(rows)))
