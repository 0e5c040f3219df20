"""Planes above the remainders, over the states in which a limit could be broken."""

from dataclasses import dataclass

import numpy as np

from ..._equations.radial.equations import Equations
from ..._model.arrays import Array
from .box import Anchor, Box


@dataclass(frozen=True, eq=False)
class Cases:
    """The ways in which limit rows could be broken, each with a range for the P that arrives at the row's node."""

    row: Array
    node: Array
    direction: Array  # the sign of that P, or 0 for either
    flow: Array  # cases by (low, high)

    def __getitem__(self, which: Array | slice) -> "Cases":
        return Cases(self.row[which], self.node[which], self.direction[which], self.flow[which])


def cases_of(equations: Equations, rows: Array, states: Box) -> Cases:
    """A current can pass its limit only near either end of its branch's range of P, where a plane lies close to it."""
    limits, C = equations.problem.limits, equations.C[rows]
    node = limits.node[rows]
    own = equations.feeder.blocks[:, node]
    P_low, Q_low, v_low, _ = (states.centre - states.radius)[own]
    P_high, Q_high, _, l_high = (states.centre + states.radius)[own]
    on_l = np.ravel(C[np.arange(len(rows)), own[3]])
    current, excess = on_l > 0, C @ states.centre + abs(C) @ states.radius - limits.bound[rows]
    least_l = l_high - excess / np.where(current, on_l, 1.0)
    least_P = np.sqrt(np.maximum(current * least_l * v_low - np.maximum(Q_low**2, Q_high**2), 0.0))
    forward = np.column_stack([np.where(current, np.maximum(P_low, least_P), P_low), P_high])
    backward = np.column_stack([P_low, np.minimum(P_high, -least_P)])
    direction, flow = np.concatenate([1 * current, -1 * current]), np.vstack([forward, backward])
    possible = (flow[:, 0] <= flow[:, 1]) & np.concatenate([np.ones(len(rows), bool), current])
    return Cases(np.tile(rows, 2), np.tile(node, 2), direction, flow)[possible]


def planes_above(anchor: Anchor, remainders: Array, ends: Array) -> tuple[Array, Array]:
    """For each remainder, the slopes and the intercept of a plane that lies above it between the `ends` of its node's
    (dP, dQ, dv), and close to it near 0.

    The remainder is convex in those, so it is enough to lie above it at the eight corners. From the corner nearest 0,
    each is reached by a move in v, then Q, then P. Each slope is that of the steepest such move.
    """
    v = anchor.x[anchor.equations.feeder.blocks[2, anchor.remainder_node[remainders]]]
    ends = np.where(np.abs(ends[0]) <= np.abs(ends[1]), ends, ends[::-1])
    dP, dQ, dv = ends[:, 0, None, None], ends[None, :, 1, None], ends[None, None, :, 2]
    a, b, c = anchor.xi_weights[:, remainders]
    eta = ((a * dP + b * dv) ** 2 + (a * dQ + c * dv) ** 2) / (v + dv)
    rises = [(eta[1] - eta[0]).max(axis=(0, 1)), (eta[0, 1] - eta[0, 0]).max(axis=0), eta[0, 0, 1] - eta[0, 0, 0]]
    width = ends[1] - ends[0]
    slopes = np.divide(rises, width, out=np.zeros_like(width), where=width != 0)
    return slopes, eta[0, 0, 0] - (slopes * ends[0]).sum(axis=0)
