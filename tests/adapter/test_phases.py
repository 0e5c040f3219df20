"""How a net is read for a three-phase study."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.unbalanced import GRID, VM, P, Q, add_line, add_unit, replayed, street

pytestmark = pytest.mark.filterwarnings("error::pp_polyrestrict.PolyrestrictWarning")


def assert_same_voltages(net, reference=None):
    ours = pr.validate(net, three_phase=True).voltages[VM]
    assert np.allclose(ours, replayed(reference or net).res_bus_3ph[VM], rtol=0, atol=1e-8, equal_nan=True)


def impedance(net):
    zero = {"rft0_pu": 0.03, "xft0_pu": 0.02, "gf0_pu": 0.0, "bf0_pu": 0.0}
    pp.create_impedance(net, 1, 3, 0.01, 0.01, 0.02, **zero)


def second_grid(net):
    pp.create_ext_grid(net, 3, 1.0, -150.0, **GRID)


def dead_part(net):
    pp.create_asymmetric_load(net, pp.create_bus(net, 0.4), 0.001, type="delta")


def spare_trafo(net):
    net.trafo.loc[1] = net.trafo.loc[0]
    pp.create_switch(net, 0, 1, "t", closed=False)


def switch_with_impedance(net):
    pp.create_asymmetric_load(net, pp.create_bus(net, 0.4), 0.003)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.05)


def on_the_slack(net):
    pp.create_asymmetric_load(net, 0, 0.5)


def earthed_by_a_coil(net):
    net.trafo["xn_ohm"] = 0.02


def no_angles(net):
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


@pytest.mark.parametrize(
    "change",
    [impedance, second_grid, dead_part, spare_trafo, switch_with_impedance, on_the_slack, earthed_by_a_coil, no_angles],
)
def test_the_model_is_pandapowers(change):
    net = street()
    change(net)
    assert_same_voltages(net)


def test_phases_that_cancel_do_not_fail_the_cross_check():
    net = street(vector_group="YNyn")
    net.ext_grid["vm_pu"] = 1.0
    net.asymmetric_load[P + Q] = 0.01, -0.01, 0.0, 0.0, 0.0, 0.0
    net.trafo[["pfe_kw", "i0_percent"]] = net.line["c_nf_per_km"] = 0.0
    ours = pr.validate(net, three_phase=True).voltages[VM]
    assert not np.allclose(ours, replayed(net).res_bus_3ph[VM], rtol=0, atol=1e-4)  # it stops after one round
    net.asymmetric_load["p_c_mw"] = 1e-8
    assert np.allclose(ours, replayed(net).res_bus_3ph[VM], rtol=0, atol=1e-6)


def test_what_pandapower_leaves_out_is_counted():
    net, reference = street(), street()
    pp.create_sgen(net, 3, 0.006)
    pp.create_storage(net, 2, 0.018, 1.0, q_mvar=0.006, scaling=0.5)
    pp.create_motor(net, 3, 0.004, 0.8, efficiency_percent=50.0)
    pp.create_ward(net, 1, 0.003, 0.0, 0.0, 0.0)
    for bus, p_mw, q_mvar in ((3, 0.002, 0.006), (2, 0.009, 0.003), (1, 0.003, 0.0)):
        pp.create_load(reference, bus, p_mw, q_mvar)
    with pytest.warns(pr.PolyrestrictWarning, match="plain pp.runpp_3ph will differ"):
        notes = pr.runopp_3ph(net).notes
    assert "sgen 0" in notes[0] and "storage 0, motor 0, ward 0" in notes[1]
    theirs = replayed(reference).res_bus_3ph
    assert np.allclose(net.res_bus_3ph[theirs.columns], theirs, rtol=0, atol=1e-7)
    assert net.res_asymmetric_load_3ph.index.tolist() == [0]
    assert net.res_storage_3ph.p_mw.tolist() == pytest.approx([0.009])


def test_what_is_out_of_service_is_no_obstacle():
    net = street()
    pp.create_gen(net, 2, 0.01, in_service=False)
    pp.create_shunt(net, 0, 0.01, in_service=False)
    pp.create_xward(net, 2, 0, 0, 0, 0, 1, 1, 1, in_service=False)
    pp.create_dcline(net, 1, 3, 0.01, 0, 0, 1, 1, in_service=False)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", in_service=False)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", in_service=False)
    pp.create_line(net, 1, 3, 0.1, "NAYY 4x50 SE", in_service=False)
    pp.create_ext_grid(net, 2, in_service=False)
    assert_same_voltages(net, street())


def test_numbers_as_text():
    net = street()
    net.line["r0_ohm_per_km"], net.trafo["vector_group"], net.ext_grid["rx_max"] = "1.1", " dyn ", "0.4"
    assert_same_voltages(net, street())


def test_missing_data_is_listed():
    net = street()
    net.line = net.line.drop(columns=["r0_ohm_per_km", "c0_nf_per_km"])
    net.trafo["vector_group"], net.ext_grid["x0x_max"] = None, np.nan
    given = copy.deepcopy(net)
    with pytest.raises(pr.InvalidNetError) as error:
        pr.runopp_3ph(net)
    assert [fault.split(". ")[0] for fault in error.value.faults] == [
        "ext_grid 0: a three-phase study needs x0x_max",
        "line 0, line 1: a three-phase study needs r0_ohm_per_km, c0_nf_per_km",
        "trafo 0: a three-phase study needs vector_group",
    ]
    pd.testing.assert_frame_equal(net.trafo, given.trafo)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("ext_grid", "s_sc_max_mva", 0.0),
        ("trafo", "si0_hv_partial", 1.0),
        ("trafo", "vk0_percent", 0.5),
        ("bus", "max_unbalance_percent", 0.0),
        ("asymmetric_sgen", "min_p_a_mw", 1.0),
    ],
)
def test_wrong_values(table, column, value):
    net = street()
    add_unit(net, "asymmetric_sgen", 3, "a", 0.01)
    net[table][column] = value
    with pytest.raises(pr.InvalidNetError, match=f"{table} 0: {column}"):
        pr.runopp_3ph(net)


def fed_from_below(net):
    net.ext_grid["bus"] = 1


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda net: pp.create_gen(net, 2, 0.01), "gen 0"),
        (lambda net: pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV"), "trafo3w 0"),
        (lambda net: pp.create_shunt(net, 0, 0.01), "shunt 0"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "T model"),
        (lambda net: add_line(net, 3, pp.create_bus(net, 0.4, in_service=False), 0.1), "line 2: it ends at"),
        (lambda net: net.trafo.drop(0, inplace=True), "no line or trafo"),
        (fed_from_below, "bus 0: nothing earths"),
    ],
)
def test_refusals(change, text):
    net = street()
    change(net)
    with pytest.raises(pr.UnsupportedNetError, match=text):
        pr.validate(net, three_phase=True)


@pytest.mark.parametrize("group", ["Dyn5", "Yzn", "Yy", "YNd"])
def test_other_vector_groups_are_refused(group):
    with pytest.raises(pr.UnsupportedNetError, match=f"trafo 0: vector_group is '{group}'"):
        pr.validate(street(vector_group=group), three_phase=True)


def test_voltage_dependence_is_said_to_be_ignored():
    net = street()
    pp.create_load(net, 3, 0.02)
    net.load[net.load.filter(like="const_z").columns] = 100.0
    with pytest.warns(pr.PolyrestrictWarning, match="shares of load 0 have no effect"):
        assert_same_voltages(net)


def test_the_present_power_stands_in_for_a_missing_limit():
    net = street()
    add_unit(net, "asymmetric_sgen", 3, "a", 0.01, price=1.0, p_a_mw=0.002)
    net.asymmetric_sgen["min_p_a_mw"] = np.nan
    with pytest.warns(pr.PolyrestrictWarning, match="asymmetric_sgen 0 has a limit on one side only"):
        assert pr.runopp_3ph(net).cost == pytest.approx(0.002)


def test_a_load_on_the_slacks_bus_is_paid_for():
    net = street()
    pp.create_load(net, 0, 0.3)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    with pytest.warns(pr.PolyrestrictWarning, match="res_ext_grid_3ph differs by 0.3 MVA"):
        cost = pr.runopp_3ph(net).cost
    assert cost == pytest.approx(0.3 + replayed(net).res_ext_grid_3ph[P].sum(axis=1)[0], abs=1e-8)


def test_a_slack_with_no_room_and_a_controllable_tap_are_named():
    net = street()
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]], net.trafo["controllable"] = 1.01, True
    with pytest.warns(pr.PolyrestrictWarning) as caught, pytest.raises(pr.InfeasibleError):
        pr.runopp_3ph(net)
    said = " ".join(str(warning.message) for warning in caught)
    assert "limits of bus 0 leave no room" in said and "present position of trafo 0" in said


def test_a_balanced_study_points_to_the_phases():
    with pytest.warns(pr.PolyrestrictWarning, match="asymmetric_load 0 are unequal.*runopp_3ph"):
        pr.runopp(street())
