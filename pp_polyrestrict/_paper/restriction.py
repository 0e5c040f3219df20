"""The restriction of Christianen, van Kempen, Vlasiou and Zwart (2023), in the paper's symbols. Loads are positive.

The paper has no shunts or transformers, and its theorem needs V0 = 1. Both hold for V / w, the voltage in units of the
no-load voltage w, with Z[j, k] / (w[j] conj(w[k])) in place of Z. Every V and Z here is in those units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._model.arrays import Array, Sparse
from .._model.problem import Problem

MAX_NODES = 500  # A, B and C are dense, and 4N by 4N


def fixed_point(Z: Array, s: Array) -> Array | None:
    """Solve V = G(V) = 1 - Z diag(V*)^-1 s* by iteration from the no-load voltage."""
    V = np.ones(len(s), complex)
    with np.errstate(all="ignore"):
        for _ in range(1000):
            V, before = 1 - Z @ (s / V).conj(), V
            if np.abs(V - before).max(initial=0.0) < 1e-13:
                return V
    return None


def split(s: Array) -> Array:
    """The vector s~ = (p^c, q^c, p^g, q^g) of consumption and generation."""
    return np.maximum(np.concatenate([s.real, s.imag, -s.real, -s.imag]), 0.0)


def matrices(Z: Array) -> tuple[Array, Array, Array]:
    """A, B and C of the theorem."""
    R, X = Z.real, Z.imag
    A = np.block(
        [
            [-(R + X), -(-R + X), R + X, -R + X],
            [-(-R + X), -(-R - X), -R + X, -R - X],
            [-(R - X), -(R + X), R - X, R + X],
            [-(-R - X), -(R - X), -R - X, R - X],
        ]
    )
    J = np.ones((4, 4))
    return A, np.kron(J, R + X), np.kron(J, np.abs(Z))


def polytope(ABC: tuple[Array, Array, Array], V_hat: Array, s_hat: Array, delta: float) -> tuple[Array, Array]:
    """The theorem's P = {s~ >= 0: A_ub s~ <= b_ub}. At V^ = 1 and s^ = 0 it is that of the corollary."""
    A, B, C = ABC
    V_min = np.abs(V_hat).min(initial=np.inf)
    return A + delta * B, delta * (1 - delta) ** 2 * V_min**3 + (A - delta * (B + (1 - delta) * C)) @ split(s_hat)


@dataclass(frozen=True, eq=False)
class PaperModel:
    """A problem as the paper sees it: Z, and the load s = fixed + of_setpoints u at each node but the slacks."""

    Z: Array
    w: Array
    nodes: Array
    fixed: Array
    of_setpoints: Sparse

    @classmethod
    def of(cls, problem: Problem) -> "PaperModel":
        nodes = problem.network.tree.children
        Z, per_volt = problem.network.impedance_matrix(problem.demand.impedance.conj())
        w = per_volt @ np.sqrt(problem.units.held_v(problem.units.lower))
        return cls(Z / np.outer(w, w.conj()), w, nodes, problem.demand.power[nodes], problem.units.demand[nodes])

    @cached_property
    def ABC(self) -> tuple[Array, Array, Array]:
        return matrices(self.Z)

    def load(self, u: Array) -> Array:
        return self.fixed + self.of_setpoints @ u

    def normalised(self, V: Array) -> Array:
        return V[self.nodes] / self.w
