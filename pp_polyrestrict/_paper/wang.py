"""The region of Wang, Bernstein, Le Boudec and Paolone (IEEE Transactions on Smart Grid 9(2), 2018), Theorem 1.

V and Z are in units of the no-load voltage, as in `restriction`.
"""

from dataclasses import dataclass

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Complexes, Reals
from .._model.stack import Stack
from .._proofs import Claim, has_solution
from .restriction import PaperModel


def radius(Z: Complexes, V_hat: Complexes, s_hat: Complexes, change: Reals) -> float:
    """Exactly one solution lies within the result of V^, if each load differs from s^ by at most `change` in modulus.

    It is infinite where the theorem says nothing.
    """

    def xi(moduli: Reals) -> float:
        return float((np.abs(Z) @ moduli).max(initial=0.0))

    u_min = float(np.abs(V_hat).min()) if len(V_hat) else 1.0
    headroom = u_min - xi(np.abs(s_hat)) / u_min
    discriminant = headroom**2 - 4 * xi(change)
    if headroom <= 0 or discriminant <= 0:
        return np.inf
    return float(headroom - np.sqrt(discriminant)) / 2


@dataclass(frozen=True, eq=False)
class WangAnchor(Claim):
    """The theorem's premise: the anchor solves the power flow of this problem. Nothing is claimed of the limits."""

    point: Point
    model: PaperModel

    def objection(self, stack: Stack) -> str | None:
        if self.point.problem is not stack.problem:
            return "it was found for another problem"
        return None if has_solution(self.point) else "no power flow solution is proved to exist"

    def radius(self, u: Reals) -> float:
        """The result is the theorem's radius at these set-points, for every uncertain demand."""
        model = self.model
        s_hat = model.load(self.point.u)
        change = model.load(u) - s_hat
        if (uncertain := self.point.problem.uncertain) is not None:
            middle = change + uncertain.centre[model.nodes]
            change = np.abs(middle.real) + 1j * np.abs(middle.imag) + uncertain.radius[model.nodes]
        return radius(model.Z, model.normalised(self.point.V), s_hat, np.abs(change))

    def distance(self, V: Complexes) -> float:
        """The result is how far these voltages lie from the anchor's, in the theorem's measure."""
        return float(np.abs(self.model.normalised(V - self.point.V)).max(initial=0.0))
