"""What one step of each tap changer or shunt does to a power flow, by finite differences."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._equations.interface import Formulation, Point
from ..._model.arrays import Array
from ..sensitivity import bus_prices, loss_prices


@dataclass(frozen=True, eq=False)
class Choices:
    """The integer decisions k. Entry j runs from 0 to last[j], and each k has a network of its own."""

    last: Array
    present: Array
    formulate: Callable[[Array], Formulation]

    def moves(self, k: Array) -> int:
        return int(np.abs(k - self.present).sum())


@dataclass(frozen=True, eq=False)
class Effects:
    """With the set-points held. Each array has a column for each entry of k."""

    point: Point
    known: Array  # (2, entries): whether a step down, and a step up, exists and has a power flow
    changes: Array  # (2, quantities, entries): in y, for those steps. Zero where not known
    currents: Array  # the change in `StepModel.series`, per step up

    @classmethod
    def at(cls, choices: Choices, k: Array, point: Point) -> "Effects":
        known, changes = np.zeros((2, len(k)), bool), np.zeros((2, len(k), len(point.y)))
        currents = np.zeros((len(k), len(point.problem.network.branches)), complex)
        for side, j in np.ndindex(known.shape):
            other = stepped(k, side, j)
            if 0 <= other[j] <= choices.last[j] and (there := choices.formulate(other).power_flow(point.u, point)):
                known[side, j], changes[side, j] = True, there.y - point.y
                currents[j] += (2 * side - 1) * point.series_change(there)
        return cls(point, known, changes.swapaxes(1, 2), currents.T / np.maximum(known.sum(axis=0), 1))

    @property
    def slopes(self) -> Array:
        """The change in y per step up."""
        return (self.changes[1] - self.changes[0]) / np.maximum(self.known.sum(axis=0), 1)

    def second_order(self, weights: Array) -> tuple[Array, Array]:
        """For weights . y: what to add to each entry's slope, and its curvature beyond that of the series losses.

        The difference on one side alone holds half the curvature, which the first takes out again.
        """
        price = np.maximum(loss_prices(self.point.problem, bus_prices(self.point, weights)), 0.0)
        of_losses = 2 * price @ np.abs(self.currents) ** 2
        measured = np.where(self.known.all(axis=0), (weights @ self.changes).sum(axis=0), 0.0)
        return of_losses / 2 * (self.known[0].astype(int) - self.known[1]), np.maximum(measured - of_losses, 0.0)

    def overlaps(self) -> Array:
        """Entry (i, j) is the share of the change in voltage from a step of j that a step of i brings too."""
        slopes = self.slopes[self.point.problem.quantities.v]
        products = np.abs(slopes.T @ slopes)
        return (products - np.diag(products.diagonal())) / (products.diagonal() + 1e-300)


def stepped(k: Array, side: int, entry: int) -> Array:
    """One step down for side 0, and one up for side 1."""
    other = k.copy()
    other[entry] += 2 * side - 1
    return other
