"""Each statement that a lower bound rests on, held against power flows, closed forms and exact arithmetic.

A solver's own multipliers are so good that a bound is right with half of its proof gone. So these tests use points at
which a statement is an equality, and multipliers that no solver would propose.
"""

import functools
from dataclasses import fields, replace
from fractions import Fraction

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.arrays import sparse
from pp_polyrestrict._model.cost import Cost
from pp_polyrestrict._model.horizon import Horizon
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._model.storage import Storage
from pp_polyrestrict._proofs import (
    CostBound,
    NoDispatch,
    NotProved,
    UnreachableEnergy,
    certify,
    feasible_point,
    is_feasible,
)
from pp_polyrestrict._proofs.duality import enclosure
from pp_polyrestrict._proofs.duality.affine import Affine
from pp_polyrestrict._proofs.duality.inequality import (
    Multipliers,
    dual_feasible,
    lagrangian,
    least_over_box,
    proved_bound,
    without_branches,
)
from pp_polyrestrict._proofs.duality.limits import Box
from pp_polyrestrict._proofs.duality.objective import Objective
from pp_polyrestrict._proofs.duality.relaxation import Relaxation
from pp_polyrestrict._search.bounds.solving import least_cost, least_current

from ..support.judge import run_pf
from ..support.random_nets import random_meshed_net, random_net, set_shares
from ..support.relaxed import add_line, add_plant, chain, sagging
from ..support.unbalanced import street


def everything():
    """A mesh with each kind of row, cone and cost."""
    net = random_meshed_net(0)
    start, end = net.line.loc[0, ["from_bus", "to_bus"]]
    add_line(net, end, start, 30 + 10j)
    beside = pp.create_bus(net, net.bus.vn_kv[end])
    pp.create_switch(net, end, beside, "b")
    add_line(net, end, beside, 1 + 1j)
    net.ext_grid["min_p_mw"] = -500.0
    net.ext_grid["max_p_mw"] = 500.0
    net.poly_cost.loc[net.poly_cost.et == "ext_grid", ["cp1_eur_per_mw", "cp2_eur_per_mw2", "cp0_eur"]] = 1.0, 0.1, -7.0
    pp.create_load(net, net.ext_grid.bus.iloc[0], 2.0, 1.0, controllable=False)
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    bus = net.trafo.lv_bus.iloc[0]
    rated = pp.create_sgen(net, bus, 0.0, sn_mva=1.5, **limits)
    pp.create_pwl_cost(net, rated, "sgen", [[0.0, 1.0, -3.0], [1.0, 2.0, 2.0]])
    tied = pp.create_sgen(net, bus, 0.0, **limits)
    net.sgen.loc[tied, "cos_phi_fixed"] = 0.95
    pp.create_sgen(net, bus, 0.3, **(limits | {"min_p_mw": 0.3, "max_p_mw": 0.3}))
    return net


def unlimited():
    """Units with no limits, and a bus with none."""
    net = random_net(3)
    for table in ("sgen", "load", "storage"):
        net[table]["max_p_mw"] = np.nan
    net.bus.loc[net.bus.index[5], ["min_vm_pu", "max_vm_pu"]] = np.nan
    return net


NETS = {
    "everything": everything,
    "unlimited": unlimited,
    "radial": functools.partial(random_net, 6),
    "two slacks": functools.partial(random_meshed_net, 2),
}


def reading_of(net):
    return read_net(net, Purpose(enforce_sn_mva=True))


def variables_at(relaxation, point):
    """x by its definition, from the voltages."""
    at = relaxation.variables
    branches = point.problem.network.branches
    inner = point.V[branches.ends[0]] / branches.tap
    current = (inner - point.V[branches.ends[1]]) / branches.impedance[0]
    x = np.empty(at.size)
    x[at.v] = np.abs(point.V) ** 2
    x[at.P] = (inner * current.conj()).real
    x[at.Q] = (inner * current.conj()).imag
    x[at.l] = np.abs(current) ** 2
    x[at.u] = point.u[point.problem.units.free]
    x[at.vm] = np.abs(point.V[relaxation.current_buses])
    return x


@functools.cache
def sampled(name):
    """A relaxation, its enclosure, and some feasible points with their x."""
    reading = reading_of(NETS[name]())
    problem = reading.problem
    relaxation = Relaxation(problem)
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(12, len(reading.present))) * problem.unit_scale * rng.uniform(0, 0.2, (12, 1))
    points = [feasible_point(reading.formulation, problem.project(reading.present + move)) for move in moves]
    samples = [(point, variables_at(relaxation, point)) for point in points if point is not None]
    assert len(samples) >= 3
    return relaxation, enclosure.enclose(relaxation), samples


def objective_at(objective, x):
    curves = np.full(objective.curves, -np.inf)
    np.maximum.at(curves, objective.curve, objective.lines(x))
    squares = objective.squares(x)
    return objective.constant + objective.linear @ x + objective.curvature @ x**2 + squares @ squares + curves.sum()


def random_multipliers(relaxation, objective, rng):
    rows = (relaxation.equations, relaxation.inequalities, relaxation.cones, relaxation.variables.l)
    return Multipliers(*(rng.normal(size=len(part)) for part in (*rows, objective.lines, objective.squares)))


# The relaxation


@pytest.mark.parametrize("name", NETS)
def test_every_feasible_point_satisfies_the_relaxation(name):
    relaxation, box, samples = sampled(name)
    objective = Objective.cost(relaxation)
    for point, x in samples:
        np.testing.assert_allclose(relaxation.quantities(x), point.y, atol=1e-8)
        np.testing.assert_allclose(relaxation.equations(x), 0.0, atol=1e-8)
        assert (relaxation.inequalities(x) <= 1e-12).all()
        cones = relaxation.cones(x).reshape(-1, 3)
        assert (np.hypot(cones[:, 1], cones[:, 2]) <= cones[:, 0] + 1e-12).all()
        at = relaxation.variables
        np.testing.assert_allclose(x[at.l] * (relaxation.inner_voltages @ x), x[at.P] ** 2 + x[at.Q] ** 2, atol=1e-12)
        assert ((box.lower <= x) & (x <= box.upper)).all()
        assert objective_at(objective, x) == pytest.approx(point.cost, abs=1e-7)


def test_the_square_of_one_setpoint_is_multiplied_out():
    relaxation, _, samples = sampled("radial")
    at = relaxation.problem.quantities
    distance = Cost.distance(at.u, np.linspace(1, 2, len(at.u)), np.full(len(at.u), 3.0), at.size)
    objective = Objective.cost(Relaxation(replace(relaxation.problem, cost=distance)))
    assert objective.curvature.any()
    for point, x in samples:
        assert objective_at(objective, x) == pytest.approx(distance(point.y))


def test_branches_in_parallel_and_between_fused_buses_have_their_angle_tied():
    net = chain(20.0, [1 + 4j])
    add_line(net, 1, 0, 2 + 1j)
    pp.create_switch(net, 1, pp.create_bus(net, 20.0), "b")
    add_line(net, 1, 2, 1 + 1j)
    relaxation = Relaxation(reading_of(net).problem)
    # There are two balances, three drops, one held voltage, and the two ties.
    assert np.linalg.matrix_rank(relaxation.equations.matrix.toarray()) == 8


def test_a_point_that_passes_a_limit_within_the_tolerance_is_covered():
    net = sagging(1.0)
    net.bus.loc[2, "min_vm_pu"] = run_pf(net).res_bus.vm_pu[2] + 5e-10
    reading = reading_of(net)
    point = reading.formulation.power_flow(reading.present)
    assert is_feasible(point) and point.values.max() > 0
    relaxation = Relaxation(reading.problem)
    assert (relaxation.inequalities(variables_at(relaxation, point)) <= 0).all()


# The enclosure


def resistive(sign=1.0):
    """With no reactance and all powers of one sign, each triangle inequality is an equality."""
    net = chain(20.0, [4 + 1e-7j] * 2)
    net.line["g_us_per_km"] = 300.0
    low = pp.create_buses(net, 2, 10.0)
    pp.create_transformer_from_parameters(net, 1, low[0], 10.0, 20.0, 10.8, 2.0, 2.0 + 1e-12, 0.0, 0.0)
    add_line(net, low[1], low[0], 1 + 1e-7j)
    high = pp.create_bus(net, 40.0)
    pp.create_transformer_from_parameters(net, high, 1, 10.0, 44.0, 20.0, 2.0, 2.0 + 1e-12, 0.0, 0.0)
    pp.create_shunt(net, 2, 0.0, 0.2)
    pp.create_loads(net, [2, low[1], high], sign * np.array([1.0, 0.5, 0.3]), controllable=False)
    set_shares(net, 0, const_z=30.0, const_i=40.0)
    limits = sorted([0.0, sign * 0.7])
    pp.create_load(net, low[0], sign * 0.7, controllable=True, min_p_mw=limits[0], max_p_mw=limits[1])
    net.load[["min_q_mvar", "max_q_mvar"]] = 0.0
    run_pf(net)
    net.bus["min_vm_pu"] = net.bus["max_vm_pu"] = net.res_bus.vm_pu
    return net


def at_present(net):
    reading = reading_of(net)
    relaxation = Relaxation(reading.problem)
    return relaxation, variables_at(relaxation, reading.formulation.power_flow(reading.present))


def test_kirchhoffs_bound_is_reached_in_a_resistive_net():
    relaxation, x = at_present(resistive())
    at = relaxation.variables
    box = enclosure.enclose(relaxation)
    np.testing.assert_allclose(box.upper[at.l], x[at.l], rtol=1e-5)
    np.testing.assert_allclose(box.upper[at.P], np.abs(x[at.P]), rtol=1e-5)
    np.testing.assert_allclose(box.lower[at.P], -np.abs(x[at.P]), rtol=1e-5)
    assert ((box.lower <= x) & (x <= box.upper)).all()


def test_a_ratings_bound_is_reached_in_a_resistive_net():
    net = resistive()
    net.line["max_loading_percent"] = net.res_line.loading_percent
    net.trafo["max_loading_percent"] = net.res_trafo.loading_percent
    relaxation, x = at_present(net)
    at = relaxation.variables
    # The limit is reached at the end that is fed. With that end's shunt current taken off, it is the series current.
    branches = relaxation.problem.network.branches
    vm = np.sqrt(x[at.v])
    shunt_current = np.abs(branches.end_terms[0]) * vm[branches.ends]
    bound = enclosure.current_by_rating(relaxation, vm)
    assert (bound >= np.sqrt(x[at.l])).all()
    np.testing.assert_allclose(bound, np.sqrt(x[at.l]) + shunt_current.sum(axis=0), rtol=1e-5)


def test_ohms_bound_is_reached_between_opposite_voltages():
    net = chain(20.0, [], vm_pu=1.05)
    pp.create_ext_grid(net, pp.create_bus(net, 10.0), 0.95, va_degree=180.0)
    pp.create_transformer_from_parameters(net, 0, 1, 10.0, 20.0, 10.8, 2.0, 6.0, 0.0, 0.0)
    relaxation = Relaxation(reading_of(net).problem)
    current = (1.05 * 1.08 + 0.95) / (0.06 * 1.08**2 * net.sn_mva / 10.0)
    bound = np.sqrt(enclosure.enclose(relaxation).upper[relaxation.variables.l].item())
    assert 1 + 1.5e-9 < bound / current < 1 + 1e-7


def test_the_bound_on_a_voltage_with_no_limit_is_reached_in_a_resistive_net():
    net = resistive(sign=-1.0)
    net.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = np.nan
    relaxation, x = at_present(net)
    v = relaxation.variables.v
    box = enclosure.enclose(relaxation)
    assert (box.upper[v] >= x[v]).all()
    np.testing.assert_allclose(box.upper[v], x[v], rtol=1e-6)


def test_a_source_may_draw_any_current():
    net = chain(20.0, [1 + 4j], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_gen(net, 1, 0.0, vm_pu=1.05, controllable=False)
    relaxation, x = at_present(net)
    assert 1.0 < x[relaxation.variables.l] < enclosure.enclose(relaxation).upper[relaxation.variables.l]


def test_a_held_voltage_is_rounded_outward():
    relaxation = Relaxation(reading_of(chain(20.0, [1 + 1j], vm_pu=1.03)).problem)
    box = enclosure.enclose(relaxation)
    assert 1.03**2 - 1e-8 < box.lower[0] < 1.03**2 - 1e-10 and 1.03**2 + 1e-10 < box.upper[0] < 1.03**2 + 1e-8


def test_the_largest_power_is_that_of_a_corner():
    net = chain(20.0, [1 + 1j])
    pp.create_load(net, 1, 1.0, -2.0)
    add_plant(net, 1, 5.0, min_p_mw=0.5, min_q_mvar=-0.5, max_q_mvar=1.0)
    assert enclosure.largest_power(Relaxation(reading_of(net).problem))[1] * net.sn_mva == pytest.approx(np.hypot(4, 3))


def test_the_rows_bound_a_variable_only_where_all_the_others_are_bounded():
    # 2 a - b - 3 <= 0, -c + a + 1 <= 0, and d + e <= 0
    matrix = sparse([([0, 0, 1, 1, 2, 2], np.array([0, 1, 2, 0, 3, 4]), np.array([2.0, -1, -1, 1, 1, 1]))], (3, 5))
    box = Box(np.array([-1.0, 0, -np.inf, -np.inf, -np.inf]), np.array([np.inf, 4, np.inf, np.inf, np.inf]))
    found = enclosure.bounds_by_rows(Affine(matrix, np.array([-3.0, 1, 0])), box)
    np.testing.assert_allclose(found.upper, [3.5, 4, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(found.lower, [-1, 0, 0, -np.inf, -np.inf], atol=1e-8)
    assert found.upper[0] > 3.5 and found.lower[2] < 0


# Weak duality


@pytest.mark.parametrize("block", [field.name for field in fields(Multipliers)])
def test_no_multipliers_lift_the_lagrangian_above_the_cost(block):
    relaxation, box, samples = sampled("everything")
    objective = Objective.cost(relaxation)
    rng = np.random.default_rng(1)
    zero = Multipliers(
        **{name: 0 * values for name, values in vars(random_multipliers(relaxation, objective, rng)).items()}
    )
    for point, x in samples:
        # These alone make the inequality an equality, so that any gain from the others shows.
        tight = replace(
            zero, lines=1.0 * (objective.lines(x) == objective.lines(x).max()), squares=objective.squares(x)
        )
        for size in (0.0, 1e-2, 1.0, 1e2, -1e-2, -1.0, -1e2):
            change = size * rng.uniform(0, 1, len(getattr(tight, block))) ** 8
            multipliers = replace(tight, **{block: getattr(tight, block) + change})
            with np.errstate(invalid="ignore"):
                right = lagrangian(relaxation, box, objective, dual_feasible(multipliers, objective))
            value = right.constant + right.residual.lower @ x + objective.curvature @ x**2
            assert not value > point.cost + 1e-6
            assert size or value == pytest.approx(point.cost, abs=1e-6)
            assert proved_bound(relaxation, box, objective, multipliers) <= point.cost


def test_the_bound_projects_the_multipliers_itself():
    net = sagging()
    net.ext_grid["max_p_mw"] = 1e3
    relaxation = Relaxation(reading_of(net).problem)
    objective = Objective.zero(relaxation)
    zero = Multipliers(
        **{k: 0 * v for k, v in vars(random_multipliers(relaxation, objective, np.random.default_rng(0))).items()}
    )
    negative = replace(zero, inequalities=zero.inequalities - 1)
    assert proved_bound(relaxation, enclosure.enclose(relaxation), objective, negative) <= 0


def exact(values):
    return np.array([Fraction(value) for value in np.ravel(values)], object).reshape(np.shape(values))


def test_the_lagrangian_allows_for_its_rounding():
    relaxation, box, _ = sampled("radial")
    objective = Objective.zero(relaxation)
    rows = relaxation.equations
    matrix = rows.matrix.tocoo()
    rng = np.random.default_rng(2)
    for _ in range(8):
        drawn = random_multipliers(relaxation, objective, rng)
        multipliers = replace(Multipliers(**{k: 0 * v for k, v in vars(drawn).items()}), equations=drawn.equations)
        right = lagrangian(relaxation, box, objective, multipliers)
        residual = exact(np.zeros(matrix.shape[1]))
        np.add.at(residual, matrix.col, exact(matrix.data) * exact(drawn.equations[matrix.row]))
        assert ((exact(right.residual.lower) <= residual) & (residual <= exact(right.residual.upper))).all()
        assert Fraction(right.constant) <= exact(drawn.equations) @ exact(rows.offset)


def test_a_branchs_residual_is_charged_to_its_voltage():
    relaxation, _, _ = sampled("radial")
    at = relaxation.variables
    branches = relaxation.problem.network.branches
    rng = np.random.default_rng(3)
    for _ in range(8):
        middle = rng.normal(size=at.size)
        middle[at.v] = 0.0
        radius = 0.1 * (middle != 0)
        before = Box(middle - radius, middle + radius)
        after = without_branches(relaxation, before)
        # The worst S is -r_S w / (2 r_l), with l = |S|^2 / w, for the largest r_S and the least r_l.
        on_p, on_q, on_l = exact(before.magnitude[at.P]), exact(before.magnitude[at.Q]), exact(before.lower[at.l])
        convex = before.lower[at.l] > 0
        least = -(on_p**2 + on_q**2) / (4 * on_l) * exact(np.abs(branches.tap) ** -2.0) * convex
        on_v = exact(np.zeros(len(at.v)))
        np.add.at(on_v, branches.ends[0], least)
        assert (exact(after.lower[at.v]) <= on_v).all()
        np.testing.assert_allclose(after.lower[at.v], on_v.astype(float), rtol=1e-12)
        for variables in (at.P, at.Q, at.l):
            np.testing.assert_array_equal(after.lower[variables], before.lower[variables] * ~convex)
            np.testing.assert_array_equal(after.upper[variables], before.upper[variables] * ~convex)


def test_the_least_over_a_box_is_that_of_exact_arithmetic():
    rng = np.random.default_rng(4)
    slopes, ends = np.sort(rng.normal(size=(2, 2, 200)), axis=1)
    curvature = rng.choice([0.0, 1.0], 200) * rng.uniform(0.1, 2, 200)
    found = least_over_box(Box(*slopes), curvature, Box(*ends))
    for value, slope, end, square in zip(found, exact(slopes.T), exact(ends.T), exact(curvature), strict=True):
        places = [*end, *(min(max(-r / (2 * square), end[0]), end[1]) for r in slope if square)]
        least = min(r * x + square * x**2 for r in slope for x in places)
        assert least - Fraction(1e-12) <= Fraction(value) <= least


def test_a_residual_on_an_open_side_proves_nothing():
    slopes = np.array([1e-300, -1e-300, 0.0])
    with np.errstate(all="ignore"):
        found = least_over_box(Box(slopes, slopes), np.zeros(3), Box(np.array([2, 2, -np.inf]), np.full(3, np.inf)))
    assert found.tolist() == pytest.approx([0.0, -np.inf, 0.0])


@pytest.mark.parametrize("name", NETS)
def test_disturbed_multipliers_prove_less_but_nothing_false(name):
    relaxation, box, samples = sampled(name)
    objective = Objective.cost(relaxation)
    bound = least_cost(relaxation.problem).bound
    assert bound.cost <= min(point.cost for point, _ in samples)
    rng = np.random.default_rng(5)
    for size in 10.0 ** np.arange(-9, 0):
        noise = random_multipliers(relaxation, objective, rng)
        disturbed = Multipliers(**{k: v * (1 + size * getattr(noise, k)) for k, v in vars(bound.multipliers).items()})
        value = proved_bound(relaxation, box, objective, disturbed)
        assert -np.inf < value <= min(point.cost for point, _ in samples)


# The gate


def test_the_gate_takes_no_bound_above_what_its_multipliers_prove():
    cases = stack([reading_of(sagging()).problem])
    bound = least_cost(cases.problem).bound
    assert certify(cases, bound).claim is bound
    spoilt = replace(bound.multipliers, equations=bound.multipliers.equations * np.nan)
    relaxation = Relaxation(cases.problem)
    assert proved_bound(relaxation, enclosure.enclose(relaxation), Objective.cost(relaxation), spoilt) == -np.inf
    other = least_cost(sampled("radial")[0].problem).bound
    for claim in (replace(bound, cost=bound.cost + 1e-5), CostBound(bound.cost, spoilt), other):
        with pytest.raises(NotProved):
            certify(cases, claim)
    with pytest.raises(NotProved, match="lower cost"):
        certify(stack([reading_of(sagging(3.9)).problem]), bound)


def test_the_gate_takes_infeasibility_only_for_the_problem_that_has_it():
    overloaded = reading_of(sagging(8.0)).problem
    claim = least_current(overloaded).infeasible
    assert certify(stack([overloaded]), claim).claim is claim
    nothing = NoDispatch(Multipliers(**{name: 0 * values for name, values in vars(claim.multipliers).items()}))
    for problem, wrong in (
        (reading_of(sagging()).problem, claim),
        (sampled("radial")[0].problem, claim),
        (overloaded, nothing),
    ):
        with pytest.raises(NotProved):
            certify(stack([problem]), wrong)


def test_cases_that_each_have_a_dispatch_may_share_none():
    heavy = sagging(4.9)
    light = sagging(0.0)
    light.bus["max_vm_pu"] = 1.001
    cases = [reading_of(net).problem for net in (heavy, light)]
    assert all(least_current(case).infeasible is None for case in cases)
    assert least_current(stack(cases, shared=False).problem).infeasible is None
    shared = stack(cases, shared=True)
    assert certify(shared, least_current(shared.problem).infeasible)


def test_the_gate_takes_neither_claim_on_three_phases():
    bound = least_cost(reading_of(sagging()).problem).bound
    cases = stack([read_net(street(), Purpose(three_phase=True)).problem])
    for claim in (bound, NoDispatch(bound.multipliers)):
        with pytest.raises(NotProved, match="three-phase"):
            certify(cases, claim)


def charging_horizon(wanted):
    """Two steps at up to 1 pu, with an efficiency of 0.9, store 1.8."""
    net = chain(20.0, [0.1 + 0.1j])
    pp.create_storage(net, 1, 0.0, 5.0, controllable=True, min_p_mw=0.0, max_p_mw=net.sn_mva)
    one = np.ones(1)
    storage = Storage(
        np.array([0]), 0 * one, np.array([[0.0], [wanted]]), np.full((2, 1), 5.0), 5 * one, 0.9 * one, one
    )
    return Horizon([reading_of(net).problem] * 2, storage)


def test_an_energy_is_unreachable_only_beyond_what_a_schedule_may_miss_it_by():
    beyond = charging_horizon(1.801)
    assert certify(beyond.stack, UnreachableEnergy(beyond))
    just = charging_horizon(1.8 + beyond.storage.slack[0] / 2)
    assert just.storage.holds(np.ones((2, 1)))
    for horizon in (just, beyond):
        with pytest.raises(NotProved):
            certify(just.stack, UnreachableEnergy(horizon))
