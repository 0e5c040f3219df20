"""The cross-check names the start that a plain power flow needs, where the default one does not find the answer."""

import copy
import re

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr

from ..support import unbalanced
from ..support.judge import run_pf
from ..support.pitfalls import lv_dyn5_curtailment, mv_feeder, plant


def no_reactance():
    net, buses = mv_feeder([2.0, 2.0])
    plant(net, buses[1], 3.0, -1.0)
    net.line.loc[0, "x_ohm_per_km"] = 0.0
    return net


def gen_beside_a_short_line():
    net, buses = mv_feeder([8.0, 0.001, 2.0], vm_pu=1.02)
    pp.create_load(net, buses[1], 1.0, 0.3)
    plant(net, buses[2], 20.0, -1.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -2.0, "max_q_mvar": 2.0}
    pp.create_gen(net, buses[0], 0.5, 1.02, controllable=True, **limits)
    return net


def slow_to_converge():
    net, buses = mv_feeder([30.0, 30.0])
    net.bus["min_vm_pu"] = 0.5
    pp.create_load(net, buses[1], 5.0, 2.0)
    net.load[net.load.filter(like="const_z").columns] = 100.0
    plant(net, buses[0], 0.1, -1.0)
    return net


def finds(net, voltages, **keywords):
    try:
        pp.runpp(net := copy.deepcopy(net), numba=False, **keywords)
    except (pp.LoadflowNotConverged, FloatingPointError):
        return False
    return np.allclose(net.res_bus[["vm_pu", "va_degree"]], voltages[["vm_pu", "va_degree"]], atol=1e-4)


@pytest.mark.parametrize("build", [no_reactance, gen_beside_a_short_line, slow_to_converge])
def test_the_warning_names_keywords_that_work(build):
    net = build()
    with pytest.warns(pr.PolyrestrictWarning, match="default start"):
        result = pr.runopp(net)
    result.apply(net)
    (note,) = result.notes
    pairs = re.findall(r'(\w+)=(?:"(\w+)"|(\d+))', note)
    keywords = {name: word or int(number) for name, word, number in pairs}
    assert not finds(net, result.validation.voltages)
    assert finds(net, result.validation.voltages, **keywords)


def test_the_nets_own_solver_options_count_as_the_plain_call():
    net = no_reactance()
    pp.set_user_pf_options(net, init="flat")
    assert not pr.runopp(net).notes
    net = lv_dyn5_curtailment()
    pp.set_user_pf_options(net, init="flat")
    with pytest.warns(pr.PolyrestrictWarning, match='init="dc"'):
        pr.runopp(net)


@pytest.mark.slow
def test_the_warning_names_the_start_of_three_phases():
    net = unbalanced.street()
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "a", 0.02)
    net.bus["max_vm_pu"] = 1.1
    net.trafo["shift_degree"] = 0.0
    net.line.loc[0, "x_ohm_per_km"] = 0.0
    with pytest.warns(pr.PolyrestrictWarning, match='runpp_3ph does not find .* init="flat"'):
        pr.runopp_3ph(net)


def test_the_usual_answer_costs_one_power_flow_from_the_default_start(monkeypatch):
    net = lv_dyn5_curtailment()
    default = run_pf(copy.deepcopy(net))._options
    runpp = pp.runpp
    starts = []

    def counted(net, **keywords):
        runpp(net, **keywords)
        starts.append((net._options["init_vm_pu"], net._options["init_va_degree"]))

    monkeypatch.setattr(pp, "runpp", counted)
    assert not pr.runopp(net).notes
    assert starts == [(default["init_vm_pu"], default["init_va_degree"])]
