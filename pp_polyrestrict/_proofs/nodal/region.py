"""The discs as a polytope.

A solution is the linear one plus the effect of the remainders. Each remainder is at most |xi| |d| / (1 - |d|), a
product that lies below the square of a mean, and that square lies below its chords. Its effect on each voltage, current
and exchange is bounded by a constant gain. Every modulus becomes a polygon, so all that is left is linear.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._equations.interface import Point, StepModel
from ..._equations.nodal.equations import Jacobian
from ..._model.arrays import Array, Sparse, picking, scaled, stacked, widened
from ..._model.limits import TOLERANCE
from ..polytope import KNOTS, Polytope, assemble, own_limit_rows, variables, within_units
from .remainders import Remainders

_KNOTS = 4 * KNOTS  # on the mean, which is about 1 when the units move across their ranges
_OCTAGON = np.exp(2j * np.pi * np.arange(8) / 8) / np.cos(np.pi / 8)  # a modulus is at most the largest Re(side w)
# The corners of a polygon inside a limit's circle, in radians from the anchor. They crowd where a phasor is likeliest.
_VOLTAGE_CORNERS = np.array([0.0, 0.004, 0.016, 0.05, 0.12, 0.3, 1.5, np.pi])
_CURRENT_CORNERS = np.array([0.0, 0.05, 0.2, 0.5, 0.9, 1.35, 1.8, 2.25, 2.7, np.pi])
_MAX_ROUNDS = 200


def polytope(point: Point, jacobian: Jacobian, left_over: Array) -> Polytope:
    """`left_over` is the anchor's own mismatch. The anchor's problem has no uncertainty and no phases."""
    model = point.step_model(1.0)
    system = _System(point, jacobian, model, Remainders(point, jacobian, left_over))
    remainders, limits, count = system.remainders, system.limit_rows, len(system.remainders.port)
    radius_scale = point.problem.quantity_scale[remainders.watched] ** np.where(remainders.is_current, 0.5, 1.0)
    groups = np.ones(remainders.gains.shape[1])
    scales = [np.ones(model.change.shape[1]), radius_scale, remainders.d_size, remainders.xi_size, groups, groups]
    z, radius, d, xi, mean, square = variables(scales)
    per_d, per_xi, (d_radius, xi_radius, xi_d) = 1 / remainders.d_size, 1 / remainders.xi_size, remainders.growth

    effect = radius - sp.csr_matrix(remainders.gains) @ square
    equal: list[tuple[Sparse, Array | float]] = [
        *((A @ z, b) for A, b in model.equal),
        (scaled(effect, 1 / radius_scale), remainders.floor / radius_scale),
    ]
    at_most: list[tuple[Sparse, Array | float, bool]] = [
        (limits[0] @ z + limits[1] @ radius, limits[2], True),
        (system.unit_rows[0] @ system.du @ z, system.unit_rows[1], True),
        (scaled(d, 1 / remainders.d_most), 1.0, True),
        (mean / _KNOTS[-1], 1.0, True),
        *((scaled((side * system.d).real @ z + d_radius @ radius - d, per_d), 0.0, False) for side in _OCTAGON),
        *(
            (scaled((side * system.xi).real @ z + xi_radius @ radius + xi_d @ d - xi, per_xi), 0.0, False)
            for side in _OCTAGON
        ),
        (scaled(d, per_d / 2) + scaled(xi, per_xi / 2) - mean[remainders.group], 0.0, False),
        (-square, 0.0, False),
        *(((low + high) * mean - square, low * high, False) for low, high in pairwise(_KNOTS)),
    ]
    linear = np.arange(model.change.shape[1] - len(point.problem.units.free))
    auxiliary = [("linear", linear), ("radius", remainders.watched), ("d", np.arange(count)), ("xi", np.arange(count))]
    auxiliary += [(name, np.arange(len(groups))) for name in ("mean", "square")]
    return assemble(point, at_most, equal, auxiliary, system.holds)


@dataclass(frozen=True, eq=False)
class _System:
    """The linear part of the polytope, as rows on the variables z of the step's model."""

    point: Point
    jacobian: Jacobian
    model: StepModel
    remainders: Remainders

    @cached_property
    def du(self) -> Sparse:
        return self.model.change[self.point.problem.quantities.measured :]

    @cached_property
    def unit_rows(self) -> tuple[Sparse, Array]:
        return own_limit_rows(self.point)

    @cached_property
    def _phasors(self) -> Sparse:
        assert self.model.phasors is not None
        return self.model.phasors

    @cached_property
    def d(self) -> Sparse:
        port = self.remainders.port
        return scaled(self._phasors[port], 1 / self.point.V[port])

    @cached_property
    def xi(self) -> Sparse:
        """For a held voltage's own remainder, |d|^2, this is d again."""
        problem, port, of_power = self.point.problem, self.remainders.port, self.remainders.of_power
        power = self.remainders.exchange @ self.model.change - problem.units.demand[port] @ self.du
        current = problem.demand.current[port] * np.abs(self.point.V[port])
        on_d = np.where(of_power, -self.jacobian.fed[port], 1.0)
        return scaled(power - scaled(self.d.real, current), of_power) + scaled(self.d, on_d)

    @cached_property
    def limit_rows(self) -> tuple[Sparse, Sparse, Array]:
        """A, B and b of A z + B radius <= b."""
        point, limits, at = self.point, self.point.problem.limits, self.point.problem.quantities
        phasor, watched = self.jacobian.circuit.meters @ point.V, self.remainders.watched
        entry, weight = limits.C.indices[limits.C.indptr[:-1]], limits.C.data[limits.C.indptr[:-1]]
        is_circle = (entry < len(phasor)) & (weight > 0)
        # A squared modulus lies above its tangent, so a lower limit is linear as it stands.
        per_radius = np.concatenate([2 * np.abs(phasor), np.ones(at.size - len(phasor))])
        flat = np.flatnonzero(~is_circle)
        on_radius = scaled(limits.abs_C[flat], columns=per_radius)[:, watched]
        blocks = [(limits.C[flat] @ self.model.change, on_radius, -point.values[flat])]
        for kind, corners in ((entry < len(at.v), _VOLTAGE_CORNERS), (entry >= len(at.v), _CURRENT_CORNERS)):
            rows = np.flatnonzero(is_circle & kind)
            k, circle = entry[rows], np.sqrt(limits.bound[rows] / weight[rows])
            # In units of the limit's row, which rises by 2 weight circle for each unit of the modulus.
            unit, turn = 2 * weight[rows] * circle, np.exp(-1j * np.angle(phasor[k]))
            moved, widen = self._phasors[k], picking(np.searchsorted(watched, k), len(watched), unit)
            for first, last in pairwise(np.concatenate([-corners[:0:-1], corners])):
                normal = turn * np.exp(-0.5j * (first + last)) / np.cos((last - first) / 2)
                room = unit * (circle - (normal * phasor[k]).real)
                blocks.append((scaled(moved, unit * normal).real, widen, room))
        A, B, b = zip(*blocks, strict=True)
        return stacked(A, self.model.change.shape[1]), stacked(B, len(watched)), np.concatenate(b)

    @cached_property
    def _equations(self) -> tuple[Sparse, Any]:
        A, free = widened(self.model.equal[0][0], self.model.change.shape[1]), len(self.point.problem.units.free)
        return A[:, :free], splu(A[:, free:].tocsc())

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU and the model's closure cannot be pickled."""
        return {"point": self.point, "jacobian": self.jacobian, "remainders": self.remainders}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model=state["point"].step_model(1.0))

    def holds(self, u: Array) -> bool:
        """Whether the least values of the other variables keep every row."""
        problem, remainders = self.point.problem, self.remainders
        if not within_units(self.point, self.unit_rows, u):
            return False
        (on_free, rest), (A, B, b) = self._equations, self.limit_rows
        change = ((u - self.point.u) / np.maximum(problem.unit_scale, 1e-300))[problem.units.free]
        z = np.concatenate([change, -rest.solve(on_free @ change)])
        linear_d, linear_xi = ((_OCTAGON[:, None] * (rows @ z)).real.max(axis=0) for rows in (self.d, self.xi))
        (d_radius, xi_radius, xi_d), room = remainders.growth, b - A @ z + TOLERANCE
        square = np.zeros(remainders.gains.shape[1])
        for _ in range(_MAX_ROUNDS):
            radius = remainders.gains @ square + remainders.floor
            d, mean = linear_d + d_radius @ radius, np.zeros(len(square))
            xi = linear_xi + xi_radius @ radius + xi_d @ d
            np.maximum.at(mean, remainders.group, (d / remainders.d_size + xi / remainders.xi_size) / 2)
            if (B @ radius > room).any() or (d > remainders.d_most).any() or (mean > _KNOTS[-1]).any():
                return False
            if ((needed := np.interp(mean, _KNOTS, _KNOTS**2)) <= square).all():
                return True
            # The squares approach their fixed point from below, so it takes a small overshoot to pass it.
            square = needed * (1 + 1e-6) + 1e-15
        return False
