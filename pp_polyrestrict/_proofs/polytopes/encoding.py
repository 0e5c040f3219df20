"""A compact polytope as a sparse linear system, in the form that suits a stock solver.

Every variable has a size of about 1, and every row of a limit a largest entry of 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.arrays import Mask, Reals, Sparse, scaled
from ..._model.limits import TOLERANCE
from .box import Box
from .chords import Chords
from .expansion import Majorants
from .polygons import Polygons
from .polytope import Auxiliary, Equations, Inequalities, variable_blocks
from .squares import StandIns


class _Affine(NamedTuple):
    """The values constant + matrix y."""

    constant: Reals
    matrix: Sparse


class _Variables(NamedTuple):
    """Each matrix picks one block out of y."""

    t: Sparse
    stand_ins: Sparse
    squares: Sparse
    total: Sparse
    real: Sparse  # the change in each polygon's phasor, as a share of its largest
    imaginary: Sparse
    radius: Sparse  # ... and in its radius


@dataclass(frozen=True, eq=False)
class Encoding:
    """It has variables for those stand-ins that need one, and for the squares that have several chords."""

    box: Box
    stand_ins: StandIns
    chords: Chords
    rows: Majorants
    polygons: Polygons

    @cached_property
    def _has_variable(self) -> Mask:
        """A stand-in needs none if it is affine in t, and cannot pass its cap."""
        stand_ins = self.stand_ins
        has_gain = stand_ins.gain.sum(axis=1) > 0
        changes_sign = (self.box.lowest(stand_ins.forms) < 0) & (self.box.highest(stand_ins.forms) > 0)
        can_pass_cap = self.box.highest_absolute(stand_ins.forms) + stand_ins.offset > 1
        return stand_ins.has_deviation & (has_gain | changes_sign | can_pass_cap)

    @cached_property
    def _is_curved(self) -> Mask:
        return np.bincount(self.chords.form, minlength=len(self.stand_ins)) > 1

    @cached_property
    def auxiliary(self) -> list[Auxiliary]:
        """The blocks of y after the set-points."""
        circles = np.arange(len(self.polygons.centre))
        return [
            Auxiliary("stand_in", np.flatnonzero(self._has_variable)),
            Auxiliary("square", np.flatnonzero(self._is_curved)),
            Auxiliary("total", np.arange(int(self.stand_ins.share.any()))),
            *(Auxiliary(name, circles) for name in ("real", "imaginary", "radius")),
        ]

    @cached_property
    def _variables(self) -> _Variables:
        counts = [len(self.box), *(len(block.numbers) for block in self.auxiliary)]
        return _Variables(*variable_blocks([np.ones(count) for count in counts]))

    @cached_property
    def _values(self) -> _Affine:
        """The stand-ins, as rows on y."""
        stand_ins = self.stand_ins
        is_affine = ~self._has_variable
        is_negative = stand_ins.has_deviation & (self.box.lowest(stand_ins.forms) < 0)
        forms = stand_ins.forms * (is_affine * np.where(is_negative, -1.0, 1.0))[:, None]
        place = sp.identity(len(stand_ins), format="csr")
        matrix = sp.csr_matrix(forms) @ self._variables.t + place[:, self._has_variable] @ self._variables.stand_ins
        return _Affine(stand_ins.offset * is_affine, matrix)

    @cached_property
    def _squares(self) -> _Affine:
        """The bound s on each square: a variable, or else its only chord."""
        chords = self.chords
        first = np.searchsorted(chords.form, np.arange(len(self.stand_ins)))
        is_straight = ~self._is_curved
        constant = chords.intercept[first] + chords.slope[first] * self._values.constant
        place = sp.identity(len(self.stand_ins), format="csr")
        matrix = scaled(self._values.matrix, chords.slope[first] * is_straight)
        return _Affine(constant * is_straight, matrix + place[:, self._is_curved] @ self._variables.squares)

    @cached_property
    def _circle_size(self) -> Reals:
        """The variables of a polygon count in this unit."""
        polygons = self.polygons
        return np.abs(np.hstack([polygons.slope, polygons.rest.matrix])).max(axis=1, initial=TOLERANCE)

    def _affine(self, rows: Majorants) -> _Affine:
        """The result is these rows on y."""
        matrix = sp.csr_matrix(rows.slope) @ self._variables.t + sp.csr_matrix(rows.gain) @ self._squares.matrix
        return _Affine(rows.constant + rows.gain @ self._squares.constant, matrix)

    def inequalities(self) -> list[Inequalities]:
        """The blocks are the limit rows, the polygons' sides, the stand-ins and the chords."""
        limits = _limit_rows(self._affine(self.rows), self.rows.takes_margin)
        return [limits, self._sides(), *self._stand_in_rows(), self._above_chords()]

    def _stand_in_rows(self) -> list[Inequalities]:
        """P4: each stand-in with a variable is at least |form t| + offset + gain s, and from 0 to 1."""
        variables = self._variables
        stand_ins = self.stand_ins
        own = np.flatnonzero(self._has_variable)
        gain = stand_ins.own_gain[own]
        deviation = sp.csr_matrix(gain) @ self._squares.matrix - variables.stand_ins
        deviation += sp.csr_matrix(stand_ins.share[own, None][:, : variables.total.shape[0]]) @ variables.total
        constant = stand_ins.offset[own] + gain @ self._squares.constant

        forms = stand_ins.forms[own]
        linear = sp.csr_matrix(forms) @ variables.t
        can_fall = self.box.lowest(forms) < 0
        can_rise = (self.box.highest(forms) > 0) | ~can_fall
        return [
            Inequalities((deviation + linear)[can_rise], -constant[can_rise]),
            Inequalities((deviation - linear)[can_fall], -constant[can_fall]),
            Inequalities(variables.stand_ins, 1.0, per_margin=1.0),
            # Below zero a chord is negative, and with a large gain the rows above would have solutions there too.
            Inequalities(-variables.stand_ins, 0.0),
        ]

    def _sides(self) -> Inequalities:
        polygons = self.polygons
        variables = self._variables
        circle = polygons.circle
        normal = polygons.normal
        along = scaled(variables.real[circle], normal.real) - scaled(variables.imaginary[circle], normal.imag)
        matrix = scaled(along - variables.radius[circle], self._circle_size[circle])
        constant = (normal * polygons.centre[circle]).real + self._affine(polygons.rest).constant[circle]
        return _limit_rows(_Affine(constant, matrix), polygons.rest.takes_margin[circle])

    def _above_chords(self) -> Inequalities:
        chords = self.chords
        is_used = self._is_curved[chords.form]
        form = chords.form[is_used]
        matrix = scaled(self._values.matrix[form], chords.slope[is_used]) - self._squares.matrix[form]
        return Inequalities(matrix, -chords.intercept[is_used] - chords.slope[is_used] * self._values.constant[form])

    def equations(self) -> list[Equations]:
        """Each equation defines one variable."""
        variables = self._variables
        slope = self.polygons.slope / self._circle_size[:, None]
        minus_radius = scaled(self._affine(self.polygons.rest).matrix, 1 / self._circle_size)
        total = self.stand_ins.total[None][: variables.total.shape[0]]
        return [
            Equations(variables.total - sp.csr_matrix(total) @ self._squares.matrix, total @ self._squares.constant),
            Equations(sp.csr_matrix(slope.real) @ variables.t - variables.real),
            Equations(sp.csr_matrix(slope.imag) @ variables.t - variables.imaginary),
            Equations(minus_radius + variables.radius),
        ]


def _limit_rows(rows: _Affine, takes_margin: Mask) -> Inequalities:
    """The result says rows <= 0. It leaves the limits' tolerance to the solver's rounding, where the anchor allows."""
    slack = -rows.constant
    slack = slack - np.clip(slack, 0.0, TOLERANCE)
    largest = np.zeros(len(slack))
    np.maximum.at(largest, rows.matrix.tocoo().row, np.abs(rows.matrix.tocoo().data))
    factor = 1 / np.where(largest > 0, largest, 1.0)
    return Inequalities(scaled(rows.matrix, factor), slack * factor, factor * (takes_margin & (largest > 0)))
