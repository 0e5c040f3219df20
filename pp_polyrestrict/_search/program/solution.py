"""What both ways of solving a step's program take and give."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Indices, Mask, Reals

# A limit row is scaled by its slack, but by no less than this share of the step's size.
_LEAST_ROW_SIZE = 0.05


@dataclass(frozen=True, eq=False)
class LimitRows:
    """The limit rows of a program. The solver sees each divided by its `size`."""

    rows: Indices
    size: Reals
    scaled_slack: Reals

    @classmethod
    def of(cls, working: Mask, slack: Reals, step_size: float) -> "LimitRows":
        rows = np.flatnonzero(working)
        size = np.maximum(np.abs(slack[rows]), _LEAST_ROW_SIZE * step_size)
        return cls(rows, size, slack[rows] / size)


@dataclass(frozen=True, eq=False)
class BlockSolution:
    """A block's own variables at the optimum, in the block's units."""

    values: Reals
    slopes: Reals  # of the optimal objective by each variable that is fixed, in the cost's units. 0 for the others


@dataclass(frozen=True, eq=False)
class StepSolution:
    """The optimum, in the solver's units."""

    z: Reals  # the model's variables
    value: float
    multipliers: Reals  # of the limit rows
    line_weights: Reals | None = None  # the multipliers of the lines of the piecewise linear costs
    blocks: tuple[BlockSolution, ...] = ()
