"""The circles that a phasor can reach from many directions. Their sides share three variables, and so stay sparse."""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals
from .box import Box
from .expansion import Circles, Majorants
from .rows import at_worst_uncertainty, merge_into_earlier, side_normals

_TINY = 1e-30  # keeps a divisor above zero
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Polygons:
    """Each side is Re(normal (centre + slope t)) + rest <= 0, with the phasor and the rest of its circle."""

    centre: Complexes
    slope: Complexes
    rest: Majorants  # minus the radius, with its gains on s
    circle: Indices  # of each side
    normal: Complexes

    def values(self, t: Reals, squares: Reals) -> Reals:
        """The result is each side's left-hand side."""
        phasor = self.centre + self.slope @ t
        rest = self.rest.constant + self.rest.slope @ t + self.rest.gain @ squares
        return (self.normal * phasor[self.circle]).real + rest[self.circle]


def without_uncertainty(circles: Circles, setpoints: int) -> Circles:
    """P5: the uncertain inputs and the remainders move a phasor within a disc, which is taken off its radius."""
    uncertain = circles.slope[:, setpoints:]
    spread = np.hypot(np.abs(uncertain.real).sum(axis=1), np.abs(uncertain.imag).sum(axis=1))
    rest = at_worst_uncertainty(circles.minus_radius, setpoints)
    rest = replace(rest, constant=rest.constant + spread, gain=circles.modulus_gain)
    return Circles(circles.centre, circles.slope[:, :setpoints], None, rest, circles.corners)


def without_implied_circles(circles: Circles, box: Box, variables: Box, allowance: Reals) -> Circles:
    """P6: a circle goes if an earlier one implies it, once that has given up at most its `allowance` of radius."""
    kept = np.arange(len(circles))
    given_up = np.zeros(len(circles))
    for _ in range(_PASSES if len(circles) and len(box) else 0):
        own = circles[kept]
        other = _most_alike(own, box)
        excess = _excess_over_circle(own, own[other], box, variables)
        merged = merge_into_earlier(other, excess, allowance[kept])
        given_up[kept] = np.maximum(given_up[kept], merged.given_up)
        kept = kept[~merged.is_dropped]
        circles = replace(circles, minus_radius=_with_constant(circles.minus_radius, given_up))
        allowance = allowance - given_up
        given_up[:] = 0.0
    return circles[kept]


def _with_constant(rows: Majorants, extra: Reals) -> Majorants:
    return replace(rows, constant=rows.constant + extra)


def _most_alike(circles: Circles, box: Box) -> Indices:
    """For each circle, the result has the earlier one whose phasor is most nearly a multiple of its own."""
    phasors = np.column_stack([circles.centre + circles.slope @ box.middle, circles.slope * box.half_width])
    phasors /= np.linalg.norm(phasors, axis=1, keepdims=True) + _TINY
    return np.tril(np.abs(phasors @ phasors.conj().T), -1).argmax(axis=1)


def _excess_over_circle(circles: Circles, others: Circles, box: Box, variables: Box) -> Reals:
    """Each circle holds wherever the other does with this much less radius.

    For any complex a, |w| + rest <= |a| (|w'| + rest') + |w - a w'| + rest - |a| rest'.
    """
    weighted = others.slope.conj() * box.half_width**2
    a = (circles.slope * weighted).sum(axis=1) / ((others.slope * weighted).sum(axis=1).real + _TINY)
    difference = box.highest_modulus(circles.centre - a * others.centre, circles.slope - a[:, None] * others.slope)
    own = circles.minus_radius
    other = others.minus_radius
    rest = own.constant - np.abs(a) * other.constant + variables.highest(own.matrix - np.abs(a)[:, None] * other.matrix)
    return (difference + rest) / (np.abs(a) + _TINY)


def inscribe(circles: Circles, variables: Box) -> Polygons:
    """P5 and P6: the polygons have those sides that the box of t and s could break."""
    rest = circles.minus_radius
    normals = side_normals(circles)
    squares = np.zeros(rest.gain.shape)
    breakable = np.zeros(normals.shape, bool)
    for k, normal in enumerate(normals):
        matrix = rest.matrix + np.hstack([(normal[:, None] * circles.slope).real, squares])
        breakable[k] = ~(rest.constant + (normal * circles.centre).real + variables.highest(matrix) <= 0)
    circle, side = np.nonzero(breakable.T)
    return Polygons(circles.centre, circles.slope, rest, circle, normals[side, circle])


def joined(parts: list[Polygons]) -> Polygons:
    """The result has all these polygons."""
    first = np.cumsum([0, *(len(part.centre) for part in parts)])
    return Polygons(
        centre=np.concatenate([part.centre for part in parts]),
        slope=np.concatenate([part.slope for part in parts]),
        rest=Majorants.joined([part.rest for part in parts]),
        circle=np.concatenate([part.circle + start for part, start in zip(parts, first, strict=False)]),
        normal=np.concatenate([part.normal for part in parts]),
    )


def without_phasor_entries(circles: Circles, box: Box, real: Reals, imaginary: Reals) -> Circles:
    """P6: these real and imaginary parts leave the slope. Their largest modulus is taken off the radius."""
    dropped = real + 1j * imaginary
    rest = _with_constant(circles.minus_radius, box.highest_modulus(np.zeros(len(circles), complex), dropped))
    return replace(circles, slope=circles.slope - dropped, minus_radius=rest)
