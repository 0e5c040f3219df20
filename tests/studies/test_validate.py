"""`validate` lists the limits that a net breaks, and `from_pandapower` gives a model that can be stored."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.pipeline import memory

from ..support import unbalanced
from ..support.judge import run_pf
from ..support.pitfalls import bus_at, lv_dyn5_curtailment, mv_feeder, plant
from ..support.random_nets import random_net


def overloaded():
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 5.0, 1.0)
    net.line.loc[0, "max_loading_percent"] = 50.0
    net.ext_grid["max_p_mw"] = 5.2
    return net


def test_violations_are_those_of_the_infeasible_error():
    net = overloaded()
    with pytest.raises(pr.InfeasibleError) as error:
        pr.runopp(copy.deepcopy(net))
    result = pr.validate(net)
    assert result.violations.et.tolist() == ["line", "ext_grid", "bus"]
    pd.testing.assert_frame_equal(result.violations, error.value.violations, rtol=1e-6)
    lowest = run_pf(net).res_bus.vm_pu[2]
    assert f"bus 2 is at {lowest:.6g} pu, {0.95 - lowest:.3g} pu below its min_vm_pu of 0.95" in str(result)


@pytest.mark.parametrize("seed", range(3))
def test_random_limits_are_listed_where_pandapower_breaks_them(seed):
    rng = np.random.default_rng(seed)
    net = run_pf(random_net(seed))
    expected = set()
    for et, column in (("bus", "min_vm_pu"), ("bus", "max_vm_pu"), ("line", "max_loading_percent")):
        value = net[f"res_{et}"][column[4:]]
        is_broken = (rng.random(len(value)) < 0.3) & (value > 0)
        sign = np.where(is_broken == column.startswith("min"), 1, -1)
        net[et][column] = value * (1 + 1e-3 * sign)
        expected |= {(et, element, column) for element in value.index[is_broken]}
    violations = pr.validate(net).violations.query("et in ('bus', 'line')")
    assert expected and set(violations[["et", "element", "column"]].itertuples(index=False)) == expected


def test_violations_on_three_phases_name_the_phase():
    net = unbalanced.street()
    voltages = unbalanced.replayed(net).res_bus_3ph[unbalanced.VM]
    net.bus["min_vm_pu"] = limit = voltages.min(axis=None) / 4 + voltages.max(axis=None) * 3 / 4
    expected = {(bus, column[3]) for (bus, column), vm_pu in voltages.stack().items() if vm_pu < limit}
    violations = pr.validate(net, three_phase=True).violations
    assert expected and set(zip(violations.element, violations.phase, strict=True)) == expected


def test_a_unit_beyond_its_own_limits_is_listed_only_if_it_is_controllable():
    net, buses = mv_feeder([1.0])
    plant(net, buses[0], 1.0, p_mw=1.5)
    plant(net, buses[0], 1.0, p_mw=1.5, controllable=False)
    assert pr.validate(net).violations.to_numpy().tolist() == [["sgen", 0, "max_p_mw", 1.0, 1.5, 0.5]]


def test_limits_that_no_study_would_take_are_no_error():
    net = overloaded()
    net.bus["min_vm_pu"] = 1.2
    assert pr.validate(net).violations.query("et == 'bus'").element.tolist() == [2, 1, 0]


def test_a_limit_that_cannot_be_checked_is_warned_of():
    net, buses = mv_feeder([1.0])
    net.line["max_i_ka"] = np.nan
    plant(net, buses[0], 1.0, reactive_capability_curve=True, id_q_capability_characteristic=0)
    points = {"p_mw": [0.0, 1.0], "q_min_mvar": 1.0, "q_max_mvar": -1.0}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    with pytest.warns(pr.PolyrestrictWarning):
        line, curve = pr.validate(net).notes
    assert "line 0: max_loading_percent limits nothing" in line and "curve of sgen 0 cannot be read" in curve


def test_an_answer_breaks_nothing_and_reaches_what_binds():
    net = lv_dyn5_curtailment()
    answer = pr.runopp(net)
    answer.apply(net)
    result = pr.validate(net)
    assert result.violations.empty and "No limit" in str(result)
    pd.testing.assert_frame_equal(result.binding, answer.binding.drop(columns="price"), rtol=1e-6)


def test_a_validation_stored_without_violations_claims_nothing():
    result = pr.validate(overloaded())
    for name in ("violations", "binding", "notes", "options", "version"):
        del vars(result)[name]
    stored = pickle.loads(pickle.dumps(result))
    assert stored.violations is None and stored.notes == () and stored.options == {}
    assert "limit" not in str(stored).lower()


def test_the_power_flow_keywords_count():
    net = overloaded()
    net.load[net.load.filter(like="const_z").columns] = 100.0
    result = pr.validate(net, voltage_depend_loads=False)
    assert result.options == {"three_phase": False, "voltage_depend_loads": False}
    np.testing.assert_allclose(result.voltages.vm_pu, run_pf(overloaded()).res_bus.vm_pu, atol=1e-8)
    net = lv_dyn5_curtailment()
    assert not pr.from_pandapower(net, trafo_model="pi").Z.equals(pr.from_pandapower(net).Z)


def test_a_feeder_pickles_and_follows_no_later_edit():
    net, buses = mv_feeder([1.0, 2.0])
    net.line["c_nf_per_km"] = 0.0
    pp.create_switch(net, buses[1], bus_at(net, 20.0), "b")
    per_km = complex(net.line.r_ohm_per_km[0], net.line.x_ohm_per_km[0]) / 20.0**2
    feeder = pr.from_pandapower(net)
    net.line["length_km"] = 9.0
    stored = pickle.loads(pickle.dumps(feeder))
    assert str(stored) == str(feeder)
    np.testing.assert_allclose(stored.Z, per_km * np.array([[1, 1, 1], [1, 3, 3], [1, 3, 3]]))


def test_z_is_built_in_parts_and_refused_if_too_large(monkeypatch):
    net, _ = mv_feeder([])
    buses = pp.create_buses(net, 300, 20.0)
    pp.create_lines_from_parameters(net, buses - 1, buses, 1.0, 4.0, 4.0, 0.0, 1.0)
    np.testing.assert_allclose(pr.from_pandapower(net).R, 0.01 * np.minimum.outer(buses, buses))
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(pr.OptionError, match=r"Z of 300 buses would take about 0\.0014 GB.*select_subnet"):
        _ = pr.from_pandapower(net).X
