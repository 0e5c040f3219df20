"""The box that holds every feasible point of the relaxation, in nets where each of its bounds is reached."""

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._model.arrays import sparse
from pp_polyrestrict._proofs.duality import enclosure
from pp_polyrestrict._proofs.duality.affine import Affine
from pp_polyrestrict._proofs.duality.limits import Box
from pp_polyrestrict._proofs.duality.relaxation import Relaxation

from ..support.judge import run_pf
from ..support.random_nets import set_shares
from ..support.relaxed import add_line, add_plant, chain, reading_of, variables_at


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
