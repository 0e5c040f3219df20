"""What every formulation promises, held against pp.runpp."""

import copy

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._adapter.write.setpoints import setpoint_table
from pp_polyrestrict._adapter.write.voltages import bus_voltages
from pp_polyrestrict._equations.nodal.circuit import Circuit
from pp_polyrestrict._equations.nodal.formulation import Nodal
from pp_polyrestrict._equations.radial.formulation import BranchFlow
from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._proofs import SetpointBox, is_feasible, polytope_around, prove_range, proved_point
from pp_polyrestrict._search.regions.explorer import Explorer

from ..support.judge import confirmed, replay, violations
from ..support.random_nets import random_meshed_net, random_net

KINDS = {
    "branch_flow": (random_net, BranchFlow),
    "nodal_on_a_tree": (random_net, Nodal),
    "nodal": (random_meshed_net, Nodal),
}


class Case:
    def __init__(self, kind, seed):
        builder, formulation = KINDS[kind]
        self.net, self.rng = builder(seed), np.random.default_rng(seed)
        self.reading = read_net(self.net, Purpose(holding="always"))
        self.problem, self.units = self.reading.problem, self.reading.problem.units
        self.formulation = self.reading.formulation
        if not isinstance(self.formulation, formulation):
            self.formulation = Nodal(self.problem, Circuit(self.problem.network))
        self.point = proved_point(self.formulation, self.reading.present)

    def moved(self, share):
        target = self.rng.uniform(self.units.lower, self.units.upper)
        return self.point.u + share * (target - self.point.u)

    def table(self, u):
        return setpoint_table(self.reading, self.formulation.power_flow(u, self.point).y)


@pytest.fixture(scope="module", params=[(kind, seed) for kind in KINDS for seed in range(4)], ids=str)
def case(request):
    return Case(*request.param)


def test_power_flows_and_their_verdict_are_those_of_runpp(case):
    many = np.array([case.moved(share) for share in (0.05, 0.4, 0.9)]).T
    for u, V in zip(many.T, case.formulation.power_flows(many, None, case.point)[0].T, strict=True):
        point, solved = case.formulation.power_flow(u), replay(case.net, case.table(u))
        expected = solved.res_bus.vm_pu * np.exp(1j * np.deg2rad(solved.res_bus.va_degree))
        np.testing.assert_allclose(
            [bus_voltages(case.reading, found)[0] for found in (point.V, V)], [expected] * 2, atol=1e-8
        )
        assert is_feasible(point) == (not violations(solved))


def test_no_power_flow_is_made_up(case):
    overloaded = case.problem.with_demand(100 * case.problem.flow_scale.max() * np.ones(len(case.problem.network)))
    assert proved_point(case.formulation.under(overloaded), case.point.u) is None


def test_sensitivities_are_the_slopes_of_the_power_flow(case):
    weights = case.rng.normal(size=case.problem.quantities.size) / case.problem.quantity_scale.clip(1e-6)
    change = case.moved(1e-4) - case.point.u
    ahead, behind = (case.formulation.power_flow(case.point.u + way * change).y for way in (1, -1))
    assert case.point.gradient(weights) @ change == pytest.approx(weights @ (ahead - behind) / 2, rel=1e-4)


def test_the_limits_slopes_at_several_points_are_those_of_the_power_flow(case):
    directions, rows = case.units.directions(case.units.free[case.units.free < 2 * len(case.units)]), case.point.values
    points = case.formulation.points(np.array([case.moved(share) for share in (0.1, 0.5, 0.9)]).T, case.point)
    at, change = case.rng.integers(3, size=len(rows)), 1e-4 * case.rng.normal(size=directions.shape[1])
    change *= abs(directions).T @ case.problem.unit_scale
    ahead, behind = (
        np.array([case.formulation.power_flow(point.u + way * directions @ change).values for point in points])
        for way in (1, -1)
    )
    slopes = case.formulation.slopes(points, at, np.arange(len(rows)), directions)
    np.testing.assert_allclose(slopes @ change, np.choose(at, ahead - behind) / 2, rtol=1e-4, atol=1e-10)


def test_the_model_of_a_step_is_right_to_first_order(case):
    model, free, scale = case.point.step_model(1.0), case.units.free, case.problem.quantity_scale.clip(1e-6)
    change, equations = case.moved(1e-4) - case.point.u, model.equal[0][0].toarray()
    z = change[free] / case.problem.unit_scale[free]
    z = np.append(z, np.linalg.solve(equations[:, len(free) :], -equations[:, : len(free)] @ z))
    ahead, behind = (case.formulation.power_flow(case.point.u + way * change).y for way in (1, -1))
    np.testing.assert_allclose(model.change @ z / scale, (ahead - behind) / 2 / scale, atol=1e-8)


def test_the_dense_model_of_a_step_is_right_to_first_order(case):
    free = case.units.free
    scale = case.problem.quantity_scale.clip(1e-6)
    change = case.moved(1e-4) - case.point.u
    predicted = case.point.dense_model(1.0).change @ (change[free] / case.problem.unit_scale[free])
    ahead, behind = (case.formulation.power_flow(case.point.u + way * change).y for way in (1, -1))
    np.testing.assert_allclose(predicted / scale, (ahead - behind) / 2 / scale, atol=1e-8)


def test_a_range_bounds_each_limit_at_every_corner(case):
    powers = np.intersect1d(case.units.free, case.units.layout.p)
    low, high = ((end - case.point.u)[powers] / 4 for end in (case.units.lower, case.units.upper))
    directions = case.units.directions(powers)
    bound = prove_range(case.formulation, SetpointBox(case.point.u, directions, low, high))
    assert np.isfinite(bound).all()
    for corner in np.ndindex((2,) * len(powers)):
        values = case.formulation.power_flow(case.point.u + directions @ np.where(corner, high, low)).values
        assert (values <= bound + TOLERANCE).all()


def test_the_corners_of_a_polytope_are_feasible(case):
    explorer, net = Explorer(polytope_around(case.point)), copy.deepcopy(case.net)
    corners = [explorer.maximise(case.rng.normal(size=len(case.point.u))) for _ in range(3)]
    assert max((np.abs(u - case.point.u) / case.problem.unit_scale.clip(1e-9)).max() for u in corners) > 0.1
    for u in corners:
        confirmed(net, case.table(u), in_place=True)
