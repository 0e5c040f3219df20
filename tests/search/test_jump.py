"""The interior-point method, and the search where short steps would creep or stop too soon."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.arrays import picking
from pp_polyrestrict._model.quadratics import Quadratics
from pp_polyrestrict._proofs import is_feasible
from pp_polyrestrict._search import jump
from pp_polyrestrict._search.program import conic_form, exact
from pp_polyrestrict._search.solvers.interior import Program, minimise
from pp_polyrestrict._search.start import restore_point

from ..support import unbalanced
from ..support.judge import confirmed, cost
from ..support.pitfalls import bus_at, plant
from ..support.random_nets import random_meshed_net, random_net
from ..support.valleys import tight_ring
from .test_trace import ring


def on_the_circle(most_a):
    """Minimise -b^2 - b / 10 on a^2 + b^2 = 1, with a at most this. The start is beside the maximum."""
    a, b = picking(np.array([1]), 3), picking(np.array([2]), 3)
    program = Program(
        terms=Quadratics.squares(b) + Quadratics.linear(0.1 * b),
        linear=np.array([-1.0]),
        quadratic=np.zeros(1),
        equal=Quadratics.squares(a + 1j * b) - Quadratics.constant(np.ones(1)),
        at_most=Quadratics.linear(a) - Quadratics.constant(np.array([most_a])),
        penalty=np.array([1e3]),
        longest_step=np.ones(3),
    )
    return minimise(program, np.array([1.0, -1.0, 0.0]), barrier=1e-3)


def test_the_method_finds_a_minimum_and_its_multiplier():
    found = on_the_circle(-0.6)
    assert found.x[1:] == pytest.approx([-0.6, 0.8])
    assert found.multipliers == pytest.approx([1.2 + 0.1 * 0.6 / 0.8])
    assert not found.passes_limits


def test_with_no_feasible_point_the_method_ends_at_the_least_excess():
    found = on_the_circle(-2.0)
    assert found.passes_limits
    assert found.x[1] == pytest.approx(-1.0, abs=1e-2)


def test_a_congested_ring_reaches_the_cost_of_ipopt():
    net, _ = tight_ring(15, 9, 0.002)
    result = pr.runopp(net)
    assert result.stop_reason == "converged"
    assert cost(confirmed(net, result.setpoints)) == pytest.approx(27232.485, rel=1e-6)


def test_a_restoration_that_creeps_jumps():
    reading = read_net(tight_ring(15, 9, 0.002)[0], Purpose())
    assert is_feasible(restore_point(reading.formulation.power_flow(reading.problem.project(reading.present))))


def test_curves_ratings_and_prices_are_those_of_the_loop(monkeypatch):
    net = pn.case9()
    net.poly_cost = net.poly_cost[net.poly_cost.et != "ext_grid"]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 60, 12.0], [60, 250, 40.0]])
    net.line["max_loading_percent"] = 45.0
    plant(net, 4, 30.0, 1.0, min_q_mvar=-30.0, max_q_mvar=30.0, sn_mva=25.0)
    plant(net, 8, 20.0, 1.0, min_q_mvar=-30.0, max_q_mvar=30.0)
    net.sgen["cos_phi_fixed"] = [np.nan, 0.9]
    by_loop = copy.deepcopy(net)
    result = pr.runopp(net, enforce_sn_mva=True)
    monkeypatch.setattr(jump, "solve_exactly", lambda *arguments: None)
    expected = pr.runopp(by_loop, enforce_sn_mva=True, tolerance=1e-8)
    assert len(result.iterates) <= 2 < len(expected.iterates)
    assert result.cost == pytest.approx(expected.cost, rel=1e-6)
    assert net.res_bus.lam_p.to_numpy() == pytest.approx(by_loop.res_bus.lam_p, rel=1e-3)
    assert result.binding.price.max() == pytest.approx(expected.binding.price.max(), rel=1e-2)
    assert net.res_sgen.p_mw[1] == 20.0


def test_a_jump_takes_over_where_the_loop_stalls(monkeypatch):
    expected = pr.runopp(ring()).cost
    monkeypatch.setattr(conic_form, "minimise", lambda program: None)
    result = pr.runopp(ring())
    assert result.stop_reason == "converged"
    assert result.cost == pytest.approx(expected, rel=1e-5)


def test_a_lying_method_cannot_break_a_limit(monkeypatch):
    def lying(*arguments):
        found = minimise(*arguments)
        return replace(found, x=np.append(1.0, 1.02 * found.x[1:]))

    monkeypatch.setattr(exact, "minimise", lying)
    net = pn.case30()
    result = pr.runopp(net)
    assert result.cost == pytest.approx(578.486, rel=1e-4)  # pp.runopp's
    for iterate in result.iterates:
        confirmed(net, iterate, in_place=True)


def test_the_far_end_of_q_is_tried():
    """A little Q raises the voltage, and much Q lowers it. At 1.05 pu, P follows from a quadratic equation."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, bus_at(net, 0.4))
    pp.create_line_from_parameters(net, 0, bus_at(net, 0.4), 1.0, 0.868, 0.085, 0.0, 0.2, max_loading_percent=100.0)
    plant(net, 1, 0.1, -1.0, min_q_mvar=0.0, max_q_mvar=0.07)
    z, v, q = (0.868 + 0.085j) / 0.4**2, 1.05**2, 0.07
    p = np.roots([abs(z) ** 2, -2 * v * z.real, v**2 - v - 2 * v * z.imag * q + abs(z * q) ** 2]).min()
    assert -pr.runopp(net).cost == pytest.approx(p, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
def test_a_weak_line_gets_what_pandapower_confirms_and_says_that_more_may_fit():
    net = pp.create_empty_network()
    buses = [bus_at(net, 20.0, 0.9, 1.1) for _ in range(3)]
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, buses[:-1], buses[1:], 5.0, "94-AL1/15-ST1A 20.0")
    pp.create_load(net, 1, 1.0, 0.3)
    plant(net, 2, 200.0, -1.0, min_q_mvar=-200.0, max_q_mvar=200.0)
    result = pr.runopp(net)
    confirmed(net, pd.DataFrame({"p_mw": [90.0], "q_mvar": [-15.5]}, result.setpoints.index))
    assert result.cost < -90.0
    assert result.stop_reason == "stalled"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
def test_iceland_converges():
    result = pr.runopp(pn.iceland())
    assert result.stop_reason == "converged"
    assert result.cost == pytest.approx(7518.543, rel=1e-6)  # IPOPT's


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_tight_rings_beat_their_witness(seed):
    net, witness = tight_ring(12 + 6 * seed, seed, 0.001)
    result = pr.runopp(net)
    assert result.stop_reason == "converged"
    assert cost(confirmed(net, result.setpoints)) <= cost(witness)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("build", [random_net, random_meshed_net, unbalanced.random_net])
def test_a_jump_ends_at_a_proved_point_on_any_kind_of_net(build, seed):
    reading = read_net(build(seed), Purpose(three_phase=build is unbalanced.random_net))
    jumped = jump.jump(reading.formulation)
    assert jumped.is_feasible
    assert jumped.point.y == pytest.approx(jumped.optimum.y, rel=1e-5, abs=1e-6)
