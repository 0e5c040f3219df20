"""The bounds on the inverse of the Jacobian, against dense inverses and on large meshes."""

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._proofs import SetpointBox, has_solution, is_feasible, prove_range
from pp_polyrestrict._proofs.nodal import batches, inverse, response
from pp_polyrestrict._proofs.nodal.discs import enclose
from pp_polyrestrict._proofs.nodal.inverse import (
    comparison_bound,
    grouped_bound,
    inverse_row_sums,
    residual_bound,
    with_exact_reactive_rows,
)

from ..support.circuits import BOXES, Toy, lattice, with_limits

BOUNDS = {
    "comparison": comparison_bound,
    "reactive_rows": lambda jacobian: with_exact_reactive_rows(jacobian, comparison_bound(jacobian)),
    "residual": residual_bound,
    "grouped": grouped_bound,
}
TOYS = {
    "ring": BOXES["ring"][0],
    "lattice": lattice(3, 6, (0.0, 1.5), gen_every=3),
    # The capacitor cancels the line at bus 1, so the factors have to pivot.
    "series_capacitor": Toy.chain(0.1j, -0.1j, 0.05 + 0.2j, power={3: 0.1}),
}


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("name", TOYS)
def test_each_bound_is_above_the_dense_inverse(name, bound, monkeypatch):
    monkeypatch.setattr(inverse, "_GROUPS", 2)
    toy = TOYS[name]
    jacobian = toy.formulation.power_flow(toy.u()).jacobian
    dense = np.abs(np.linalg.inv(jacobian.matrix().toarray()))
    times_inverse = BOUNDS[bound](jacobian)
    for g in (*np.eye(jacobian.size), np.random.default_rng(0).random(jacobian.size)):
        assert (times_inverse(g) >= dense @ g * (1 - 1e-9) - 1e-12).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_row_sums_of_islands_in_batches(seed, monkeypatch):
    monkeypatch.setattr(batches, "_CELLS", 30)
    rng = np.random.default_rng(seed)
    blocks = [rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)) for size in (5, 1, 7)]
    order = rng.permutation(13)
    J = sp.block_diag(blocks).toarray()[np.ix_(order, order)]
    solved = []

    def solve(right):
        solved.append(right.shape[1])
        return np.linalg.solve(J, right)

    np.testing.assert_allclose(inverse_row_sums(sp.csc_matrix(J), solve), np.abs(np.linalg.inv(J)).sum(axis=1))
    assert solved == [2, 2, 2, 1]


def test_a_solver_that_errs_is_allowed_for_or_refused():
    J = sp.csc_matrix([[2.0, -1.0], [-1.0, 2.0]])
    inverse = np.array([[2.0, 1.0], [1.0, 2.0]]) / 3
    sums = inverse_row_sums(J, lambda right: 0.7 * inverse @ right)
    assert (sums >= 1.0).all() and sums == pytest.approx(1.0)
    for factor in (0.0, -1.0, np.nan):
        assert inverse_row_sums(J, lambda right, factor=factor: factor * inverse @ right) is None


def test_rounding_cannot_pass_a_singular_matrix_off_as_regular():
    """The second row is three times the first. Yet each sum in J R rounds so that the product is the identity."""
    J = sp.csc_matrix([[1.0, 1.0, 1.0], [3.0, 3.0, 3.0], [0.0, 2.0**-60, 0.0]])
    huge = 2.0**54
    R = np.array([[1.5 * huge / 4, huge / 8, -(2.0**60)], [2.5 / 4, 2 / 8, 2.0**60], [-1.5 * huge / 4, -huge / 8, 0.0]])
    np.testing.assert_allclose(J @ R, np.eye(3), atol=1e-15)
    assert inverse_row_sums(J, lambda right: R @ right) is None


def test_the_factors_alone_prove_a_large_mesh_with_many_gens():
    toy = lattice(30, 30, (1.5, 1.55), gen_every=2)
    point = toy.formulation.power_flow(toy.u())
    assert comparison_bound(point.jacobian)(np.ones(point.jacobian.size)).max() < 1e7
    assert has_solution(point)


def test_a_mesh_on_which_the_factors_fail_is_proved_by_the_residual():
    """Along a strip of lines with unlike angles, the bound from the factors grows exponentially."""
    toy = lattice(4, 150, (0.1, 1.5), gen_every=3)
    point = toy.formulation.power_flow(toy.u())
    assert enclose(point, None, comparison_bound(point.jacobian)) is None
    voltages = sp.eye(toy.buses, len(point.y))
    for margin in (1e-8, -1e-8):
        limited = with_limits(toy.formulation, voltages, voltages @ point.y + margin)
        assert is_feasible(point.under(limited.problem)) == (margin > 0)


def test_a_range_on_such_a_mesh_is_proved_without_dense_matrices(monkeypatch):
    monkeypatch.setattr(response, "_MOST_CELLS", 0)
    toy = lattice(4, 150, (0.1, 1.5), gen_every=3)
    moves = toy.moves([{300: 1e-3}])
    ends = [toy.formulation.power_flow(toy.u() + moves @ [t]).y for t in (-1.0, 1.0)]
    voltage = sp.eye(1, len(ends[0]), 300)
    box = SetpointBox(toy.u(), moves, -np.ones(1), np.ones(1))
    excess = prove_range(with_limits(toy.formulation, voltage, max(y[300] for y in ends)), box)
    assert 0 <= excess < abs(ends[0] - ends[1])[300]
