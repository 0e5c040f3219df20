"""The active-set method and the dense form of a step, against the interior-point method."""

import cvxpy as cp
import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._proofs import proved_point
from pp_polyrestrict._search.program import conic_form
from pp_polyrestrict._search.program.model import Form
from pp_polyrestrict._search.solvers.active_set import DenseProgram, minimise_dense
from pp_polyrestrict._search.state import State, slack_at

from ..support.random_nets import random_net


def random_program(seed, width=6, rows=8):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(width, width)) / 3
    curvature = rng.normal(size=(rows, width, 2)) @ [0.2, 0.2j]
    jacobian = rng.normal(size=(rows, width))
    slack = rng.uniform(0.1, 1, rows)
    ones = np.ones(width)
    return DenseProgram(rng.normal(size=width), root.T @ root, -ones, ones, jacobian, curvature, slack)


@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_method_finds_the_optimum_and_its_prices(seed):
    program = random_program(seed)
    z = cp.Variable(len(program.linear), bounds=[program.lower, program.upper])
    rows = (
        program.jacobian @ z + cp.square(program.curvature.real @ z) + cp.square(program.curvature.imag @ z)
        <= program.slack
    )
    least = cp.Problem(cp.Minimize(program.linear @ z + cp.quad_form(z, program.quadratic) / 2), [rows]).solve()
    for guess in (0 * program.slack, program.slack):
        found, prices = minimise_dense(program, guess)
        assert program.value(found) == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(prices, rows.dual_value, atol=0.02)


def test_a_program_with_no_point_or_no_least_value_has_no_answer():
    one, none = np.ones((1, 1)), np.zeros((1, 1))
    for lower, slack in ((0.0, -1.0), (-np.inf, 1.0)):
        program = DenseProgram(np.ones(1), none, np.array([lower]), np.ones(1), one, none + 0j, np.array([slack]))
        assert minimise_dense(program, np.zeros(1)) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_dense_step_is_the_sparse_one(seed, monkeypatch):
    net = random_net(seed)
    for table in ("load", "sgen", "storage"):
        net[table]["sn_mva"] = 0.9 * net[table].get("max_p_mw", np.nan)
    reading = read_net(net, Purpose(enforce_sn_mva=bool(seed % 2)))
    point = proved_point(reading.formulation, reading.problem.units.project(reading.present))

    def proposal(form):
        state = State(point)
        program = state.program(1.0, form)
        return program.solve(state.objective(program), slack_at(point), np.ones(len(point.values), bool))

    expected = proposal(Form.SPARSE)
    monkeypatch.delattr(conic_form, "minimise")  # so that the dense step cannot fall back on it
    found = proposal(Form.DENSE)
    assert found.reduction == pytest.approx(expected.reduction, rel=1e-3)
    # Near an optimum, the point is only as exact as the root of the gain's error.
    np.testing.assert_allclose(
        found.limit_change, expected.limit_change, atol=1e-3**0.5 * np.abs(expected.limit_change).max()
    )
