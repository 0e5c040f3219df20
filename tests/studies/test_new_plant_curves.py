"""`q_model` in hosting_capacity and connection, against pandapower's control loop."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelConstQ, QModelCosphiPCurve

import pp_polyrestrict as pr

from ..support.regulated_trees import cos_phi_of_u, q_of_u
from ..support.relaxed import chain

FAR_END = 2
MODELS = {
    "Q(U)": q_of_u(1.02, 1.07),
    "cos phi(U)": cos_phi_of_u(1.02, 1.07),
    "cos phi(P)": QModelCosphiPCurve({"p_points_pu": [0.0, 0.5, 1.0], "cosphi_points": [1.0, 1.0, -0.95]}),
    "constant Q": QModelConstQ(-0.2),
}


def feeder(max_i_ka=0.4):
    net = chain(20.0, [3 + 2j, 3 + 2j], vm_pu=1.01, min_vm_pu=0.95, max_vm_pu=1.05)
    net.line["max_i_ka"] = max_i_ka
    net.line["max_loading_percent"] = 100.0
    pp.create_load(net, 1, 1.0, 0.2)
    return net


def excess(net, model, size, p_mw, vm_pu=1.01):
    """How far the settled net lies beyond its nearest limit, with a plant of this size at this power."""
    net = copy.deepcopy(net)
    net.ext_grid["vm_pu"] = vm_pu
    DERController(net, [pp.create_sgen(net, FAR_END, p_mw, sn_mva=size)], q_model=model, max_q_error=1e-9)
    pp.runpp(net, run_control=True, max_iter=200, tolerance_mva=1e-10, numba=False)
    return max(net.res_bus.vm_pu.max() - 1.05, net.res_line.loading_percent.max() / 100 - 1)


def at_slack_voltages(*vm_pu):
    return {("ext_grid", "vm_pu"): pd.DataFrame({0: vm_pu})}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "Q(U)" else pytest.mark.slow) for name in MODELS]
)
def test_the_capacity_is_where_the_settled_plant_reaches_a_limit(name):
    net = feeder()
    found = pr.hosting_capacity(net, [FAR_END], q_model=MODELS[name]).p_mw.iat[0]
    assert -1e-4 < excess(net, MODELS[name], found, found) < 1e-6
    assert found > 1.05 * pr.hosting_capacity(net, [FAR_END]).p_mw.iat[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_request_is_curtailed_with_the_curve_of_its_full_size(name):
    net = feeder()
    slack = [1.0, 1.02, 1.03]
    shape = [1.0, 0.8, 0.0]
    result = pr.connection(net, FAR_END, 6.0, q_model=MODELS[name], cases=at_slack_voltages(*slack), shape=shape)
    assert result.steps.limit.tolist() == ["bus 2 max_vm_pu", "bus 2 max_vm_pu", ""]
    for vm_pu, p_mw in zip(slack[:2], result.steps.p_mw, strict=False):
        assert -1e-4 < excess(net, MODELS[name], 6.0, p_mw, vm_pu) < 1e-6
    firm = result.firm_mw
    assert -1e-4 < max(excess(net, MODELS[name], firm, firm * shape[k], slack[k]) for k in range(3)) < 1e-6


@pytest.mark.slow
def test_the_q_that_a_plant_draws_at_night_can_end_its_size():
    net = feeder(max_i_ka=0.04)
    model = q_of_u(1.001, 1.005, most=1.0)
    found = pr.hosting_capacity(net, [FAR_END], q_model=model, cases=at_slack_voltages(1.0, 1.04), shape=[0.1, 0.0])
    assert found.case.iat[0] == 1
    assert -1e-3 < excess(net, model, found.p_mw.iat[0], 0.0, 1.04) < 1e-5


def test_a_slack_with_a_limit_on_q_limits_a_plant_with_a_curve_at_its_own_bus():
    net = feeder()
    assert pr.hosting_capacity(net, [0], q_model=QModelConstQ(-0.2)).p_mw.iat[0] == np.inf
    net.ext_grid["max_q_mvar"] = 1.0
    pp.runpp(net, numba=False)
    right = (1.0 - net.res_ext_grid.q_mvar.iat[0]) / 0.2
    assert pr.hosting_capacity(net, [0], q_model=QModelConstQ(-0.2)).p_mw.iat[0] == pytest.approx(right, rel=2e-4)


@pytest.mark.slow
def test_the_voltage_change_is_measured_with_the_regulated_voltage_held():
    plain = feeder()
    net = copy.deepcopy(plain)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 3, 0, "25 MVA 110/20 kV", max_loading_percent=100.0, tap_changer_type="Ratio")
    DiscreteTapControl(net, 0, 1.0, 1.02)
    found = pr.hosting_capacity(net, [FAR_END], max_voltage_change_pu=0.02, run_control=True)
    right = pr.hosting_capacity(plain, [FAR_END], max_voltage_change_pu=0.02)
    assert found.p_mw.iat[0] == pytest.approx(right.p_mw.iat[0], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"q_model": 0.3}, "QModelQVCurve"),
        ({"q_model": MODELS["Q(U)"], "power_factor": 0.95}, "Leave one of them out"),
        ({"q_model": MODELS["Q(U)"], "three_phase": True}, "balanced"),
    ],
)
def test_a_q_model_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(pr.OptionError, match=words):
        pr.hosting_capacity(feeder(), **options)


def test_the_printed_result_names_the_curve_and_a_firm_size_below_a_request_that_fits():
    result = pr.connection(feeder(), FAR_END, 1.0, q_model=MODELS["constant Q"])
    assert "no controllers but the new unit's own curve" in str(result)
    assert "just above the firm size" not in str(result)
    assert "just above the firm size" in str(replace(result, firm_mw=0.1))
