"""Gens that let their voltage go at a Q limit, under `enforce_q_lims`."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr

from ..support.judge import run_pf
from ..support.pitfalls import mv_feeder, plant


def feeder(*gens, lengths_km=(6.0, 6.0)):
    """Each gen is given as its bus, its voltage and its most Q."""
    net, _ = mv_feeder(lengths_km)
    for bus, vm_pu, most in gens:
        pp.create_gen(net, bus, 0.1, vm_pu, controllable=False, min_q_mvar=-most, max_q_mvar=most)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


@pytest.mark.parametrize("gens", [[(2, 1.02, 0.1)], [(1, 1.02, 0.1), (1, 1.02, 0.3)]])
def test_validate_lets_the_voltage_go(gens):
    net = feeder(*gens)
    found = pr.validate(net)
    np.testing.assert_allclose(found.voltages.vm_pu, run_pf(net).res_bus.vm_pu, atol=1e-8)
    assert found.voltages.vm_pu.max() < 1.01


def test_the_limit_of_its_own_bus_then_binds():
    net = feeder((2, 1.0, 0.2), lengths_km=(12.0, 12.0))
    capacity = pr.hosting_capacity(net, [2])
    assert capacity.limit.item() == "bus 2 max_vm_pu"
    pp.create_sgen(net, 2, capacity.p_mw.item())
    assert run_pf(net).res_bus.vm_pu.at[2] == pytest.approx(1.05, abs=2e-5)
    assert net.res_gen.q_mvar.item() == pytest.approx(-0.2)


@pytest.mark.slow
def test_a_gen_whose_voltage_is_chosen_keeps_its_limits():
    net = feeder((1, 1.0, 0.2), lengths_km=(12.0, 12.0))
    plant(net, 2, 8.0, -1.0)
    fixed = pr.runopp(net)
    net.gen = net.gen.assign(controllable=True, min_p_mw=0.1, max_p_mw=0.1)
    assert pr.runopp(net).cost == pytest.approx(fixed.cost, rel=1e-5)


@pytest.mark.slow
def test_an_outage_keeps_the_range():
    net = feeder((2, 1.0, 0.2), lengths_km=(12.0, 12.0))
    pp.create_line(net, 0, 2, 20.0, net.line.std_type.iat[0], max_loading_percent=100.0)
    p_mw = pr.hosting_capacity(net, [2], outages={"line": {"index": [2]}}).p_mw.item()
    net.line.at[2, "in_service"] = False
    assert p_mw == pytest.approx(pr.hosting_capacity(net, [2]).p_mw.item(), rel=1e-3)


@pytest.mark.slow
def test_a_gen_that_pandapower_leaves_at_a_limit_is_warned_of():
    net = feeder((1, 1.004, 3.0), (2, 1.0, 0.1), lengths_km=(6.0, 1.0))
    stuck = run_pf(copy.deepcopy(net))
    assert stuck.res_gen.q_mvar.at[0] == pytest.approx(3.0) and stuck.res_gen.vm_pu.at[0] > 1.005
    with pytest.warns(pr.PolyrestrictWarning, match="only gen 1 is at a limit"):
        voltages = pr.validate(net).voltages
    assert voltages.vm_pu.at[1] == pytest.approx(1.004)
