"""The states in which a limit row could be broken. A second bound on the row only has to hold in those."""

from dataclasses import dataclass

import numpy as np

from ..._equations.radial.equations import Equations
from ..._model.arrays import Indices, Mask, Reals


@dataclass(frozen=True, eq=False)
class States:
    """The states centre +- radius."""

    centre: Reals
    radius: Reals


@dataclass(frozen=True, eq=False)
class Breaches:
    """The ways in which limit rows could be broken, each with a range for the P that arrives at the row's node."""

    row: Indices
    node: Indices
    direction: Indices  # the sign of that P, or 0 for either
    flow: Reals  # breaches by (low, high)

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Mask | slice) -> "Breaches":
        return Breaches(self.row[which], self.node[which], self.direction[which], self.flow[which])


def find_breaches(equations: Equations, rows: Indices, excess: Reals, states: States) -> Breaches:
    """The breaches of rows that are at most `excess` over these states.

    A current can pass its limit only near either end of its branch's range of P, where a plane lies close to it.
    """
    node = equations.row_node[rows]
    own = equations.feeder.blocks[:, node]
    P_low, Q_low, v_low, _ = (states.centre - states.radius)[own]
    P_high, Q_high, _, l_high = (states.centre + states.radius)[own]
    on_l = np.ravel(equations.C[rows, own[3]])
    is_current = on_l > 0

    # With every other state at its worst, the row still needs l >= least_l, and so P^2 >= least_l v - Q^2.
    least_l = l_high - excess / np.where(is_current, on_l, 1.0)
    least_P = np.sqrt(np.maximum(is_current * least_l * v_low - np.maximum(Q_low**2, Q_high**2), 0.0))

    forward = np.column_stack([np.where(is_current, np.maximum(P_low, least_P), P_low), P_high])
    backward = np.column_stack([P_low, np.minimum(P_high, -least_P)])
    flow = np.vstack([forward, backward])
    direction = np.concatenate([1 * is_current, -1 * is_current])
    is_distinct = np.concatenate([np.ones(len(rows), bool), is_current])
    is_possible = flow[:, 0] <= flow[:, 1]
    return Breaches(np.tile(rows, 2), np.tile(node, 2), direction, flow)[is_distinct & is_possible]


def whole_breaches(rows: Indices, node: Indices, states: States) -> Breaches:
    """One for each row, at its node, over all the states. A bound on those says how far within its limit a row is."""
    flow = states.centre[node, None] + np.outer(states.radius[node], [-1.0, 1.0])
    return Breaches(rows, node, np.zeros(len(rows), int), flow)
