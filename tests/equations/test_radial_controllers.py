"""The branch-flow equations with regulators and Q(U) curves, held against pandapower and the admittance matrix."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter.write.voltages import bus_voltages
from pp_polyrestrict._equations.choice import is_radial
from pp_polyrestrict._equations.radial import settling
from pp_polyrestrict._equations.radial.formulation import BranchFlow
from pp_polyrestrict._model.curve import Curve
from pp_polyrestrict._model.limits import LimitKind

from ..support.regulated_trees import (
    SUBSTATIONS,
    changed,
    controlled_equations,
    cos_phi_of_u,
    read_controlled,
    regulated_tree,
    some_setpoints,
    with_gain,
)
from ..support.resting import unrest

NETS = [("parallel", 0), ("three_windings", 1), ("in_a_row", 1, 0.03, cos_phi_of_u)]


@pytest.fixture(params=NETS, ids=lambda net: net[0])
def equations(request):
    return controlled_equations(*request.param)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("substation", SUBSTATIONS)
def test_the_power_flow_is_where_pandapowers_controllers_come_to_rest(substation, seed):
    net = regulated_tree(seed, substation, slope=0.08)
    reading = read_controlled(net)
    assert isinstance(reading.formulation, BranchFlow)
    point = reading.formulation.power_flow(reading.present)
    pp.runpp(net, run_control=True, max_iter=300, tolerance_mva=1e-9, numba=False)
    np.testing.assert_allclose(abs(bus_voltages(reading, point.V)[0]), net.res_bus.vm_pu, atol=2e-6)

    limits = reading.problem.limits
    loading = np.sqrt(
        limits.gain * (limits.C @ point.y) + limits.offset, where=limits.squared, out=np.zeros(len(limits))
    )
    for table in ("trafo", "trafo3w"):
        for element, expected in net[f"res_{table}"].loading_percent.items():
            own = (limits.kind == LimitKind.LOADING) & (limits.et == table) & (limits.element == element)
            assert loading[own].max() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("gain", [1.0, 20.0])
def test_each_power_flow_of_a_batch_is_at_rest_whatever_the_loop_gain_and_the_targets(equations, gain):
    steep = [replace(d, curve=Curve(1.02 + (d.curve.x - 1.02) / gain, d.curve.y)) for d in equations.problem.droops]
    equations = changed(equations, droops=tuple(steep))
    targets = equations.problem.units.layout.targets
    u = np.column_stack([some_setpoints(equations, seed) for seed in range(5)])
    u[targets] += [-0.3, -0.02, 0.0, 0.02, 0.3]
    points = equations.points(u, equations.power_flow(u[:, 2]))
    assert max(map(unrest, points)) < 1e-7

    regulators = equations.problem.network.regulators
    lowering, raising = np.where(
        regulators.raises, [regulators.least, regulators.most], [regulators.most, regulators.least]
    )
    np.testing.assert_allclose([points[0].tap_factors, points[-1].tap_factors], [lowering, raising])


def test_newtons_method_finishes_what_the_sweeps_leave(equations, monkeypatch):
    monkeypatch.setattr(settling, "_MAX_SWEEPS", 1)
    assert unrest(equations.power_flow(some_setpoints(equations, 0))) < 1e-9


def test_no_power_flow_is_made_up(equations):
    problem = equations.problem
    overloaded = problem.with_demand(100 * problem.flow_scale.max() * np.ones(len(problem.network)))
    assert equations.under(overloaded).power_flow(some_setpoints(equations, 0)) is None


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_the_gradient_is_the_slope_of_the_power_flow_by_powers_and_targets(equations, shift):
    problem = equations.problem
    rng = np.random.default_rng(0)
    u = some_setpoints(equations, 1)
    u[problem.units.layout.targets] += shift
    point = equations.power_flow(u)
    weights = rng.normal(size=problem.quantities.size) / problem.quantity_scale.clip(1e-6)
    change = 1e-7 * problem.unit_scale * rng.normal(size=len(u))
    ahead, behind = (equations.power_flow(u + way * change, point).y for way in (1, -1))
    assert point.gradient(weights) @ change == pytest.approx(weights @ (ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize("form", ["sparse", "relaxed", "dense"])
def test_the_model_of_a_step_is_right_to_first_order(equations, form, monkeypatch):
    monkeypatch.setattr("pp_polyrestrict._model.problem._TOO_FEW_TO_REDUCE", 0)
    equations = with_gain(equations, 1.0)
    problem = equations.problem
    free = problem.units.free
    point = equations.power_flow(some_setpoints(equations, 1))
    change = 1e-6 * (some_setpoints(equations, 2) - point.u)
    ahead, behind = (equations.power_flow(point.u + way * change, point) for way in (1, -1))

    model = point.dense_model(1.0) if form == "dense" else point.step_model(1.0, relaxed=form == "relaxed")
    z = change[free] / problem.unit_scale[free]
    if form != "dense":
        rows = model.equal[0][0].toarray()
        z = np.append(z, np.linalg.solve(rows[:, len(free) : len(free) + len(rows)], -rows[:, : len(free)] @ z))
        z = np.pad(z, (0, rows.shape[1] - len(z)))
    scale = problem.quantity_scale.clip(1e-6)
    np.testing.assert_allclose(model.change @ z / scale, (ahead.y - behind.y) / 2 / scale, rtol=2e-3, atol=1e-10)
    if model.series is not None:
        np.testing.assert_allclose(abs(model.series @ z), abs(point.series_change(ahead)), rtol=0.02, atol=1e-10)


def test_a_regulator_that_is_not_in_charge_of_its_bus_takes_the_nodal_equations():
    parallel, _, in_a_row = (controlled_equations(*net).problem.network for net in NETS)
    both = parallel.regulators
    faults = [
        (parallel, {"bus": np.array([0])}),
        (parallel, {"raises": ~both.raises}),
        (parallel, {"end": np.array([0, 1])}),
        (parallel, {"regulator": both.regulator[:1], "branch": both.branch[:1], "end": both.end[:1]}),
        (in_a_row, {"bus": in_a_row.regulators.bus.max() + np.array([1, 0])}),
    ]
    for network, fields in faults:
        assert is_radial(network) and not is_radial(replace(network, regulators=replace(network.regulators, **fields)))


def test_a_coarse_curve_has_few_knots_in_each_range_and_knows_its_error():
    x = np.linspace(0.0, 1.0, 900) ** 2
    curve = Curve(x, np.sqrt(x))
    coarse, error = curve.coarse(np.array([0.0, 0.3]), np.array([1.0, 0.4]))
    between = np.linspace(0.0, 1.0, 5000) ** 2
    assert len(coarse.x) <= 26
    assert abs(coarse(between) - curve(between)).max() <= error < 5e-3
    assert curve.coarse(np.array([0.3]), np.array([0.301])) == (curve, 0.0)
