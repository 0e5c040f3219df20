"""Each step of the polytopes' proofs, where it is tight: a term that is taken out makes one of these fail."""

import copy
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

from pp_polyrestrict._adapter import Purpose, read_net, with_uncertainty
from pp_polyrestrict._equations.radial.formulation import TreePoint
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Member, NotProved, SafePolytope, certify, polytope_around
from pp_polyrestrict._proofs.nodal.remainders import NodalExpansion
from pp_polyrestrict._proofs.polytopes import probing, sizing
from pp_polyrestrict._proofs.polytopes.box import Box
from pp_polyrestrict._proofs.polytopes.compact import compact_polytope
from pp_polyrestrict._proofs.polytopes.expansion import Circles, Factors, Inputs, Majorants, Role
from pp_polyrestrict._proofs.polytopes.polygons import without_implied_circles
from pp_polyrestrict._proofs.polytopes.rows import without_implied
from pp_polyrestrict._proofs.polytopes.squares import Shortlist, bound_on_squares
from pp_polyrestrict._proofs.radial import region as moving_box
from pp_polyrestrict._proofs.radial.region import MovingBoxPolytope
from pp_polyrestrict._proofs.radial.remainders import RadialExpansion

from ..support.random_nets import RANDOM_NETS, empty_net, set_shares

WIDE = {"min_p_mw": -50.0, "max_p_mw": 50.0, "min_q_mvar": -50.0, "max_q_mvar": 50.0}


def chain(meshed, impedances=(0.1 + 0.05j, 0.02 + 0.01j)):
    """Ohms are per unit. A line that differs by direction, a hair's breadth, sends a net to the nodal equations."""
    net = copy.deepcopy(empty_net())
    pp.create_buses(net, len(impedances) + 1, 1.0, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_ext_grid(net, 0, **WIDE)
    for bus, z in enumerate(impedances):
        if meshed and bus:
            pp.create_impedance(net, bus, bus + 1, z.real, z.imag, 1.0, rtf_pu=z.real * (1 + 1e-9))
        else:
            pp.create_line_from_parameters(net, bus, bus + 1, 1.0, z.real, z.imag, 3e5, 0.8, max_loading_percent=100.0)
    return net


def add_unit(net, bus, p_mw=0.0):
    pp.create_load(net, bus, p_mw, controllable=True, min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)


def one_unit(meshed):
    net = chain(meshed)
    add_unit(net, 2)
    return net


def fixed_load(meshed):
    net = chain(meshed)
    add_unit(net, 1)
    pp.create_load(net, 2, 0.6, 0.3, controllable=False)
    return net


def constant_current(meshed):
    """A plant of constant power makes up for the load, so at the anchor no power flows there."""
    net = chain(meshed)
    add_unit(net, 1)
    set_shares(net, pp.create_load(net, 2, 4.0, 2.0, controllable=False), const_i=100.0)
    pp.create_bus(net, 1.0)
    pp.create_line_from_parameters(net, 2, 3, 1.0, 1e-4, 1e-4, 0.0, 99.0)
    pp.create_sgen(net, 3, 4.0, 2.0, controllable=False)
    return net


def chosen_slack_voltage(meshed):
    net = chain(meshed)
    net.ext_grid["controllable"] = True
    pp.create_load(net, 2, 0.01, controllable=False)
    return net


def held_voltage(meshed):
    net = chain(False, (0.01 + 0.1j, 0.01 + 0.1j))
    add_unit(net, 1)
    pp.create_gen(net, 2, 0.0, controllable=False, min_q_mvar=-5.0, max_q_mvar=5.0)
    return net


def uncertain_load(meshed):
    return fixed_load(meshed)


TIGHT = [(net, meshed) for net in (one_unit, fixed_load, constant_current, uncertain_load) for meshed in (False, True)]
TIGHT += [(chosen_slack_voltage, False), (chosen_slack_voltage, True), (held_voltage, True)]


def anchor_of(net, uncertainty=None):
    reading = with_uncertainty(read_net(net, Purpose(costs=False, holding="never")), uncertainty)
    return reading.formulation.power_flow(reading.problem.units.project(reading.present))


@cache
def tight_anchor(build, meshed):
    anchor = anchor_of(build(meshed), 0.3 if build is uncertain_load else None)
    assert isinstance(anchor, TreePoint) != meshed
    return anchor


@cache
def random_anchor(kind, seed):
    return anchor_of(RANDOM_NETS[kind](seed), 0.1 if seed % 2 else None)


def expansion_kind(anchor):
    return RadialExpansion if isinstance(anchor, TreePoint) else NodalExpansion


def true_quantities(anchor, t):
    """The result is y at these inputs, from the power flow."""
    inputs = Inputs.of(anchor.problem)
    extra = inputs.shift + inputs.demand @ t
    return anchor.formulation.power_flows((anchor.u + inputs.setpoints @ t)[:, None], extra[:, None], anchor)[1][:, 0]


def least_remainders(expansion, bound, t):
    """The result is the least h that P2 gives back, or None if there is none."""
    factors = expansion.factors
    h = np.zeros(bound.weights.shape[0])
    for _ in range(500):
        before = h
        h = bound.weights @ (np.abs(factors.slope @ t) + factors.offset + factors.gain @ h) ** 2
        if h.max() > 1e6:
            return None
        if np.allclose(h, before, rtol=1e-13, atol=0):
            break
    return h


def excesses(conditions, t, h):
    """The result bounds each condition, with the circles as they are."""

    def value(rows):
        return rows.constant + rows.slope @ t + rows.gain @ h

    found = [value(conditions.flat)]
    for circles in conditions.circles:
        turns = np.exp(2j * np.pi * np.arange(-90, 90) / 180)
        outwards = np.exp(-1j * np.angle(circles.centre + circles.slope @ t))
        found.append(np.max([value(circles.along(outwards * turn)) for turn in turns], axis=0))
    return np.concatenate(found)


@pytest.mark.parametrize(("build", "meshed"), TIGHT)
def test_the_expansion_bounds_each_limit(build, meshed):
    """P1 and P2. The rows and the conditions come in different orders, so each is moved onto its bound in turn."""
    anchor = tight_anchor(build, meshed)
    expansion = expansion_kind(anchor)(anchor)
    limits = anchor.problem.limits
    is_circle = np.isin(limits.column, ["max_loading_percent", "max_vm_pu"] if meshed else ["max_loading_percent"])
    order = np.concatenate([np.flatnonzero(~is_circle), np.flatnonzero(is_circle)])
    free = anchor.problem.units.free
    rng = np.random.default_rng(0)
    tested = 0
    for _ in range(60):
        t = np.sign(rng.normal(size=expansion.factors.slope.shape[1]))
        t[: len(free)] = rng.normal(size=len(free)) * anchor.problem.unit_scale[free] * rng.choice([0.03, 0.2, 0.6])
        bound = expansion.remainder_bound(t[:, None])
        h = least_remainders(expansion, bound, t)
        if h is None or excesses(bound.domain, t, h).max() > 0:
            continue
        tested += 1
        true = limits.excess(true_quantities(anchor, t))[order]
        proved = excesses(expansion.limits, t, h)
        # A circle's row is 2 R (|w| - R), where the limit's is |w|^2 - R^2. On a tree, both are times sqrt(v / v^).
        squared_radius = limits.bound[order]
        as_circle = 2 * np.sqrt(np.abs(squared_radius * (true + squared_radius))) - 2 * squared_radius
        if not meshed:
            v = limits.node[order]
            as_circle *= np.sqrt(true_quantities(anchor, t)[v] / anchor.y[v])
        assert (np.where(is_circle[order], as_circle, true) <= proved + 1e-8).all()
    assert tested >= 20


def test_the_remainder_of_a_port_of_constant_current():
    """P2, from the remainder's definition, at a port whose power is zero at the anchor."""
    net = chain(True)
    add_unit(net, 1)
    set_shares(net, pp.create_load(net, 2, 1.0, 0.5, controllable=False), const_i=50.0)
    anchor = anchor_of(net)
    demand = anchor.problem.demand
    anchor = anchor.formulation.under(anchor.problem.with_demand(-demand.power - demand.current)).power_flow(anchor.u)
    expansion = NodalExpansion(anchor)
    c = demand.current[2] * abs(anchor.V[2])
    fed = anchor.jacobian.fed[2]
    bound = expansion.remainder_bound(np.array([[1.0], [0.0]]))
    per_squared_d = bound.weights[1].max()
    d = -bound.domain.circles[0].minus_radius.constant[1] * np.exp(2j * np.pi * np.arange(64) / 64)
    remainder = (fed - c * (np.abs(1 + d) - 1)) / (1 + d) - (fed - fed * d - c * d.real)
    assert 0.95 < (np.abs(remainder) / np.abs(d) ** 2).max() / per_squared_d <= 1 + 1e-9


def test_the_expansion_bounds_the_reactive_power_of_a_held_voltage():
    """P2 for the last factor, where its linear part is zero."""
    anchor = tight_anchor(held_voltage, True)
    expansion = NodalExpansion(anchor)
    factor = expansion.factors[np.array([-1])]
    t = 0.15 * np.array([factor.slope[0, 1], -factor.slope[0, 0]])
    h = least_remainders(expansion, expansion.remainder_bound(0.15 * np.eye(2)), t)
    true = (true_quantities(anchor, t) - anchor.y)[anchor.problem.quantities.Q[-1]]
    assert 1e-4 < abs(true) <= (factor.offset + factor.gain @ h)[0]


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


def no_limit_in_reach(meshed):
    net = one_unit(meshed)
    net.bus["min_vm_pu"] = 0.1
    net.bus["max_vm_pu"] = 3.0
    net.line["max_i_ka"] = 99.0
    net.load["max_p_mw"] = 9.0
    return net


def near_collapse(meshed):
    """The line carries at most 1.97 MW."""
    net = no_limit_in_reach(meshed)
    net.load["p_mw"] = 1.9
    return net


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
def test_the_domain_holds_only_states_for_which_the_remainders_are_bounded(meshed):
    """P2 needs v above its floor, or |d| within delta. The weight of the unit's own remainder tells which that is."""
    anchor = anchor_of(one_unit(meshed))
    expansion = expansion_kind(anchor)(anchor)
    bound = expansion.remainder_bound(np.array([[0.05], [0.0]]))
    inside = []
    for p in np.linspace(0.05, 1.0, 20):
        t = np.array([p, 0.0])
        if excesses(bound.domain, t, np.zeros(bound.weights.shape[0])).max() <= 0:
            inside.append(anchor.formulation.power_flow(anchor.problem.units.basis @ t + anchor.u).V[2])
    assert 0 < len(inside) < 10 and min(np.abs(inside)) > 0.93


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
