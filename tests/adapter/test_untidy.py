"""Untidy tables give the clean net's result, or a message that says what to mend."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import SplineCharacteristic

import pp_polyrestrict as pr
from pp_polyrestrict._adapter.check.cells import working_copy

from ..support import feeders, pitfalls
from ..support.judge import confirmed
from ..support.pitfalls import curtailed, plant
from .test_reading import every_element


def tables(net):
    return [
        name for name, table in net.items() if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_"))
    ]


def each_cell(change):
    return lambda table: table.astype(object).map(change).astype(object)


@pytest.mark.filterwarnings("ignore:The phases of")
@pytest.mark.parametrize(
    "untidy",
    [
        lambda table: table.astype(object),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(object).where(table.notna(), None),
        lambda table: table.astype(object).where(table.notna(), pd.NA),
        lambda table: table.set_axis(table.index.astype(float)),
        each_cell(lambda cell: f" {cell} "),
        each_cell(lambda cell: str(cell).upper() if isinstance(cell, bool) else cell),
        each_cell(lambda cell: float(cell) if isinstance(cell, int) else cell),
    ],
)
def test_the_same_result_as_the_clean_net(untidy):
    net = every_element()
    pp.create_pwl_cost(net, 7, "ext_grid", [[-50.0, 0.0, 0.1], [0.0, 50.0, 0.2]])
    expected = pr.runopp(copy.deepcopy(net))
    for name in tables(net):
        net[name] = untidy(net[name])
    before = copy.deepcopy(net)
    result = pr.runopp(net)
    pd.testing.assert_frame_equal(result.setpoints, expected.setpoints)
    assert result.cost == pytest.approx(expected.cost)
    assert all(net[name].equals(before[name]) for name in tables(net))


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_through_a_file(suffix, tmp_path):
    net, path = pitfalls.load_pwl_two_blocks(), str(tmp_path / f"net.{suffix}")
    (pp.to_json if suffix == "json" else pp.to_excel)(net, path)
    loaded = (pp.from_json if suffix == "json" else pp.from_excel)(path)
    assert pr.runopp(loaded).cost == pytest.approx(feeders.REFERENCE["pitfalls"]["load_pwl_two_blocks"]["cost"])


@pytest.mark.slow
def test_a_simbench_net_as_loaded():
    net = feeders.simbench_net("1-LV-rural1--0-sw")
    pr.runopp(net)
    ours = net.res_bus.vm_pu
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(ours, net.res_bus.vm_pu, atol=1e-7)


def test_empty_cells_that_do_not_matter():
    net = curtailed()
    expected = pr.runopp(net).cost
    net.sgen[["p_mw", "q_mvar"]] = np.nan
    net.poly_cost["cp2_eur_per_mw2"] = None
    pp.create_load(net, 1, np.nan, in_service=False)
    pp.create_line_from_parameters(net, 0, 2, 1.0, np.nan, np.nan, np.nan, np.nan, in_service=False)
    with pytest.warns(pr.PolyrestrictWarning, match="A plain pp.runpp"):  # which cannot take these cells
        assert pr.runopp(net).cost == pytest.approx(expected)


def test_one_error_lists_every_fault():
    net = curtailed()
    plant(net, 1, np.nan, -5.0)
    pp.create_load(net, 1, 0.0, controllable=True, min_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "line", 1.0)
    pp.create_pwl_cost(net, 0, "load", [[0.0, 1.0, 1.0], [2.0, 3.0, 2.0]])
    net.sgen.loc[0, "min_p_mw"] = 7.0
    net.line.loc[1, "x_ohm_per_km"] = np.nan
    net.line.loc[0, ["max_loading_percent", "to_bus"]] = 0, 77
    net.load["q_mvar"] = ["0,3", 0.0]
    net.bus["in_service"] = [True, "maybe", True]
    net.ext_grid["in_service"] = False
    with pytest.raises(pr.InvalidNetError) as caught:
        pr.runopp(net)
    for text in (
        "sgen 0: min_p_mw is above max_p_mw",
        "line 1: x_ohm_per_km is empty",
        "line 0: max_loading_percent",
        "line 0: to_bus is 77",
        "load 0: q_mvar is '0,3'",
        "bus 1: in_service is 'maybe'",
        "et is 'line'",
        "pwl_cost 0: points",
        "no slack",
        "load 1 has no max_p_mw and sgen 1 has no max_p_mw, so the cost is unbounded",
    ):
        assert text in str(caught.value)


@pytest.mark.filterwarnings("ignore:A limit is missing")
@pytest.mark.parametrize("method", ["moving_box", "paper"])
def test_unbounded_across_a_closed_switch(method):
    net = curtailed()
    busbar = pitfalls.bus_at(net, 20.0)
    pp.create_switch(net, 0, busbar, "b")
    plant(net, busbar, np.inf, -1.0)
    with pytest.raises(pr.InvalidNetError, match=r"sgen 1.*unbounded.*max_p_mw"):
        pr.runopp(net, method=method)


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (lambda net: net.update(line=net.line.drop(columns="length_km")), "no column length_km"),
        (lambda net: net.update(load=pd.concat([net.load, net.load])), "load 0: this index"),
        (lambda net: net.update(line=net.line.assign(r_ohm_per_km=0.0, x_ohm_per_km=0.0)), "line 0.*both 0"),
        (lambda net: net.update(sgen=net.sgen.assign(cos_phi_fixed=1.2)), "sgen 0: cos_phi_fixed"),
        (lambda net: net.update(user_pf_options="pi"), "user_pf_options is 'pi'"),
        (lambda net: net.update(sn_mva=0), "sn_mva"),
        (lambda net: net.update(bus=None), "net.bus is not a table"),
        (lambda net: net.update(line=net.line.assign(length_km=[1e-10, 6.0])), "line 0: its impedance .* so small"),
        (lambda net: net.update(bus=net.bus.rename(columns={"max_vm_pu": "Max_Vm_Pu"})), "Name it max_vm_pu"),
        (lambda net: net.update(sgen=net.sgen.rename(columns=str.title)), "Name it controllable"),
        (lambda net: net.poly_cost.rename(columns=str.upper, inplace=True), "Name it cp1_eur_per_mw"),
        (lambda net: net.update(sgen=net.sgen.assign(max_p_mw=-np.inf)), "sgen 0: max_p_mw is -inf"),
        (lambda net: net.update(load=net.load.assign(p_mw=pd.Timestamp("2025-01-05"))), "load 0: p_mw is 2025"),
    ],
)
def test_broken_tables(spoil, text):
    net = curtailed()
    spoil(net)
    with pytest.raises(pr.InvalidNetError, match=text):
        pr.runopp(net)


def test_the_tap_dependent_impedance_of_pandapower_2():
    net = pitfalls.lv_dyn5_curtailment()
    net.ext_grid["vm_pu"], net.trafo["tap_pos"] = 1.0, -1.0
    net.trafo = net.trafo.drop(columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore")
    plain = copy.deepcopy(net)
    net.trafo["tap_dependent_impedance"] = True
    for column, values in (("vk_percent", [7.0, 6.0, 5.0]), ("vkr_percent", [2.0, 1.425, 1.2])):
        net.trafo[f"{column}_characteristic"] = SplineCharacteristic(net, [-2, 0, 2], values).index
    setpoints = pr.runopp(net).setpoints
    assert confirmed(net, setpoints).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)
    assert confirmed(plain, setpoints).res_bus.vm_pu.max() < 1.05 - 1e-4


def test_a_tcsc_is_named_though_the_net_hangs_on_it():
    net = curtailed()
    net.line.loc[1, "from_bus"] = behind = pitfalls.bus_at(net, 20.0)
    pp.create_tcsc(net, 1, behind, 1.0, -10.0, 0.1, 140.0, controllable=False)
    with pytest.raises(pr.UnsupportedNetError, match="tcsc 0"):
        pr.runopp(net)


def test_the_working_copy_shares_no_cells_with_a_tidy_net():
    net = curtailed()
    work = working_copy(net, [])
    net.bus.loc[2, "max_vm_pu"], net.load.loc[0, "p_mw"] = 2.0, 9.0
    assert (work.bus.max_vm_pu[2], work.load.p_mw[0]) == (1.05, 1.0)
