"""The restriction of Christianen, van Kempen, Vlasiou and Zwart (2023), in the paper's symbols. Loads are positive.

The paper has no shunts or transformers, and its theorem needs V0 = 1. Both hold for V / w, the voltage in units of the
no-load voltage w, with Z[j, k] / (w[j] conj(w[k])) in place of Z. Every V and Z here is in those units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._equations.interface import Point
from .._model.arrays import Complexes, Indices, Reals, Sparse
from .._model.problem import Problem

MAX_NODES = 500  # A, B and C are dense, and 4N by 4N
SPLIT_NAMES = ("pc", "qc", "pg", "qg")  # of the four blocks of s~

_MAX_ITERATIONS = 1000  # the iteration slows down without end towards voltage collapse
_SETTLED_PU = 1e-13


class Matrices(NamedTuple):
    """A, B and C of the theorem."""

    A: Reals
    B: Reals
    C: Reals


class Theorem(NamedTuple):
    """The theorem's P = {s~ >= 0: A_ub s~ <= b_ub}."""

    A_ub: Reals
    b_ub: Reals


def fixed_point(Z: Complexes, s: Complexes) -> Complexes | None:
    """Solve V = G(V) = 1 - Z diag(V*)^-1 s* by iteration from the no-load voltage."""
    V = np.ones(len(s), complex)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            before = V
            V = 1 - Z @ (s / before).conj()
            if np.abs(V - before).max(initial=0.0) < _SETTLED_PU:
                return V
    return None


def split(s: Complexes) -> Reals:
    """The result is the vector s~ = (p^c, q^c, p^g, q^g) of consumption and generation."""
    return np.maximum(np.concatenate([s.real, s.imag, -s.real, -s.imag]), 0.0)


def matrices(Z: Complexes) -> Matrices:
    """Build the theorem's matrices from Z = R + iX."""
    R = Z.real
    X = Z.imag
    A = np.block(
        [
            [-(R + X), -(-R + X), R + X, -R + X],
            [-(-R + X), -(-R - X), -R + X, -R - X],
            [-(R - X), -(R + X), R - X, R + X],
            [-(-R - X), -(R - X), -R - X, R - X],
        ]
    )
    J = np.ones((4, 4))
    return Matrices(A, B=np.kron(J, R + X), C=np.kron(J, np.abs(Z)))


def polytope(ABC: Matrices, V_hat: Complexes, s_hat: Complexes, delta: float) -> Theorem:
    """Build the theorem's polytope. At V^ = 1 and s^ = 0 it is that of the corollary."""
    A, B, C = ABC
    V_min = np.abs(V_hat).min(initial=np.inf)
    at_no_load = delta * (1 - delta) ** 2 * V_min**3
    on_anchor = A - delta * (B + (1 - delta) * C)
    return Theorem(A_ub=A + delta * B, b_ub=at_no_load + on_anchor @ split(s_hat))


@dataclass(frozen=True, eq=False)
class PaperModel:
    """A problem as the paper sees it: Z, and the load s = fixed + of_setpoints u at each node but the slacks."""

    Z: Complexes
    w: Complexes
    nodes: Indices
    fixed: Complexes
    of_setpoints: Sparse

    @classmethod
    def of(cls, problem: Problem) -> "PaperModel":
        """The problem must be radial, with fixed slack voltages and no constant-current load."""
        nodes = problem.network.tree.children
        Z, per_volt = problem.network.impedance_matrix(problem.demand.impedance.conj())
        slack_vm = np.sqrt(problem.units.held_v(problem.units.lower))
        w = per_volt @ slack_vm
        return cls(Z / np.outer(w, w.conj()), w, nodes, problem.demand.power[nodes], problem.units.demand[nodes])

    @cached_property
    def ABC(self) -> Matrices:
        return matrices(self.Z)

    def load(self, u: Reals) -> Complexes:
        """The result is s at these set-points."""
        return self.fixed + self.of_setpoints @ u

    def normalised(self, V: Complexes) -> Complexes:
        """The result has the voltages of all nodes but the slacks, in units of w."""
        return V[self.nodes] / self.w

    def theorem_around(self, anchor: Point, delta: float) -> Theorem:
        """Build the theorem's polytope around a power flow solution."""
        return polytope(self.ABC, self.normalised(anchor.V), self.load(anchor.u), delta)
