"""The keywords of `pp.runopp` are honoured, refused by name, or have no effect."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr

from ..support import pitfalls
from ..support.judge import confirmed
from ..support.pitfalls import curtailed


def voltages(net):
    return (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))).to_numpy()


def hot_lines():
    net = curtailed()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    return net


def behind_a_switch():
    net = curtailed()
    net.sgen["bus"] = far = pitfalls.bus_at(net, 20.0)
    pp.create_switch(net, 2, far, "b", z_ohm=1.0)
    return net


def constant_impedance_load():
    net = curtailed()
    pitfalls.set_shares(net, 0, const_z=100.0)
    return net


@pytest.mark.parametrize(
    "keywords",
    [
        {name: p.default for name, p in inspect.signature(pp.runopp).parameters.items() if p.default is not p.empty},
        {"verbose": True, "check_connectivity": False, "suppress_warnings": False, "init": "pf", "numba": False},
        {"PDIPM_MAX_IT": 1, "OPF_VIOLATION": 0.1, "OUT_ALL": 1, "cost_function": "linear", "OPF_FLOW_LIM": 2},
        {"delta": 1e-16},
        {"delta": 0},
    ],
)
def test_what_only_steers_the_solver_has_no_effect(keywords):
    net = curtailed()
    result = pr.runopp(net, **keywords)
    assert confirmed(net, result.setpoints).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)
    assert not result.notes


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (pitfalls.lv_dyn5_curtailment, {"calculate_voltage_angles": False}),
        (hot_lines, {"consider_line_temperature": True}),
        (behind_a_switch, {"switch_rx_ratio": 0.5}),
        (constant_impedance_load, {"voltage_depend_loads": False}),
    ],
)
def test_what_changes_the_physics_is_honoured(make, keywords):
    net = make()
    pr.runopp(net, **keywords).apply(net)
    ours = voltages(net)
    assert net.user_pf_options == {}
    pp.runpp(net, numba=False, **keywords)
    np.testing.assert_allclose(ours, voltages(net), atol=1e-7)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)
    pp.runpp(net, numba=False)
    assert np.abs(ours - voltages(net)).max() > 1e-4


def test_a_keyword_comes_before_the_nets_option():
    net = hot_lines()
    cold = copy.deepcopy(net)
    pp.set_user_pf_options(net, consider_line_temperature=True)
    result = pr.runopp(net, consider_line_temperature=False)
    assert confirmed(cold, result.setpoints).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("OPF_FLOW_LIM", 0),
        ("trafo_loading", "power"),
        ("distributed_slack", True),
        ("ac", False),
        ("calculate_voltage_angles", "False"),
        ("trafo3w_losses", "middle"),
        ("switch_rx_ratio", -1.0),
        ("trafo_model", np.array(["t", "pi"])),
        ("enforce_sn_mva", "no"),
        ("max_iterations", np.int64(-1)),
    ],
)
def test_a_value_that_cannot_be_honoured_is_named(name, value):
    with pytest.raises(pr.OptionError, match=name) as caught:
        pr.runopp(curtailed(), **{name: value})
    assert "np." not in str(caught.value)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("calculate_voltage_angle", "calculate_voltage_angles"),
        ("OPF_FLOW_LIMIT", "OPF_FLOW_LIM"),
        ("fairnes", "fairness"),
    ],
)
def test_a_misspelt_keyword_is_an_error_with_a_hint(typed, meant):
    with pytest.raises(TypeError, match=f"'{typed}'. Did you mean '{meant}'"):
        pr.runopp(curtailed(), **{typed: 1})


def test_the_papers_delta_without_its_method():
    with pytest.warns(pr.PolyrestrictWarning, match='method="paper"'):
        pr.runopp(curtailed(), delta=0.1)
