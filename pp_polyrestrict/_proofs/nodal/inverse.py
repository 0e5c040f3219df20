"""Bounds on |J^-1| g, for a vector g >= 0. The inequalities (I1) to (I3) are in docs/method-nodal.md."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Indices, Reals, row_of_entries
from .batches import batches

InverseBound: TypeAlias = Callable[[Reals], Reals]

_EPSILON = float(np.finfo(float).eps)  # twice the largest relative error of one operation
_EXTRA_OPERATIONS = 8  # covers the complex products, the moduli and the subtraction beside a sum's additions
_MOST_RESIDUAL = 0.5  # any number below 1 would do. This one keeps 1 - theta clear of cancellation
_GROUPS = 400  # of columns, for each kind of row. More are tighter, and take more memory
_LOOSE = 10.0  # a bound is loose if it is so many times what one right side really brings about


def comparison_bound(jacobian: Jacobian) -> InverseBound:
    """(I1) |J^-1| <= <U>^-1 <L>^-1, for the factors J = L U and their comparison matrices. It takes sparse time.

    It ignores all cancellation, so it can grow exponentially with the size of the net.
    """
    lu = jacobian.lu
    lower = _comparison_matrix(lu.L)
    upper = _comparison_matrix(lu.U)

    def bound(g: Reals) -> Reals:
        permuted = np.empty(len(g))
        permuted[lu.perm_r] = g
        return upper.solve(lower.solve(permuted))[lu.perm_c]

    return bound


def _comparison_matrix(factor: sp.csc_matrix) -> SuperLU:
    """The triangular matrix with the factor's moduli on the diagonal and minus its moduli off it, ready to solve."""
    on_diagonal = factor.indices == row_of_entries(factor)
    data = np.where(on_diagonal, 1.0, -1.0) * np.abs(factor.data)
    matrix = sp.csc_matrix((data, factor.indices, factor.indptr), factor.shape)
    return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1, options={"Equil": False})


def with_exact_reactive_rows(jacobian: Jacobian, rough_bound: InverseBound) -> InverseBound:
    """The same bound, but with the true rows of |J^-1| for the Q or the tap of each held voltage that is no slack.

    (I1) bounds such a Q by radii times the admittances around it, which is far too much beside a short line.
    """
    reactive = np.r_[jacobian.circuit.unknowns.reactive, jacobian.circuit.unknowns.tap]
    rows = np.empty((len(reactive), jacobian.size))
    for batch in batches(len(reactive), jacobian.size):
        unit_vectors = (np.arange(jacobian.size)[:, None] == reactive[batch]).astype(complex)
        rows[batch] = np.abs(jacobian.lu.solve(unit_vectors, "T")).T

    def bound(g: Reals) -> Reals:
        radius = rough_bound(g)
        radius[reactive] = rows @ g
        return radius

    return bound


def is_loose(jacobian: Jacobian, bound: InverseBound) -> bool:
    """Whether a bound on the voltages lies far above their response to the same current into every node."""
    circuit = jacobian.circuit
    right = jacobian.right_side(np.ones(circuit.windings.width))
    voltage = circuit.unknowns.voltage
    return not bound(right)[voltage].max() <= _LOOSE * np.abs(jacobian.solve_rows(right + 0j)[voltage]).max()


def grouped_bound(jacobian: Jacobian) -> InverseBound:
    """(I3) |J^-1| g is at most the sum, over groups of columns, of their largest moduli times their sum of g.

    Neighbouring nodes have like columns, so this is nearly tight. It takes one solve for each unknown.
    """
    rows = jacobian.rows
    conjugate = np.setdiff1d(rows.conjugate_balance, rows.balance)
    others = np.setdiff1d(np.arange(jacobian.size), np.append(rows.balance, conjugate))
    kinds = [kind for kind in (np.unique(rows.balance), conjugate, others) if len(kind)]
    groups = [group for kind in kinds for group in np.array_split(kind, min(_GROUPS, len(kind)))]

    largest = np.empty((len(groups), jacobian.size))
    for k, group in enumerate(groups):
        unit_vectors = (np.arange(jacobian.size)[:, None] == group).astype(complex)
        largest[k] = np.abs(jacobian.solve_rows(unit_vectors)).max(axis=1)
    return lambda g: np.array([g[group].sum() for group in groups]) @ largest


def residual_bound(jacobian: Jacobian) -> InverseBound | None:
    """|J^-1| g <= max(g) |J^-1| 1, with (I2) for the last factor. None if J is singular to working precision.

    It does not grow with the net as (I1) can, but it takes one solve for each unknown of the largest island.
    """
    row_sums = inverse_row_sums(jacobian.matrix(), jacobian.lu.solve)
    if row_sums is None:
        return None
    return lambda g: g.max() * row_sums


def inverse_row_sums(J: sp.csc_matrix, solve: Callable[[Complexes], Complexes]) -> Reals | None:
    """(I2) |J^-1| 1 <= |R| 1 / (1 - theta), for any R with |I - J R| 1 <= theta < 1. None if that test fails.

    `solve` gives the columns of R, and is not trusted. The rounding of the test itself is allowed for.
    """
    size = J.shape[0]
    abs_J = abs(J).tocsr()
    slot = _place_in_block(abs_J)
    R_sums = np.zeros(size)
    residual_sums = np.zeros(size)
    with np.errstate(over="ignore", invalid="ignore"):  # inf and NaN fail the test
        # The diagonal blocks of J do not touch each other, so one solve gives one column of R in each of them.
        for batch in batches(int(slot.max()) + 1, size):
            identity = (slot[:, None] == np.r_[batch]).astype(complex)
            R = solve(identity)
            R_sums += np.abs(R).sum(axis=1)
            residual_sums += np.abs(identity - J @ R).sum(axis=1)

        # A computed sum of k products errs by at most _rounding(k) times the sum of their moduli.
        hidden_residual = _rounding(np.diff(abs_J.indptr)) * (abs_J @ R_sums)
        round_up = 1 + 2 * _rounding(size)  # for sums of at most `size` such sums, which have no negative term
        theta = round_up * (residual_sums + hidden_residual).max()
    if not theta <= _MOST_RESIDUAL:
        return None
    return round_up * R_sums / (1 - theta)


def _rounding(terms: Indices | int) -> Reals:
    """A bound on the error of a complex inner product of so many terms, relative to the sum of their moduli.

    See Higham, Accuracy and Stability of Numerical Algorithms, chapter 3.
    """
    return _EPSILON * np.add(terms, _EXTRA_OPERATIONS)


def _place_in_block(matrix: sp.csr_matrix) -> Indices:
    """For each row, how many rows of its diagonal block come before it."""
    block = connected_components(matrix, directed=False)[1]
    order = block.argsort(kind="stable")
    sorted_blocks = block[order]
    place = np.empty(len(block), int)
    place[order] = np.arange(len(block)) - np.searchsorted(sorted_blocks, sorted_blocks)
    return place
