"""Conditions that tie set-points together, and the blocks that a step's program is put together from.

A `Coupling` is a condition on the set-points alone, such as the energy in a storage. It is tested exactly by `holds`,
and it steers the search through the `Block` that `linearised` gives. A block proposes, and proves nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .arrays import Complexes, Indices, Reals, Sparse


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """The rows  setpoints @ du + quantities @ dy + variables @ w,  and the bound on each.

    du and dy are the changes in u and in y over the step, and w holds the block's own variables. A matrix may be dense
    or sparse, and is zero if it is left out. The rows may be in any units, as the program scales them.
    """

    bound: Reals
    setpoints: Sparse | Reals | None = None
    quantities: Sparse | Reals | None = None
    variables: Sparse | Reals | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Variables:
    """A block's own variables w. They add  cost . w + curvature . w^2 / 2  to the objective, in the cost's units.

    One whose bounds are equal is a constant, and the solver does not see it.
    """

    scale: Reals  # a typical size of each, in a step that is as long as the units' ranges
    cost: Reals | float = 0.0
    curvature: Reals | float = 0.0
    lower: Reals | float = -np.inf
    upper: Reals | float = np.inf
    # A variable may act on the network, as a tap does. Each matrix has a column for each variable.
    effect: Sparse | Reals | None = None  # the change in y
    current_effect: Sparse | Complexes | None = None  # the change in each branch's series current

    def __len__(self) -> int:
        return len(self.scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """A part of a step's program: linear rows on the step, with variables and costs of its own."""

    at_most: Sequence[Constraints] = ()
    equal: Sequence[Constraints] = ()
    variables: Variables = field(default_factory=lambda: Variables(scale=np.zeros(0)))
    # The entries of u that have a kink at zero. A proposal that ends within the solver's error of it is put on it.
    kinks: Indices = field(default_factory=lambda: np.zeros(0, int))


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockStep:
    """A step that a program proposed, as one block sees it."""

    start: Reals  # u
    end: Reals
    variables: Reals  # the block's own
    size: float  # of the step that was expected, relative to the units' ranges. The solver's error shrinks with it


class Coupling(ABC):
    """A condition on the set-points u, beyond each unit's own limits.

    It only constrains. What costs money belongs in the problem's `Cost`, where a peak charge is one more curve.
    """

    @abstractmethod
    def holds(self, u: Reals) -> bool:
        """Return whether the condition holds. The guarantee rests on this alone. It has to allow for rounding."""

    @abstractmethod
    def project(self, u: Reals) -> Reals:
        """Return new set-points near u that keep the condition. The caller moves them into the units' limits."""

    @abstractmethod
    def linearised(self, u: Reals) -> Block:
        """Return the condition as rows on the step from u. Its variables have no cost and no effect on the network."""

    # The rest is for a condition that is not convex, and whose block is therefore a relaxation.

    def tightened(self, step: BlockStep, *, for_good: bool) -> "Coupling | None":
        """Return a narrower coupling whose block rules this step out, or None if the step is sound.

        `for_good` asks for one that needs no further tightening for the same cause.
        """
        return None

    def convex_around(self, u: Reals) -> "Coupling":
        """Return a narrower coupling whose block still allows the step of length zero from u."""
        return self
