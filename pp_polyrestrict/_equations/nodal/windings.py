"""The regulators' windings, as two products each beside an admittance matrix that never changes.

A regulator of the factor n has the *tap* tau = 1 / n - 1. Where its bus has V, the branch sees V + E, and where the
branch takes the current I, the bus gives I + G:

    E = tau V,        G = tau I.

The *extended* voltages are those of the nodes, then each E, then each G. All currents are linear in them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, Sparse, picking, sparse, stacked, take, widened
from ..._model.network import Network


@dataclass(frozen=True, eq=False)
class Windings:
    """Each matrix here has a column for each extended voltage."""

    network: Network

    def __len__(self) -> int:
        return len(self.network.regulators.branch)

    @cached_property
    def width(self) -> int:
        return len(self.network.shunt) + 2 * len(self)

    @cached_property
    def regulator(self) -> Indices:
        """The regulator of each product."""
        return np.tile(self.network.regulators.regulator, 2)

    @cached_property
    def _own_end(self) -> Indices:
        """The place of each winding among all from ends and then all to ends."""
        regulators = self.network.regulators
        return regulators.end * len(self.network.branches) + regulators.branch

    @cached_property
    def _inner_currents(self) -> Sparse:
        """What each E adds to the currents into the two ends of its branch."""
        branches = self.network.branches
        regulators = self.network.regulators
        k = regulators.branch
        on_voltage, on_current = (terms[:, k] for terms in branches.end_terms)
        series = np.where(regulators.end == 0, 1 / branches.tap[k], -1.0) / branches.impedance[0, k]
        end = np.arange(2)[:, None]
        values = on_current * series + on_voltage * (end == regulators.end)
        columns = len(self.network.shunt) + np.arange(len(self))
        return sparse([(end * len(branches) + k, columns, values)], (2 * len(branches), self.width))

    @cached_property
    def added_currents(self) -> Sparse:
        """What the products add to the current from the bus into every from end and then every to end."""
        G = self.width - len(self) + np.arange(len(self))
        return self._inner_currents + sparse([(self._own_end, G, 1.0)], self._inner_currents.shape)

    @cached_property
    def multiplicands(self) -> Sparse:
        """What the tap multiplies in each product: V, and then I."""
        voltages = picking(self.network.branches.ends.ravel()[self._own_end], self.width, 1 + 0j)
        currents = widened(self.network.end_currents, self.width) + self._inner_currents
        return stacked([voltages, take(currents, self._own_end)], self.width)

    def extended(self, V: Complexes, taps: Reals) -> Complexes:
        """The extended voltages. Several cases may stand in columns."""
        if not len(self):
            return V
        extended = np.zeros((self.width, *V.shape[1:]), complex)
        extended[: len(V)] = V
        for _ in range(2):  # G depends on E
            extended[len(V) :] = taps[self.regulator] * (self.multiplicands @ extended)
        return extended

    def behind(self, extended: Complexes) -> Complexes:
        """The voltages that the branches see, as (2, branches). Several cases may stand in columns."""
        regulators = self.network.regulators
        voltages = extended[self.network.branches.ends]
        voltages[regulators.end, regulators.branch] += extended[len(self.network.shunt) :][: len(self)]
        return voltages

    def slopes(self, V: Complexes, taps: Reals) -> Sparse:
        """The derivatives of the extended voltages by the taps, at a fixed V."""
        slopes = self.multiplicands @ self.extended(V, taps)
        slopes += taps[self.regulator] * (self.multiplicands @ np.append(0 * V, slopes))
        return sparse([(np.arange(len(V), self.width), self.regulator, slopes)], (self.width, len(taps)))
