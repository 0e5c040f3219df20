"""The nodal equations and proofs on a stack, whose units act at several buses and whose gens share a voltage."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import SetpointBox, prove_range, proved_excess
from pp_polyrestrict._proofs.nodal import response

from ..support import unbalanced
from ..support.circuits import BOXES, grid_points, with_limits

RING, DIRECTIONS = BOXES["ring"]
# The second case has more load, and a weaker line in its loop.
TOYS = (RING, replace(RING, lines=[*RING.lines[:3], (0, 3, 0.6 + 0.5j)], power={1: 0.3 + 0.1j, 2: -0.1}))
STACK = stack([toy.formulation.problem for toy in TOYS])
FORMULATION = formulate(STACK.problem)


def true_y(demand=0j, **change):
    return STACK.y_entries.join([replace(toy, **change).solve(demand).y for toy in TOYS])


def test_a_point_is_each_cases_own_solution():
    size = STACK.problem.quantities.size
    C = np.vstack([np.eye(size), -np.eye(size)])
    point = with_limits(FORMULATION, C, C @ true_y()).power_flow(RING.u())
    np.testing.assert_allclose(point.y, true_y(), atol=1e-11)
    np.testing.assert_allclose(proved_excess(point), 0.0, atol=1e-11)


def test_slopes_and_steps_move_a_shared_voltage_and_a_shared_unit_in_every_case():
    problem = STACK.problem
    point = FORMULATION.power_flow(RING.u())
    demand = RING.by_bus({1: 1e-5, 3: 2e-5j})
    ahead, behind = ({"gens": {2: 1.02 + way * 1e-5}} for way in (1, -1))
    change = (true_y(demand, **ahead) - true_y(-demand, **behind)) / 2
    du = change[problem.quantities.u]
    np.testing.assert_allclose(point.gradient(np.eye(len(change))).T @ du, change, atol=1e-11)

    model = point.step_model(1.0)
    free = problem.units.free
    equations = model.equal[0][0].toarray()
    z = du[free] / problem.unit_scale[free]
    z = np.append(z, np.linalg.solve(equations[:, len(free) :], -equations[:, : len(free)] @ z))
    np.testing.assert_allclose(model.change @ z, change, atol=1e-11)


@pytest.mark.parametrize("most_cells", [0, 10**6], ids=["discs", "expansion"])
def test_a_range_bounds_rows_on_both_cases_and_on_the_setpoints(most_cells, monkeypatch):
    monkeypatch.setattr(response, "_MOST_CELLS", most_cells)
    size = STACK.problem.quantities.size
    mixed = np.random.default_rng(0).normal(size=(2, size))
    C = np.vstack([np.eye(size)[::4], -np.eye(size)[1::4], mixed])
    changes = 0.2 * np.array([RING.by_bus(change) for change in DIRECTIONS])
    values = np.array([C @ true_y(t @ changes) for t in grid_points(2)])
    highest = values.max(axis=0)
    box = SetpointBox(RING.u(), RING.moves(DIRECTIONS), np.full(2, -0.2), np.full(2, 0.2))
    excess = prove_range(with_limits(FORMULATION, C, highest - 1e-6), box)
    assert (excess >= 1e-6 - 1e-11).all()
    assert np.median(excess / (np.ptp(values, axis=0) + 1e-3)) < 0.05


def test_a_range_on_three_phases_bounds_each_case():
    reading = read_net(unbalanced.random_net(0), Purpose(three_phase=True))
    light = reading.problem
    whole = stack([light, light.with_demand(0.3 * light.demand.power)])
    cases = [formulate(case) for case in whole.cases]
    units = whole.problem.units
    entries = units.free[:3]
    ends = 0.2 * whole.problem.unit_scale[entries]
    box = SetpointBox(whole.u_entries.join([reading.present] * 2), units.directions(entries), -ends, ends)

    corners = [box.at(t * ends) for t in grid_points(3, levels=2)]
    values = [[case.power_flow(whole.setpoints_of(k, u)).values for k, case in enumerate(cases)] for u in corners]
    rows = np.arange(0, len(whole.problem.limits), 7)
    highest = np.max(values, axis=0).ravel()[rows]
    limits = whole.problem.limits.subset(rows)
    limits = replace(limits, bound=limits.bound + highest - 1e-7)
    excess = prove_range(formulate(replace(whole.problem, limits=limits)), box)
    assert (excess >= 1e-7 - 1e-11).all()
    assert np.median(excess) < 1e-3
