"""The active-set method and the dense form of a step, against the interior-point method."""

import cvxpy as cp
import numpy as np
import pytest

from pp_polyrestrict._adapter.read.reading import Purpose, read
from pp_polyrestrict._proofs import proved_point
from pp_polyrestrict._search.descent import room_at
from pp_polyrestrict._search.program import step as sparse_step
from pp_polyrestrict._search.program.dense import DenseStep
from pp_polyrestrict._search.sensitivity import cost_sizes, lagrangian
from pp_polyrestrict._search.solvers.active_set import DenseProgram, minimise_dense

from ..support.random_nets import random_net


def random_program(seed, width=6, rows=8):
    rng = np.random.default_rng(seed)
    root, bend = rng.normal(size=(width, width)) / 3, rng.normal(size=(rows, width, 2)) @ [0.2, 0.2j]
    rise, room = rng.normal(size=(rows, width)), rng.uniform(0.1, 1, rows)
    return DenseProgram(rng.normal(size=width), root.T @ root, -np.ones(width), np.ones(width), rise, bend, room)


@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_method_finds_the_optimum_and_its_prices(seed):
    program = random_program(seed)
    z = cp.Variable(len(program.linear), bounds=[program.lower, program.upper])
    rows = program.rise @ z + cp.square(program.bend.real @ z) + cp.square(program.bend.imag @ z) <= program.room
    least = cp.Problem(cp.Minimize(program.linear @ z + cp.quad_form(z, program.quadratic) / 2), [rows]).solve()
    for guess in (0 * program.room, program.room):
        found, prices = minimise_dense(program, guess)
        assert program.value(found) == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(prices, rows.dual_value, atol=0.02)


def test_a_program_with_no_point_or_no_least_value_has_no_answer():
    one, none = np.ones((1, 1)), np.zeros((1, 1))
    for lower, room in ((0.0, -1.0), (-np.inf, 1.0)):
        program = DenseProgram(np.ones(1), none, np.array([lower]), np.ones(1), one, none + 0j, np.array([room]))
        assert minimise_dense(program, np.zeros(1)) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_dense_step_is_the_sparse_one(seed, monkeypatch):
    net = random_net(seed)
    for table in ("load", "sgen", "storage"):
        net[table]["sn_mva"] = 0.9 * net[table].get("max_p_mw", np.nan)
    reading = read(net, Purpose(enforce_sn_mva=bool(seed % 2)))
    point = proved_point(reading.formulation, reading.problem.units.project(reading.present))

    def proposal(program):
        objective = program.with_curvature(program.cost(cost_sizes(point)[0]), lagrangian(point, None), 0.1)
        return program.solve(objective, np.arange(len(point.values)), room_at(point))

    expected = proposal(sparse_step.StepProgram(point, 1.0))
    monkeypatch.delattr(sparse_step, "minimise")  # so that the dense step cannot fall back on it
    found = proposal(DenseStep(point, 1.0, guess=None))
    assert found.gain == pytest.approx(expected.gain, rel=1e-3)
    # Near an optimum, the point is only as exact as the root of the gain's error.
    np.testing.assert_allclose(found.rise, expected.rise, atol=1e-3**0.5 * np.abs(expected.rise).max())
