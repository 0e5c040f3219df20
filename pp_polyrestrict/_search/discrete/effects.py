"""What one move of each tap changer or shunt does to a power flow, by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations.interface import Formulation, Point
from ..._model.arrays import Complexes, Indices, Mask, Reals
from ..sensitivity import bus_prices, loss_prices

DOWN = 0
UP = 1
SIGN = np.array([-1, 1])  # of a move in each of these directions


def neighbour(setting: Indices, direction: int, entry: int) -> Indices:
    """The setting with one entry moved by one."""
    other = setting.copy()
    other[entry] += SIGN[direction]
    return other


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A change of slope . d + curvature . d^2 / 2, for the change d in the setting."""

    slope: Reals
    curvature: Reals


@dataclass(frozen=True, eq=False)
class Effects:
    """The set-points are held. Each array has a column for each entry of the setting."""

    setting: Indices
    point: Point
    known: Mask  # (directions, entries): whether that move exists and has a power flow
    changes: Reals  # (directions, quantities, entries): in y, for those moves. Zero where not known
    currents: Complexes  # the change in each branch's series current, per move up

    @classmethod
    def measure(
        cls, setting: Indices, point: Point, last: Indices, formulation_at: Callable[[Indices], Formulation]
    ) -> "Effects":
        """This takes one power flow for each move that stays from 0 to `last`."""
        known = np.zeros((len(SIGN), len(setting)), bool)
        changes = np.zeros((*known.shape, len(point.y)))
        currents = np.zeros((len(setting), len(point.problem.network.branches)), complex)
        for direction, entry in np.ndindex(known.shape):
            other = neighbour(setting, direction, entry)
            if not 0 <= other[entry] <= last[entry]:
                continue
            there = formulation_at(other).power_flow(point.u, point)
            if there is None:
                continue
            known[direction, entry] = True
            changes[direction, entry] = there.y - point.y
            currents[entry] += SIGN[direction] * point.series_change(there)
        currents /= _moves_known(known)[:, None]
        return cls(setting, point, known, changes.swapaxes(1, 2), currents.T)

    @cached_property
    def slopes(self) -> Reals:
        """The change in y per move up."""
        return (self.changes[UP] - self.changes[DOWN]) / _moves_known(self.known)

    @cached_property
    def limit_changes(self) -> Reals:
        """(directions, limit rows, entries): like `changes`, in the limit rows."""
        return np.array([self.point.problem.limits.C @ change for change in self.changes])

    @cached_property
    def limit_curvature(self) -> Reals:
        """The change in each limit row per squared move, where both directions are known."""
        return np.where(self.known.all(axis=0), self.limit_changes.sum(axis=0) / 2, 0.0)

    @cached_property
    def overlaps(self) -> Reals:
        """Entry (i, j) is the share of the change in voltage from a move of j that a move of i brings too."""
        slopes = self.slopes[self.point.problem.quantities.v]
        products = np.abs(slopes.T @ slopes)
        own = products.diagonal()
        return np.divide(products - np.diag(own), own, out=np.zeros_like(products), where=own > 0)

    def correction(self, weights: Reals) -> Quadratic:
        """This is what weights . y changes by, beyond `slopes` and the curvature of the series losses.

        A difference in one direction alone holds half the curvature, which the slope here takes out again.
        """
        prices = np.maximum(loss_prices(self.point.problem, bus_prices(self.point, weights)), 0.0)
        of_losses = 2 * prices @ np.abs(self.currents) ** 2
        measured = np.where(self.known.all(axis=0), (weights @ self.changes).sum(axis=0), 0.0)
        one_sided = self.known[DOWN].astype(int) - self.known[UP]
        return Quadratic(slope=one_sided * of_losses / 2, curvature=np.maximum(measured - of_losses, 0.0))


def _moves_known(known: Mask) -> Indices:
    """The number of directions that are known, and 1 for none, to divide by."""
    return np.maximum(known.sum(axis=0), 1)
