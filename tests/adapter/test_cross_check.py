"""The cross-check catches faults that are planted in the model."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, cross_check, describe, limit_table, read_net
from pp_polyrestrict._adapter.read.columns import Columns
from pp_polyrestrict._model.stack import stack

from ..support import unbalanced
from ..support.judge import run_pf
from ..support.pitfalls import bus_at, lv_dyn5_curtailment, mv_feeder, plant

PROFILES = {("load", "p_mw"): pd.DataFrame({0: [0.004, 0.003]})}
STUDIES = {
    "runopp": pr.runopp,
    "run_profiles": lambda net: pr.run_profiles(net, PROFILES, progress=False),
    "schedule": lambda net: pr.schedule(net, PROFILES, step_h=1.0, progress=False),
    "envelopes": pr.operating_envelopes,
    "hosting": lambda net: pr.hosting_capacity(net, [5]),
    "flexibility": lambda net: pr.flexibility_area(net, directions=4),
    "restriction": lambda net: pr.restriction(
        net, around=net.sgen[["p_mw", "q_mvar"]].set_axis(SGEN).assign(p_mw=0.065)
    ),
}
SGEN = pd.MultiIndex.from_tuples([("sgen", 0)], names=["et", "element"])


@pytest.fixture
def misread(monkeypatch):
    """Plants a fault: the model takes one column as some multiple of what the table says."""

    def plant_fault(table, column, factor):
        read = Columns.__call__

        def faulty(self, *key, **default):
            values = read(self, *key, **default)
            return values * factor if key[:2] == (table, column) else values

        monkeypatch.setattr(Columns, "__call__", faulty)

    return plant_fault


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_catches_a_wrong_rating(study, misread):
    net = lv_dyn5_curtailment()
    net.sgen["p_mw"] = 0.0
    net.bus["max_vm_pu"] = 1.2
    net.trafo["max_loading_percent"] = 10.0
    misread("trafo", "sn_mva", 1.2)
    with pytest.raises(
        pr.CrossCheckError, match=r"trafo 0 is at 1[12][.\d]* %, .* above its max_loading_percent of 10"
    ):
        STUDIES[study](net)


def feeder():
    """A plant of 3 MW that nothing holds back, but for the limit that a test sets."""
    net, buses = mv_feeder([2.0, 2.0])
    plant(net, buses[1], 3.0, -1.0)
    return net


def limited(table, column, limit):
    net = feeder()
    net[table][column] = limit
    return net


def with_impedance():
    net = feeder()
    net.sgen["bus"] = bus_at(net, 20.0)
    pp.create_impedance(net, 2, 3, 0.002, 0.01, 2.0)
    net.impedance["max_loading_percent"] = 80.0
    return net


def with_trafo3w():
    net = feeder()
    net.ext_grid["bus"] = bus_at(net, 110.0)
    pp.create_transformer3w(net, 3, 0, bus_at(net, 10.0), "63/25/38 MVA 110/20/10 kV", max_loading_percent=8.0)
    return net


def with_gen(**limits):
    net = feeder()
    net.sgen["max_p_mw"] = 3.0
    pp.create_gen(net, 1, 0.0, 1.0, **{"controllable": False, "min_q_mvar": -9.0, "max_q_mvar": 9.0, **limits})
    return net


def with_chosen_gen(**limits):
    net = with_gen(controllable=True, min_p_mw=0.0, max_p_mw=1.0, **limits)
    pp.create_poly_cost(net, 0, "gen", -1.0, cq1_eur_per_mvar=-1.0)
    return net


def with_dcline(**limits):
    net, buses = mv_feeder([2.0, 2.0])
    q_limits = {f"{side}_q_{end}_mvar": sign for side, sign in (("min", -1), ("max", 1)) for end in ("from", "to")}
    pp.create_dcline(net, *buses, 0.1, 1.0, 0.0, 1.0, 1.0, **{"max_p_mw": 1.0, **q_limits, **limits})
    pp.create_poly_cost(net, 0, "dcline", -1.0, cq1_eur_per_mvar=1.0)
    return net


def with_charger():
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=9.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "load", -1.0)
    return net


def with_power_factor():
    net = limited("sgen", "cos_phi_fixed", 0.9)
    net.sgen["max_q_mvar"] = 3.0
    return net


FAULTS = {
    ("bus", "max_vm_pu", 1.0001): lambda: limited("bus", "max_vm_pu", 1.005),
    ("bus", "min_vm_pu", 0.9999): with_charger,
    ("line", "max_loading_percent", 1.001): lambda: limited("line", "max_loading_percent", 20.0),
    ("impedance", "max_loading_percent", 1.001): with_impedance,
    ("trafo3w", "max_loading_percent", 1.001): with_trafo3w,
    ("ext_grid", "min_p_mw", 1.001): lambda: limited("ext_grid", "min_p_mw", -1.0),
    ("sgen", "max_p_mw", 1.001): feeder,
    ("sgen", "sn_mva", 1.001): lambda: limited("sgen", "sn_mva", 2.0),
    ("sgen", "cos_phi_fixed", 1.001): with_power_factor,
    ("gen", "min_q_mvar", 1.001): lambda: with_gen(min_q_mvar=-2.0),
    ("gen", "max_vm_pu", 1.0001): lambda: with_chosen_gen(max_vm_pu=1.005),
    ("gen", "max_p_mw", 1.001): with_chosen_gen,
    ("dcline", "max_p_mw", 1.001): with_dcline,
    ("dcline", "max_q_from_mvar", 1.001): lambda: with_dcline(max_q_from_mvar=0.5),
}


@pytest.mark.parametrize(("table", "column", "factor"), FAULTS)
def test_each_kind_of_limit_is_checked(table, column, factor, misread):
    net = FAULTS[table, column, factor]()
    rated = column == "sn_mva"
    assert pr.runopp(net, enforce_sn_mva=rated).validation.violations.empty
    misread(table, column, factor)
    with pytest.raises(pr.CrossCheckError, match=rf"{table} \d .* its {column}"):
        pr.runopp(net, enforce_sn_mva=rated)
    assert not net.OPF_converged


def street(table, column, limit):
    net = unbalanced.street()
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "a", 0.02)
    net[table][column] = limit
    return net


@pytest.mark.parametrize(
    ("table", "column", "limit", "factor", "words"),
    [
        ("bus", "max_vm_pu", 1.02, 1.001, "on phase a"),
        ("bus", "max_unbalance_percent", 0.8, 1.01, "bus 3"),
        pytest.param("line", "max_loading_percent", 30.0, 1.01, "on phase a", marks=pytest.mark.slow),
        pytest.param("ext_grid", "min_p_mw", -0.002, 1.1, "ext_grid 0", marks=pytest.mark.slow),
        pytest.param("asymmetric_sgen", "max_p_a_mw", 0.005, 1.01, "asymmetric_sgen 0", marks=pytest.mark.slow),
    ],
)
def test_the_limits_of_three_phases_are_checked(table, column, limit, factor, words, misread):
    misread(table, column, factor)
    with pytest.raises(pr.CrossCheckError, match=rf"runpp_3ph, .*{words}.* its {column}"):
        pr.runopp_3ph(street(table, column, limit))


@pytest.mark.slow
def test_an_impedance_on_three_phases_is_checked(misread):
    net = street("bus", "max_vm_pu", 1.1)
    net.asymmetric_sgen["bus"] = far = bus_at(net, 0.4, 0.9, 1.1)
    zero_sequence = dict.fromkeys(("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"), 0.001)
    pp.create_impedance(net, 3, far, 0.001, 0.001, 0.03, **zero_sequence)
    net.impedance["max_loading_percent"] = 80.0
    p_mw = pr.runopp_3ph(net).setpoints.p_a_mw.item()
    assert p_mw / net.res_bus_3ph.vm_a_pu[far] == pytest.approx(0.8 * 0.03 / 3, rel=1e-5)
    misread("impedance", "sn_mva", 1.01)
    with pytest.raises(pr.CrossCheckError, match=r"impedance 0 on phase a is at 80\.8 %"):
        pr.runopp_3ph(net)


def test_a_limit_from_a_profile_is_checked(misread):
    misread("bus", "max_vm_pu", 1.001)
    with pytest.raises(pr.CrossCheckError, match=r"max_vm_pu of 1\.004"):
        pr.run_profiles(feeder(), {("bus", "max_vm_pu"): pd.DataFrame({2: [1.004]})}, progress=False)


def test_assumed_limits_are_checked():
    net = with_charger()
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.line["max_loading_percent"] = np.nan
    net.load["p_mw"] = 8.0
    assert run_pf(net).res_bus.vm_pu.min() < 0.9
    reading = read_net(net, Purpose(costs=False))
    with pytest.raises(pr.CrossCheckError, match=r"bus 2 .* min_vm_pu of 0\.9"):
        cross_check(reading, reading.formulation.power_flow(reading.present))


def test_an_eased_limit_holds_at_its_new_value_and_eases_no_other():
    net = with_charger()
    net.load["p_mw"] = 4.5
    pp.create_switch(net, 2, bus_at(net, 20.0), "b")
    lowest = run_pf(net).res_bus.vm_pu.min()
    assert lowest < 0.95 < net.res_bus.vm_pu[1]
    reading = read_net(net, Purpose(costs=False, dispatch=False))
    point = reading.formulation.power_flow(reading.present)

    def check(element, value):
        eased = pd.DataFrame({"et": ["bus"], "element": element, "column": "min_vm_pu", "limit": 0.95, "value": value})
        return cross_check(reading, point, eased=eased)

    assert check(2, lowest).violations().empty
    for element, value in ((2, lowest + 1e-5), (1, lowest)):
        with pytest.raises(pr.CrossCheckError, match=r"bus 2 .* min_vm_pu"):
            check(element, value)


def test_a_unit_that_no_slack_reaches_is_not_held_to_its_minimum():
    net = feeder()
    plant(net, bus_at(net, 20.0), 5.0, min_p_mw=1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="No slack reaches sgen 1"):
        assert pr.runopp(net).cost == pytest.approx(-3.0)


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "beyond"), [(1.0, 0.75, 0.0), (1.0, 0.8, 0.05), (1.0, -0.9, 0.3), (2.2, 0, 0.2)]
)
def test_a_capability_curve_is_checked(p_mw, q_mvar, beyond):
    net = feeder()
    net.sgen[["p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"]] = p_mw, q_mvar, -1.0, 1.0
    points = {"p_mw": [0.0, 2.0], "q_min_mvar": [-1.0, -0.2], "q_max_mvar": [1.0, 0.5]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    net.sgen["id_q_capability_characteristic"] = pd.array([0], "Int64")
    net.sgen["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    assert pr.validate(net).violations.excess.sum() == pytest.approx(beyond)
    reading = read_net(net, Purpose(costs=False))
    if beyond:
        with pytest.raises(pr.CrossCheckError, match=f"sgen 0 is {beyond} Mvar off what its reactive_capability_curve"):
            cross_check(reading, reading.formulation.power_flow(reading.present))


def beside_a_dependent_load():
    """A plant and a charger, with shares of its own, at the bus of a load of which 70 % depends on the voltage."""
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 1.0, 0.4)
    limits = {"min_p_mw": 0.3, "max_p_mw": 0.3, "min_q_mvar": 0.1, "max_q_mvar": 0.1}
    pp.create_load(net, buses[1], 0.0, controllable=True, **limits)
    for kind, percent in (("z", [50.0, 10.0]), ("i", [20.0, 0.0])):
        for column in net.load.filter(like=f"const_{kind}"):
            net.load[column] = percent
    plant(net, buses[1], 9.0, -1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    return net


def test_a_unit_beside_a_dependent_load_is_replayed_at_constant_power():
    net = beside_a_dependent_load()
    with pytest.warns(pr.PolyrestrictWarning, match="load 1, sgen 0 keeps its power"):
        result = pr.runopp(net)
    assert len(result.notes) == 1
    apart = beside_a_dependent_load()
    result.apply(apart)
    apart.load.loc[1, apart.load.filter(like="const_").columns] = 0.0
    apart.load.loc[1, "bus"] = apart.sgen.loc[0, "bus"] = bus_at(apart, 20.0)
    pp.create_line_from_parameters(apart, 2, 3, 0.001, 0.01, 0.01, 0.0, 9.0)
    pp.runpp(apart, numba=False, max_iteration=50, tolerance_mva=1e-7)
    assert apart.res_bus.vm_pu[2] == pytest.approx(1.05, abs=1e-6)
    for table in ("res_load", "res_sgen", "res_ext_grid", "res_storage"):
        np.testing.assert_allclose(net[table], apart[table], atol=1e-5)
    powers = ["p_mw", "q_mvar"]
    np.testing.assert_allclose(net.res_bus.loc[2, powers], apart.res_bus.loc[2:, powers].sum(), atol=1e-5)


def test_that_replay_still_catches_a_wrong_share(misread):
    net = beside_a_dependent_load()
    net.load = net.load[:1]
    misread("load", net.load.filter(like="const_z").columns[0], 0.9)
    with pytest.raises(pr.CrossCheckError, match="differs by"), pytest.warns(pr.PolyrestrictWarning):
        pr.runopp(net)


def test_a_table_of_limits_keeps_the_cases_apart():
    net = limited("line", "max_loading_percent", [20.0, 100.0])
    cases = []
    loadings = []
    for net.sgen["p_mw"] in (2.0, 3.0):
        cases.append(read_net(net, Purpose(costs=False)))
        loadings.append(run_pf(net).res_line.loading_percent[0])
    limits = stack([case.problem for case in cases], shared=False).problem.limits
    excess = np.concatenate([case.problem.limits.excess(case.formulation.power_flow(case.present).y) for case in cases])
    table = limit_table(limits, np.flatnonzero(excess > 0), excess)
    assert table.case.tolist() == [1, 0]
    np.testing.assert_allclose(table.value, loadings[::-1])
    assert describe(table).startswith("line 0 in case 1 is at")
