"""Where the model allows less than `pp.runpp` does, nothing is claimed of all dispatches."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._adapter.read.narrowing import _leads_outwards
from pp_polyrestrict._model.curve import Curve
from pp_polyrestrict._model.stack import stack

from ..support.controlled import controlled_plant, q_of_u, settled
from ..support.judge import cost, violations
from ..support.random_nets import set_shares
from ..support.relaxed import chain

RATED = {"run_control": True, "enforce_sn_mva": True}


def plant_in_its_dead_band():
    net = chain(20.0, [1 + 1j], min_vm_pu=0.9, max_vm_pu=1.1)
    controlled_plant(net, 1, 1.0, q_of_u())
    return net


def at_full_power(net):
    full = copy.deepcopy(net)
    full.sgen["p_mw"] = full.sgen.max_p_mw
    full = settled(full)
    assert not violations(full)
    assert np.hypot(*full.res_sgen.iloc[0]) <= full.sgen.sn_mva[0]
    return full


def gen_at_its_q_limit(const_z):
    net = chain(20.0, [2 + 4j], min_vm_pu=0.9, max_vm_pu=1.1)
    set_shares(net, pp.create_load(net, 1, 5.0), const_z=const_z, const_i=0.0)
    pp.create_gen(net, 1, 1.0, 1.0, controllable=False, min_q_mvar=-0.2, max_q_mvar=0.2)
    return net


def test_no_bound_is_given_that_a_plant_in_its_dead_band_would_beat():
    net = plant_in_its_dead_band()
    with pytest.raises(pr.UnsupportedNetError, match=r"allows sgen 0 less.*Leave out enforce_sn_mva"):
        pr.lower_bound(net, **RATED)
    with pytest.warns(pr.PolyrestrictWarning, match="No lower bound is given"):
        result = pr.runopp(net, bound=True, **RATED)
    assert result.lower_bound is None
    assert pr.lower_bound(net, run_control=True).cost <= cost(at_full_power(net)) < result.cost


def test_a_plant_that_cannot_reach_its_rating_keeps_its_bound():
    net = plant_in_its_dead_band()
    net.sgen["max_p_mw"] = 0.8
    assert pr.lower_bound(net, **RATED).cost == pytest.approx(cost(at_full_power(net)), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"cases": {("load", "p_mw"): pd.DataFrame({0: [2.0, 1.5]})}}])
def test_infeasibility_is_not_claimed_where_full_power_would_do(options):
    net = plant_in_its_dead_band()
    pp.create_load(net, 1, 2.0, controllable=False)
    net.ext_grid["max_p_mw"] = 1.02
    at_full_power(net)
    with pytest.raises(pr.InfeasibleError, match="though one may exist") as caught:
        pr.runopp(net, **RATED, **options)
    assert not caught.value.proved


def test_infeasibility_is_not_claimed_where_a_gen_would_let_its_voltage_go():
    net = gen_at_its_q_limit(const_z=10.0)
    with pytest.raises(pr.InfeasibleError) as caught:
        pr.runopp(net, enforce_q_lims=True)
    assert not caught.value.proved
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert not violations(net)


def test_a_gen_that_may_let_its_voltage_go_keeps_its_bound():
    net = gen_at_its_q_limit(const_z=0.0)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    bound = pr.lower_bound(net, enforce_q_lims=True)
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert bound.cost == pytest.approx(net.res_ext_grid.p_mw[0], rel=1e-5)


def test_gens_whose_voltage_is_chosen_keep_their_bound():
    net = pn.case9()
    bound = pr.lower_bound(net, enforce_q_lims=True)
    pp.runopp(net, numba=False)
    assert 0.999 * net.res_cost <= bound.cost <= net.res_cost


def test_one_narrowed_case_narrows_the_stack():
    net = plant_in_its_dead_band()
    source = read_net(net, Purpose(enforce_sn_mva=True), {"run_control": True}).source
    cases = [source.at({("sgen", "max_p_mw"): np.array([p_mw])}).problem for p_mw in (0.8, 1.0)]
    assert not cases[0].narrowed
    assert stack(cases).problem.narrowed == ("sgen 0",)


@pytest.mark.parametrize("seed", range(10))
def test_a_curve_leads_outwards_unless_its_apparent_power_falls(seed):
    curve = Curve(np.linspace(0.0, 1.0, 4), np.random.default_rng(seed).uniform(-0.4, 0.4, 4))
    p = np.linspace(0.0, 1.0, 3001)
    assert _leads_outwards(curve) == (np.diff(np.hypot(p, curve(p))) >= 0).all()
