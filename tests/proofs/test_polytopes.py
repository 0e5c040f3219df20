"""The steps from an expansion to a polytope, where they are tight: a term that is taken out makes one of these fail."""

import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.radial.formulation import TreePoint
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Member, NotProved, SafePolytope, certify, polytope_around
from pp_polyrestrict._proofs.polytopes import probing, sizing
from pp_polyrestrict._proofs.polytopes.box import Box
from pp_polyrestrict._proofs.polytopes.compact import compact_polytope
from pp_polyrestrict._proofs.polytopes.expansion import Circles, Factors, Inputs, Majorants, Role
from pp_polyrestrict._proofs.polytopes.polygons import without_implied_circles
from pp_polyrestrict._proofs.polytopes.rows import without_implied
from pp_polyrestrict._proofs.polytopes.squares import Shortlist, bound_on_squares
from pp_polyrestrict._proofs.radial import region as moving_box
from pp_polyrestrict._proofs.radial.region import MovingBoxPolytope

from ..support.anchors import (
    TIGHT,
    anchor_of,
    chosen_slack_voltage,
    constant_current,
    excesses,
    expansion_kind,
    fixed_load,
    least_remainders,
    near_collapse,
    no_limit_in_reach,
    one_unit,
    random_anchor,
    tight_anchor,
    true_quantities,
    uncertain_load,
)
from ..support.random_nets import RANDOM_NETS, empty_net


def vertices(polytope, count):
    """Each result is a vertex y of the system, from another solver and with no margin."""
    system = polytope.system
    rng = np.random.default_rng(0)
    for _ in range(count):
        objective = np.zeros(system.width)
        objective[: len(system.scale)] = rng.normal(size=len(system.scale))
        found = linprog(objective, system.A_ub, system.b_ub, system.A_eq, system.b_eq, bounds=(None, None))
        yield found.x


def inputs_at(polytope, y, rng):
    count = len(polytope.system.scale)
    uncertain = Inputs.of(polytope.anchor.problem).setpoints.shape[1] - count
    corners = [np.ones(uncertain), -np.ones(uncertain), np.sign(rng.normal(size=uncertain))]
    return [np.append(y[:count] * polytope.system.scale, corner) for corner in corners[: 3 if uncertain else 1]]


def assert_holds_agrees(polytope, y):
    change = polytope.basis @ y[: len(polytope.system.scale)]
    assert polytope.holds(polytope.anchor.u + 0.9999 * change)
    assert not polytope.holds(polytope.anchor.u + 1.001 * change)


ANCHORS = [(tight_anchor, *case) for case in TIGHT]
ANCHORS += [(random_anchor, kind, seed) for kind in RANDOM_NETS for seed in (0, 3, 4)]


@pytest.mark.parametrize("case", ANCHORS, ids=lambda case: "-".join(getattr(x, "__name__", str(x)) for x in case[1:]))
@pytest.mark.parametrize("sizing_is", ["fine", "coarse"])
def test_each_vertex_keeps_the_conditions_of_the_expansion(case, sizing_is, monkeypatch):
    """P3 to P7. Fine chords hide no missing term, and wide allowances make the most of what is left out."""
    monkeypatch.setattr(sizing, "_KNOT_RATIO", 1.15)
    monkeypatch.setattr(sizing, "CHORD_TOLERANCE", 1e-5)
    monkeypatch.setattr(sizing, "FACTOR_TOLERANCE", 1e-6 if sizing_is == "fine" else 1e-3)
    monkeypatch.setattr(sizing, "_LIMIT_ALLOWANCE", 0.0 if sizing_is == "fine" else 0.15)
    monkeypatch.setattr(sizing, "_CONSTANT_GAINS", 1e-9 if sizing_is == "fine" else 0.1)
    monkeypatch.setattr(sizing, "SHORT_LIST_LOSS", 0.0)
    monkeypatch.setattr(sizing, "_SLIGHT_GAIN", 0.0 if sizing_is == "fine" else 0.2)
    anchor = case[0](*case[1:])
    expansion = expansion_kind(anchor)(anchor)
    seen = []
    monkeypatch.setattr(probing, "probes", lambda *given, find=probing.probes: seen.append(find(*given)) or seen[0])
    polytope = compact_polytope(anchor, type(expansion))
    bound = expansion.remainder_bound(seen[0])
    rng = np.random.default_rng(0)
    for y in vertices(polytope, 5):
        assert_holds_agrees(polytope, y)
        for t in inputs_at(polytope, y, rng):
            assert excesses(expansion.limits + bound.domain, t, least_remainders(expansion, bound, t)).max() <= 1e-7
            assert anchor.problem.limits.excess(true_quantities(anchor, t)).max() <= 1e-7


@pytest.mark.parametrize(
    ("build", "tau_share"),
    [
        *((build, 1.5) for build in (one_unit, fixed_load, constant_current, uncertain_load, chosen_slack_voltage)),
        (no_limit_in_reach, 1.5),
        (near_collapse, 1.5),
        (one_unit, 0.05),
    ],
)
def test_the_moving_box_of_each_vertex_holds_the_solution(build, tau_share, monkeypatch):
    monkeypatch.setattr(moving_box, "_TAU_OVER_LINEAR", tau_share)
    anchor = tight_anchor(build, False)
    polytope = MovingBoxPolytope(anchor)
    measures = anchor.formulation.feeder.measures
    count = len(polytope.system.scale)
    state_scale = anchor.formulation.state_scale
    rng = np.random.default_rng(0)
    for y in vertices(polytope, 8):
        assert_holds_agrees(polytope, y)
        centre, radius = y[count : count + 2 * len(state_scale)].reshape(2, -1) * state_scale
        for t in inputs_at(polytope, y, rng):
            true = true_quantities(anchor, t)
            distance = np.abs(true[: measures.shape[0]] - measures @ (anchor.x + centre))
            assert (distance <= abs(measures) @ radius + 1e-7).all()
            assert anchor.problem.limits.excess(true).max() <= 1e-7


@pytest.mark.parametrize("seed", range(5))
def test_the_squares_bound_each_factor(seed):
    """P3, at the values of the stand-ins for which it is tightest, and at others."""
    rng = np.random.default_rng(seed)
    factors = Factors(rng.normal(size=(30, 3)), rng.random(30), rng.random((30, 2)))
    forms = np.vstack([np.eye(3), rng.normal(size=(2, 3)), np.zeros(3)])
    deviation = np.vstack([np.zeros((3, 3)), rng.random((3, 3))])
    for _ in range(50):
        t = rng.normal(size=3) * rng.choice([0.01, 1.0, 100.0])
        h = np.append(1.0, rng.random(2) * rng.choice([0.01, 100.0]))
        values = np.abs(forms @ t) + deviation @ h
        shortlist = Shortlist(forms, deviation, values, rng.integers(3, 5, 30), rng.normal(size=30))
        true = (np.abs(factors.slope @ t) + factors.deviation @ h) ** 2
        assert (true <= (1 + 1e-12) * bound_on_squares(factors, shortlist) @ values**2).all()


def alike_rows(rng, count):
    """Rows in two set-points and one square, in a few families that nearly repeat."""
    family = rng.integers(0, 4, count)
    slope = rng.normal(size=(4, 2))[family] + 0.02 * rng.normal(size=(count, 2))
    gain = 0.2 + 0.05 * rng.random((count, 1))
    return Majorants(-0.7 - 0.02 * rng.random(count), slope, gain, np.full(count, Role.NET_LIMIT))


@pytest.mark.parametrize("seed", range(5))
def test_the_rows_and_circles_that_stay_imply_the_others(seed):
    """P6."""
    rng = np.random.default_rng(seed)
    box = Box(np.array([-1.0, -0.3]), np.array([0.5, 1.0]))
    variables = box.extended(0.0, 1.0, 1)
    points = rng.uniform(variables.lower, variables.upper, (20_000, 3)).T

    def keeps(rows, moduli=0.0):
        return (moduli + rows.constant[:, None] + rows.matrix @ points <= 0).all(axis=0)

    rows = alike_rows(rng, 40)
    fewer = without_implied(rows, variables, np.full(40, 0.1))
    assert len(fewer) < 15 and keeps(fewer).any() and not (keeps(fewer) & ~keeps(rows)).any()

    def inside(circles):
        return keeps(circles.minus_radius, np.abs(circles.centre[:, None] + circles.slope @ points[:2]))

    rest = Majorants(rows.constant, 0.1 * rows.slope, rows.gain, rows.role)
    slope = rows.slope * [1, 1j] * rng.uniform(0.9, 1.1, (40, 1))
    circles = Circles(0.02 * rng.normal(size=40) + 0j, slope, None, rest, np.linspace(0, np.pi, 9))
    fewer = without_implied_circles(circles, box, variables, np.full(40, 0.15))
    assert len(fewer) < 30 and inside(fewer).any() and not (inside(fewer) & ~inside(circles)).any()


def test_the_gate_refuses_a_polytope_of_another_problem():
    anchor = tight_anchor(one_unit, False)
    polytope = polytope_around(anchor)
    own = stack([anchor.problem])
    other = stack([anchor.problem.with_demand(0.01 + 0 * anchor.V)])
    far = anchor.formulation.power_flow(anchor.problem.units.upper)
    certify(own, SafePolytope(polytope))
    certify(own, Member(polytope, anchor.u, anchor))
    refused = [
        (other, SafePolytope(polytope)),
        (other, Member(polytope, anchor.u)),
        (own, SafePolytope(MovingBoxPolytope(far))),
        (own, Member(polytope, far.u)),
        (own, Member(polytope, anchor.u, far)),
        (own, Member(polytope, anchor.u, TreePoint(far.formulation, anchor.u, far.V, far.y, far.x))),
    ]
    for cases, claim in refused:
        with pytest.raises(NotProved):
            certify(cases, claim)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("p_mw", [1.2, 1.5, 1.7, 1.85])
def test_a_polytope_holds_its_anchor_near_voltage_collapse(meshed, p_mw):
    net = no_limit_in_reach(meshed)
    net.load[["p_mw", "min_q_mvar", "max_q_mvar"]] = p_mw, 0.0, 0.0
    anchor = anchor_of(net)
    assert polytope_around(anchor).holds(anchor.u)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize(("loads", "range_mw"), [(2, 1e9), (8, 1e3), (8, 1e5)])
def test_ranges_far_beyond_the_net_leave_its_limits_in_force(loads, range_mw, meshed):
    net = copy.deepcopy(empty_net())
    buses = pp.create_buses(net, loads + 1, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, buses[0])
    for start, end in [*pairwise(buses), *[(buses[0], buses[-1])] * meshed]:
        pp.create_line_from_parameters(net, start, end, 5.0, 0.4, 0.3, 0.0, np.nan)
    ranges = {"min_p_mw": -range_mw, "max_p_mw": range_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_loads(net, buses[1:], 0.0, controllable=True, **ranges)
    reading = read_net(net, Purpose(costs=False))
    polytope = polytope_around(reading.formulation.power_flow(reading.present))
    assert not polytope.holds(reading.problem.units.layout.join(200.0, 0.0, 1.0))

    system = polytope.system
    furthest_load = -np.eye(system.A_ub.shape[1])[loads - 1]
    y = linprog(furthest_load, system.A_ub, system.b_ub, system.A_eq, system.b_eq, bounds=(None, None)).x
    net.load["p_mw"] = (polytope.basis @ y[:loads])[:loads]
    pp.runpp(net, numba=False)
    assert net.load.p_mw.iloc[-1] > 10.0
    assert net.res_bus.vm_pu.between(0.9, 1.1).all()


def test_no_stand_in_can_be_negative():
    reading = read_net(RANDOM_NETS["meshed"](0), Purpose(costs=False))
    polytope = polytope_around(reading.formulation.power_flow(reading.present))
    # With such gains, negative stand-ins would feed each other through their first chords.
    stand_ins = polytope.stand_ins
    runaway = replace(stand_ins, own_gain=np.full(stand_ins.own_gain.shape, 1e6), offset=0 * stand_ins.offset)
    system = replace(polytope, stand_ins=runaway).system
    first = polytope.basis.shape[1]
    count = len(system.auxiliary[0].numbers)
    weights = np.zeros(system.A_ub.shape[1])
    weights[first : first + count] = 1.0
    found = linprog(weights, system.A_ub, system.b_ub, system.A_eq, system.b_eq, bounds=(None, None))
    assert count and (found.status == 2 or found.fun >= -1e-9)
