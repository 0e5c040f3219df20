"""The bounds on a quadratic over a box."""

import numpy as np
import pytest

from pp_polyrestrict._proofs.nodal.quadratics import Quadratics, box_maximum, upper_bounds

from ..support.circuits import grid_points


@pytest.mark.parametrize("seed", range(20))
def test_bounds_on_quadratics(seed):
    rng = np.random.default_rng(seed)
    X, D = rng.normal(size=(2, 3, 6)) + 1j * rng.normal(size=(2, 3, 6))
    weights = np.exp(2j * np.pi * rng.random((4, 3)))
    t = grid_points(6).T
    g = rng.normal(size=(4, 6)) * rng.choice([1, 10, 100], 6)
    values = g @ t - (weights @ ((X @ t) * (D @ t))).real
    assert (
        upper_bounds(Quadratics(g, weights, X, D), np.full(4, -1e6), np.arange(4)) >= values.max(axis=1) - 1e-9
    ).all()


def test_the_peak_of_a_concave_quadratic():
    """x - x^2 peaks at 1/4, for x the sum of three entries."""
    assert box_maximum(np.ones(3), -np.ones((3, 3))) == pytest.approx(0.25, abs=1e-6)
