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
from ..support.random_nets import random_meshed_net, random_net
from ..support.relaxed import add_line, chain, reading_of, sagging, variables_at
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
