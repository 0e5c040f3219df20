"""The bounds on the real and the imaginary part of an expansion's error, held against the true solutions."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._proofs.nodal.expansion import expand
from pp_polyrestrict._proofs.nodal.frames import turned
from pp_polyrestrict._proofs.nodal.rectangles import Rectangles, around, product, weighted

from ..support.circuits import BOXES, Toy, grid_points
from .test_frames import DIRECTIONS, ROUNDING, SUBSTATION, response_with

CASES = {name: BOXES[name] for name in ("resistance", "bystander", "gen", "gen_behind_resistance", "gen_beside_load")}
CASES["active_behind_reactance"] = (Toy.chain(1j), [{1: 0.1}])
CASES["active_behind_resistance_with_q"] = (Toy.chain(1.0, power={1: 0.1j}), [{1: 0.08}])
CASES["reactive_behind_reactance"] = (Toy.chain(1j, power={1: 0.1j}), [{1: 0.1j}])
CASES["cable"] = (Toy.chain(0.7 + 0.7j), [{1: 0.1}])
CASES["substation"] = (SUBSTATION, DIRECTIONS[:2])


class Enclosed:
    """An expansion, in a turned frame where there is one, and the true error in that frame."""

    def __init__(self, toy, directions, anchor=None):
        self.toy = toy
        self.directions = directions
        plain = response_with(toy, directions, toy.rows()[:2], 0.0, anchor)
        self.response = turned(plain) or plain
        self.expansion = expand(self.response)
        self.rectangles = Rectangles.of(self.expansion)

    def error(self, t):
        own = self.response.jacobian
        solution = self.toy.solve_at(self.directions, t)
        solution = replace(solution, V=self.response.aligned(replace(own, V=solution.V)).V)
        whole = self.toy.forcing(own.V, own.fed, solution)
        forcing = np.append(whole[self.response.port_numbers], whole[self.toy.buses :])
        return forcing + (self.expansion.X @ t) * (self.expansion.D @ t)


@pytest.mark.parametrize("name", CASES)
def test_the_error_and_its_slopes_lie_in_their_rectangles(name):
    case = Enclosed(*CASES[name])
    for t in grid_points(len(case.directions), 2):
        assert (around(case.error(t)) <= case.rectangles.error + ROUNDING).all()
        for entry, step in enumerate(1e-5 * np.eye(len(t))):
            slope = (case.error(t + step) - case.error(t - step)) / 2e-5
            assert (around(slope) <= case.rectangles.slope_error[..., entry] + 1e-7).all()


def test_an_anchor_that_is_no_solution_is_allowed_for():
    toy = BOXES["resistance"][0]
    case = Enclosed(toy, [{1: 0.02}], toy.solve([0.0, -0.02]))
    assert (around(case.error(np.ones(1))) <= case.rectangles.error + ROUNDING).all()


def test_behind_a_transformer_the_reactive_error_is_far_below_the_modulus():
    case = Enclosed(*CASES["substation"])
    assert case.rectangles.error[1, 1] < 0.5 * case.expansion.error[1]


def test_a_constant_current_has_no_rectangles():
    assert Enclosed(*BOXES["constant_current"]).rectangles is None


def test_products_and_sums_reach_their_bounds_at_a_corner():
    corners = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    a = 2 * corners.real + 3j * corners.imag
    b = 5 * corners.real + 7j * corners.imag
    assert product(around(a[0]), around(b[0])).tolist() == around(np.outer(a, b)).max(axis=(1, 2)).tolist()
    assert weighted(a[None, 1:2], around(b[:1])) == (a[1] * b).real.max()
