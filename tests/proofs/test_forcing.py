"""The bounds on the forcing, against its definition all round the circle of d."""

import numpy as np
import pytest

from pp_polyrestrict._proofs.nodal.forcing import Moduli, Ports


@pytest.mark.parametrize("size", [0.05, 0.3, 0.8])
@pytest.mark.parametrize(("linear_xi", "current"), [(1.0, 0.0), (0.0, 1.0), (0.1j, 1.0)])
def test_xi_the_forcing_and_its_slope_are_within_their_bounds(linear_xi, current, size):
    d = size * np.exp(2j * np.pi * np.arange(720) / 720)
    ones = np.ones(len(d))

    def xi(d):
        return linear_xi - current * (np.abs(1 + d) - 1 - d.real)

    def forcing(d):
        return xi(d) / (1 + d) - linear_xi

    none = np.zeros(0, int)
    ports = Ports(fed=0j * ones, current=current * ones, held=none, holds=none > 0, fed_at=none)
    most = ports.moduli(Moduli(size * ones, abs(linear_xi) * ones), 0 * ones, np.zeros(0))
    assert (np.abs(xi(d)) <= most.xi + 1e-12).all()
    assert (np.abs(forcing(d)) <= ports.forcing_bound(most) + 1e-12).all()
    slope_bound = ports.slope_bound(most, d_slope=ones[:, None], xi_slope=0 * ones[:, None])[:, 0]
    for step in 1e-6 * np.exp(1j * np.pi * np.arange(8) / 8):
        assert (np.abs(forcing(d + step) - forcing(d - step)) / 2e-6 <= slope_bound + 1e-6).all()
