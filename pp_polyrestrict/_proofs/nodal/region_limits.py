"""The limits on the nodal equations, as conditions of the polytope. P1 is in docs/method-regions.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.nodal.formulation import NodalPoint
from ..._model.arrays import Complexes, Indices, Reals, Sparse, row_of_entries, scaled
from ..polytopes.expansion import Circles, Conditions, Majorants, Role, allowed_bounds, limit_roles

# The corners of the polygons inside the circles, in radians from the anchor. They crowd where a phasor is likeliest.
_VOLTAGE_CORNERS = np.array([0.0, 0.004, 0.016, 0.05, 0.12, 0.3, 1.5, np.pi])
_CURRENT_CORNERS = np.concatenate([[0.0, 0.02, 0.1], np.linspace(0.35, np.pi, 9)])


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Each of these complex quantities lies within gain h of constant + slope t."""

    constant: Complexes
    slope: Complexes
    gain: Reals

    def __getitem__(self, rows: Indices | slice) -> "Enclosure":
        return Enclosure(self.constant[rows], self.slope[rows], self.gain[rows])


@dataclass(frozen=True, eq=False)
class RegionLimits:
    """Each limit row is either a circle or flat."""

    anchor: NodalPoint

    @cached_property
    def _phasors(self) -> Complexes:
        """The measured voltages and currents at the anchor."""
        return self.anchor.jacobian.circuit.meters @ self.anchor.jacobian.extended

    @cached_property
    def _square_rows(self) -> Sparse:
        """The part of each limit row that is on squared moduli."""
        rows = self.anchor.problem.limits.C[:, : len(self._phasors)].tocsr()
        rows.eliminate_zeros()
        return rows

    @cached_property
    def _circle_rows(self) -> Indices:
        """These rows bound one modulus from above, by a constant or by a multiple of another modulus."""
        problem = self.anchor.problem
        squares = self._square_rows
        entry_count = np.diff(problem.limits.C.indptr)
        on_squares_alone = np.diff(squares.indptr) == entry_count
        positive_count = np.bincount(row_of_entries(squares), squares.data > 0, len(entry_count))
        bound = problem.limits.bound
        has_radius = ((entry_count == 1) & (bound > 0)) | ((entry_count == 2) & (bound >= 0))
        return np.flatnonzero(on_squares_alone & (positive_count == 1) & has_radius)

    @cached_property
    def _flat_rows(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.anchor.problem.limits)), self._circle_rows)

    @cached_property
    def squared(self) -> Indices:
        """The phasors whose square stands in a row beside others."""
        flat = self._square_rows[self._flat_rows]
        return np.unique(flat.indices[flat.data > 0])

    def conditions(self, change: Enclosure, setpoints: Reals, squared: Indices) -> Conditions:
        """P1, for this change in the phasors and in u. The last remainders are |dw|^2 for the phasors in `squared`."""
        rows = self._circle_rows
        phasor = self._square_rows[rows].maximum(0).tocsr()
        phasor.eliminate_zeros()
        is_constant = np.diff(self._square_rows[rows].indptr) == 1
        is_near_one = is_constant & (phasor.indices < len(self.anchor.problem.quantities.v))
        circles = [
            self._circles(change, rows[is_near_one], _VOLTAGE_CORNERS),
            self._circles(change, rows[~is_near_one], _CURRENT_CORNERS),
        ]
        return Conditions(self._flat_limits(change, setpoints, squared), circles)

    def _flat_limits(self, change: Enclosure, setpoints: Reals, squared: Indices) -> Majorants:
        """P1 for a row that is no circle. A squared modulus is its tangent plus |dw|^2, which is never negative."""
        problem = self.anchor.problem
        at = problem.quantities
        rows = self._flat_rows
        C = problem.limits.C[rows]
        measured = change[: at.measured]
        tangent = np.concatenate([2 * self._phasors.conj(), np.ones(at.measured - len(self._phasors))])
        on_change = scaled(C[:, : at.measured].tocsr(), columns=tangent)

        constant = C @ self.anchor.y + (on_change @ measured.constant).real - allowed_bounds(problem)[rows]
        slope = (on_change @ measured.slope).real + C[:, at.u] @ setpoints
        gain = abs(on_change) @ measured.gain
        gain[:, gain.shape[1] - len(squared) :] = C[:, squared].maximum(0).toarray()
        return Majorants(constant, slope, gain, limit_roles(problem)[rows])

    def _circles(self, change: Enclosure, rows: Indices, corners: Reals) -> Circles:
        """P1 for a row a |w|^2 - b |x|^2 <= bound, with b = 0 or bound >= 0. In the second case |x| is at least its
        part along the anchor's x, and the radius sqrt(b |x|^2 + bound) at least its tangent in |x|."""
        squares = self._square_rows[rows].tocoo()
        is_own = squares.data > 0
        own = squares.col[is_own]
        b = np.zeros(len(rows))
        other = own.copy()
        b[squares.row[~is_own]] = -squares.data[~is_own]
        other[squares.row[~is_own]] = squares.col[~is_own]

        # Both sides are multiplied by twice the radius, so that a row changes as the limit's own does near its bound.
        x = self._phasors[other]
        squared_radius = b * np.abs(x) ** 2 + allowed_bounds(self.anchor.problem)[rows]
        factor = 2 * np.sqrt(squared_radius * squares.data[is_own])
        on_x = -2 * b * x.conj()
        dw = change[own]
        dx = change[other]
        minus_radius = Majorants(
            constant=(on_x * dx.constant).real - 2 * squared_radius,
            slope=(on_x[:, None] * dx.slope).real,
            gain=np.abs(on_x)[:, None] * dx.gain + factor[:, None] * dw.gain,
            role=np.full(len(rows), Role.NET_LIMIT),
        )
        centre = factor * (self._phasors[own] + dw.constant)
        return Circles(centre, factor[:, None] * dw.slope, None, minus_radius, corners)
