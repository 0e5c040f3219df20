"""The polytope around a point, on whichever equations."""

from typing import cast

from .._equations.interface import Point
from .._equations.nodal.formulation import NodalPoint
from .._equations.radial.formulation import TreePoint
from .nodal import region as nodal
from .polytope import Polytope
from .radial import region as radial


def polytope_around(point: Point) -> Polytope:
    """A polytope of feasible set-points around this point, which must be feasible."""
    if isinstance(point, TreePoint):
        return radial.moving_box(point, point.linearisation)
    point = cast(NodalPoint, point)
    return nodal.polytope(point, point.jacobian, point.mismatch)
