"""A unit beside a voltage-dependent load keeps its power. CI also runs this file on the oldest pandapower."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr

from ..support.judge import confirmed, replay, run_pf
from ..support.pitfalls import MV_CABLE, NO_Q, bus_at, mv_feeder, plant
from ..support.random_nets import set_shares

pytestmark = pytest.mark.filterwarnings("error::pp_polyrestrict.PolyrestrictWarning")


def feeder():
    net, _ = mv_feeder([9.0, 9.0], vm_pu=1.02)
    set_shares(net, pp.create_load(net, 2, 2.0, 0.8, controllable=False), const_z=60.0, const_i=20.0)
    pp.create_sgen(net, 2, 0.3, controllable=False)
    return net


def add_unit(net, table, bus):
    if table == "sgen":
        return plant(net, bus, 20.0, -1.0)
    load = pp.create_load(net, bus, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=20.0, **NO_Q)
    pp.create_poly_cost(net, load, "load", cp1_eur_per_mw=-1.0)
    return load


@pytest.mark.parametrize("table", ["sgen", "load"])
def test_a_unit_does_what_it_would_behind_a_short_line(table):
    net, apart = feeder(), feeder()
    add_unit(net, table, 2)
    near = bus_at(apart, 20.0, 0.5, 1.5)
    pp.create_line_from_parameters(apart, 2, near, 0.01, 0.1, 0.1, 0.0, 99.0)
    add_unit(apart, table, near)
    with pytest.warns(pr.PolyrestrictWarning, match=f"{table} 1 keeps its power, but pp.runpp will differ"):
        result = pr.runopp(net)
    assert len(result.notes) == 1
    solved = replay(apart, result.setpoints)
    assert solved.res_bus.vm_pu[2] == pytest.approx(1.05 if table == "sgen" else 0.95, abs=1e-5)
    assert net[f"res_{table}"].p_mw[1] == pytest.approx(result.setpoints.p_mw.item())


@pytest.mark.parametrize("table", ["sgen", "load"])
def test_the_present_state_is_that_of_runpp(table):
    net = feeder()
    net[table].loc[add_unit(net, table, 2), "p_mw"] = 1.5
    np.testing.assert_allclose(pr.validate(net).voltages.vm_pu, run_pf(copy.deepcopy(net)).res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize("meshed", [False, True])
def test_a_gen_is_not_scaled_and_has_the_q_of_res_gen(meshed):
    net = feeder()
    if meshed:
        pp.create_line(net, 0, 2, 60.0, MV_CABLE, max_loading_percent=100.0)
    pp.create_gen(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=20.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.create_poly_cost(net, 0, "gen", cp1_eur_per_mw=-1.0)
    solved = confirmed(net, pr.runopp(net).setpoints)
    assert solved.res_gen.q_mvar[0] == pytest.approx(-0.5, abs=1e-5)
    assert solved.res_bus.vm_pu[2] == pytest.approx(1.05, abs=1e-6)


def test_validate_follows_a_gen_to_its_q_limit():
    net, _ = mv_feeder([9.0, 9.0], vm_pu=1.02)
    pp.create_gen(net, 2, 1.0, 1.05, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    np.testing.assert_allclose(pr.validate(net).voltages.vm_pu, run_pf(copy.deepcopy(net)).res_bus.vm_pu, atol=1e-7)
    set_shares(net, pp.create_load(net, 2, 1.0), const_z=50.0)
    with pytest.raises(pr.UnsupportedNetError, match=r"load 0: .*enforce_q_lims"):
        pr.validate(net)
