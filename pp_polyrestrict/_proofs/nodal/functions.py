"""Functions that are linear in an expansion's phasors, and the quadratics in t that stand for them.

The inequality (L3) is in docs/method-ranges.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse, absolute, scaled, stacked, take
from .expansion import Expansion
from .interval import Interval
from .quadratics import Quadratics, upper_bounds, worst_faces
from .rectangles import Rectangles, weighted
from .response import PhasorAdjoint, Response

NEGLIGIBLE_ERROR = 3e-3  # beside a function's range. A smaller error is not worth the time to shrink it


@dataclass(frozen=True, eq=False)
class Phasors:
    """Some of an expansion's phasors, which change by first_order t and by their adjoint's terms in the forcing."""

    expansion: Expansion
    which: Indices
    first_order: Complexes
    adjoint: PhasorAdjoint

    @classmethod
    def of(cls, expansion: Expansion, which: Indices) -> "Phasors":
        adjoint = expansion.response.adjoint(which)
        return cls(expansion, which, adjoint.applied(expansion.response.forcing_per_t), adjoint)

    @property
    def response(self) -> Response:
        return self.expansion.response

    @cached_property
    def rectangles(self) -> Rectangles | None:
        return Rectangles.of(self.expansion)

    @property
    def middle(self) -> Complexes:
        return self.response.middle[self.which]


@dataclass(frozen=True, eq=False)
class LinearFunctions:
    """Re(on_phasors M) + on_t t + constant, in rows. Of those in one `group`, only the highest matters."""

    group: Indices
    on_phasors: Sparse
    on_t: Sparse
    constant: Reals

    def __getitem__(self, rows: Indices) -> "LinearFunctions":
        return LinearFunctions(
            self.group[rows], take(self.on_phasors, rows), take(self.on_t, rows), self.constant[rows]
        )

    @staticmethod
    def joined(parts: "list[LinearFunctions]") -> "LinearFunctions":
        return LinearFunctions(
            group=np.concatenate([part.group for part in parts]),
            on_phasors=stacked([part.on_phasors for part in parts], parts[0].on_phasors.shape[1]),
            on_t=stacked([part.on_t for part in parts], parts[0].on_t.shape[1]),
            constant=np.concatenate([part.constant for part in parts]),
        )

    def first_order(self, phasors: Phasors) -> tuple[Reals, Reals]:
        """Their values at the middle of the box, and their slopes by t."""
        constant = self.constant + (self.on_phasors @ phasors.middle).real
        return constant, (self.on_phasors @ phasors.first_order).real + self.on_t.toarray()

    def on_face(self, t: Reals) -> "LinearFunctions":
        """The same functions on the part of the box within 1 - |t| of t, of the entries that are not fixed there."""
        half_width = 1 - np.abs(t)
        on_t = scaled(self.on_t, columns=half_width)[:, np.flatnonzero(half_width)]
        return replace(self, on_t=on_t, constant=self.constant + self.on_t @ t)


@dataclass(frozen=True, eq=False)
class QuadraticModels:
    """Linear functions as constant + a quadratic in t, give or take `error`.

    The quadratics leave out the forcings and the entries of t that have no effect, such as those of another island.
    """

    functions: LinearFunctions
    constant: Reals
    quadratics: Quadratics
    error: Reals
    used_forcings: Indices
    used_t: Mask

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices) -> "QuadraticModels":
        return replace(
            self,
            functions=self.functions[rows],
            constant=self.constant[rows],
            quadratics=self.quadratics[rows],
            error=self.error[rows],
        )

    def bounds(self) -> Reals:
        """An upper bound on each function, which is only refined until it is below 0."""
        offset = self.constant + self.error
        return offset + upper_bounds(self.quadratics, -offset, self.functions.group)

    def bracket(self) -> Interval:
        """What `bounds` cannot get below, and the quicker upper bound of (Q1) alone."""
        offset = self.constant + self.error
        faces = worst_faces(self.quadratics, -offset)
        return Interval(offset + faces.values, offset + faces.bounds)

    def slope_error(self, phasors: Phasors) -> Reals | None:
        """By how much each true slope can differ from the quadratic's, for all entries of t, by (E4) or (R4)."""
        by_forcing = phasors.expansion.slope_error
        if by_forcing is None:
            return None
        weights = self.quadratics.weights
        error = np.abs(weights) @ by_forcing[self.used_forcings]
        if phasors.rectangles is None:
            return error
        return np.minimum(error, weighted(weights, phasors.rectangles.slope_error[:, self.used_forcings]))

    def whole_t(self, t: Reals) -> Reals:
        """All entries of t, from those that are used. The others are fixed at one end."""
        whole = np.ones(len(self.used_t))
        whole[self.used_t] = t
        return whole


def quadratic_models(phasors: Phasors, functions: LinearFunctions, constant: Reals, g: Reals) -> QuadraticModels:
    """(L3) constant + g t + Re(w f) <= constant + g t - Re(w (X t)(D t)) + |w| error, by (E2) or (R3).

    `constant` and g are the functions' first order, and w is their adjoint.
    """
    expansion = phasors.expansion
    response = phasors.response
    on_phasors = functions.on_phasors
    weights = on_phasors @ phasors.adjoint.on_forcing + (on_phasors @ phasors.adjoint.on_conjugate).conj()
    weights[:, len(response.port_numbers) :].imag = 0.0  # the forcing of a held voltage is real
    error = np.abs(weights) @ expansion.error
    if (error > NEGLIGIBLE_ERROR * np.abs(g).sum(axis=1)).any() and phasors.rectangles is not None:
        error = np.minimum(error, weighted(weights, phasors.rectangles.error))
    error += absolute(on_phasors) @ response.residual.phasors[phasors.which]

    used_forcings = np.flatnonzero(weights.any(axis=0))
    X = expansion.X[used_forcings]
    D = expansion.D[used_forcings]
    used_t = np.asarray(X.any(axis=0) | D.any(axis=0) | g.any(axis=0))
    quadratics = Quadratics(g[:, used_t], weights[:, used_forcings], X[:, used_t], D[:, used_t])
    return QuadraticModels(functions, constant, quadratics, error, used_forcings, used_t)
