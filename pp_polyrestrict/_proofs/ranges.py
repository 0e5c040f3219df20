"""What is proved of a box of set-points, on whichever equations."""

from collections.abc import Sequence
from typing import cast

from .._equations.interface import Formulation, Point
from .._equations.nodal.formulation import Nodal
from .._equations.radial.formulation import BranchFlow
from .._model.arrays import Reals
from .nodal import point as nodal
from .parts import Part, parts_of, prove_each
from .radial import ranges as radial
from .setpoint_box import SetpointBox


def prove_range(formulation: Formulation, box: SetpointBox, hints: Sequence[Point] = ()) -> Reals | None:
    """A bound on each limit's excess over the box. None unless all of it is proved to have a solution.

    `hints` are points where limits are at their worst, which can make the bound tighter.
    """

    def prove_part(part: Part) -> Reals | None:
        return prove_range(part.formulation, box, [part.point(hint) for hint in hints])

    if isinstance(formulation, BranchFlow):
        return radial.prove_range(formulation, box, hints)
    if parts := parts_of(formulation.problem):
        return prove_each(parts, prove_part)
    return nodal.prove_range(cast(Nodal, formulation), box, hints)
