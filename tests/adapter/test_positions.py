"""Taps and shunts are read as pp.runpp applies them, at every position, or refused by name."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._adapter.read.positions import read_positions
from pp_polyrestrict._adapter.write.voltages import bus_voltages
from pp_polyrestrict._equations.choice import formulate

from ..support.judge import run_pf, violations
from ..support.tapped import COLUMN, add_street, set_cells, sunny_village, tap_changer, village


def three_windings(side, at_star_point=False):
    net = village(tap_changer(1, 2.5) | {"controllable": False})
    hv, other = pp.create_buses(net, 2, [110.0, 10.0])
    net.ext_grid["bus"] = hv
    pp.create_transformer3w(net, hv, 0, other, "63/25/38 MVA 110/20/10 kV", index=5)
    pp.create_load(net, other, 9.0, 2.0)
    net.trafo3w = net.trafo3w.assign(**tap_changer(1, 1.5, side, 1), tap_at_star_point=at_star_point)
    return net


def with_tap_table(net, et="trafo"):
    steps, sides = np.arange(-4, 5), [""] if et == "trafo" else ["_hv", "_mv", "_lv"]
    vk = {f"{name}{side}_percent": size + 0.1 * steps for name, size in (("vk", 6), ("vkr", 1)) for side in sides}
    ratios = {"voltage_ratio": 1 + 0.01 * steps + 0.001 * steps**2, "angle_deg": 0.5 * steps}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 4, "step": steps, **ratios, **vk})
    net[et] = net[et].assign(tap_dependency_table=True, id_characteristic_table=4, tap_changer_type="Tabular")
    return net


def with_shunts(table):
    net = village(tap_changer(1, 2.5) | {"controllable": False})
    pp.create_shunt(net, 9, -0.01, 0.001, vn_kv=0.42, step=1, max_step=2, index=8, controllable=True)
    pp.create_shunt(net, 9, 0.004, controllable=False)
    if table:
        rows = {"id_characteristic": 0, "step": [0, 1, 2], "q_mvar": [0.0, -0.003, -0.02], "p_mw": [0.0, 1e-4, 3e-4]}
        net["shunt_characteristic_table"] = pd.DataFrame(rows)
        net.shunt.loc[8, ["step_dependency_table", "id_characteristic_table"]] = True, 0
    return net


def phase_shifter():
    net = village(tap_changer(2, np.nan, degree=0.5, kind="Ideal"))
    bus = add_street(net, 0, "NA2XS2Y 1x240 RM/25 12/20 kV", 1.0, 1, 0.1)[0]
    pp.create_transformer(net, bus, 9, "0.4 MVA 20/0.4 kV")
    return net


def with_options(net, **options):
    pp.set_user_pf_options(net, **options)
    return net


NETS = {
    "lv side": lambda: village(tap_changer(1, 2.0, "lv", 1) | {"tap_neutral": -1}),
    "symmetrical": lambda: village(tap_changer(1, 2.0, degree=60.0, kind="Symmetrical")),
    "pi model": lambda: with_options(village(tap_changer(1, 2.0, "lv")), trafo_model="pi"),
    "phase shifter in a loop": phase_shifter,
    "parallel": lambda: village(tap_changer(1, 2.0), trafos=2),
    "tap table": lambda: with_tap_table(village(tap_changer(2, np.nan, "lv"))),
    "parallel with one table": lambda: with_tap_table(village(tap_changer(1, np.nan), trafos=2)),
    "trafo3w mv": lambda: three_windings("mv"),
    "trafo3w star point": lambda: three_windings("hv", at_star_point=True),
    "trafo3w table": lambda: with_tap_table(three_windings("hv"), "trafo3w"),
    "shunt": lambda: with_shunts(table=False),
    "shunt table": lambda: with_shunts(table=True),
}


@pytest.mark.parametrize("name", NETS)
def test_every_position_has_the_voltages_of_runpp(name):
    net = NETS[name]()
    reading, there = read_net(net, Purpose()), copy.deepcopy(net)
    positions = read_positions(reading.source)
    assert positions.combinations >= 3
    for k in positions.every():
        for (et, label), position in positions.series(k).items():
            there[et].at[label, COLUMN[et]] = position
        theirs = run_pf(there).res_bus
        ours = bus_voltages(reading, formulate(positions.problem_at(reading, k)).power_flow(reading.present).V)
        assert np.abs(ours - (theirs.vm_pu * np.exp(1j * np.deg2rad(theirs.va_degree))).to_numpy()).max() < 1e-8
    pr.runopp(net).apply(there)
    assert np.allclose(run_pf(there).res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize(
    ("second", "factor"),
    [({}, 1), ({"tap_pos": -1}, 1), ({"tap_side": "lv"}, -1), (tap_changer(8, 0.75), 2), ({"tap_max": 2}, 1)],
)
def test_parallel_transformers_move_together(second, factor):
    net = sunny_village(trafos=2)
    set_cells(net, "trafo", 4, second)
    result = pr.runopp(net)
    assert result.positions["trafo", 4] == factor * result.positions["trafo", 3]
    assert result.positions["trafo", 3] >= 2
    result.apply(net)
    assert not violations(run_pf(net))


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        ({"tap_changer_type": None}, "tap_changer_type"),
        ({"tap_changer_type": "Tabular"}, "tap_changer_type"),
        ({"tap_side": None}, "tap_side"),
        ({"tap_neutral": np.nan}, "tap_neutral"),
        ({"tap_step_percent": 0.0}, "changes nothing"),
        ({"tap_step_percent": np.nan}, "changes nothing"),
        ({"tap_step_percent": 25.0}, "zero|convert"),
        ({"tap_max": np.nan}, "whole number in tap_max"),
        ({"tap_pos": 0.5}, "whole number in tap_pos"),
        ({"tap_pos": 5}, "from -4 to 4"),
        ({"tap_max": 1e9}, "positions"),
    ],
)
def test_a_tap_that_cannot_be_chosen_is_an_error(cells, text):
    net = sunny_village()
    set_cells(net, "trafo", 3, cells)
    with pytest.raises(pr.InvalidNetError, match=f"trafo 3: .*({text})"):
        pr.runopp(net)


def test_a_parallel_transformer_that_is_fixed_is_an_error():
    net = sunny_village(trafos=2)
    net.trafo.at[4, "controllable"] = False
    with pytest.raises(pr.InvalidNetError, match=r"trafo 3: .*trafo 4 in parallel"):
        pr.runopp(net)


def test_tables_that_pandapower_would_misread_are_refused():
    net = with_tap_table(village(tap_changer(5, np.nan)))
    with pytest.raises(pr.InvalidNetError, match="no row for its tap_pos -5, 5"):
        pr.runopp(net)
    net = village(tap_changer(2, np.nan), trafos=2)
    net.trafo.at[4, "lv_bus"] = pp.create_bus(net, 0.4)
    with pytest.raises(pr.UnsupportedNetError, match=r"trafo 3: .*id_characteristic_table of trafo 4"):
        pr.runopp(with_tap_table(net))


def test_what_is_not_supplied_stays_and_what_is_out_of_service_is_left_out():
    net = sunny_village(trafos=2)
    net.trafo.at[4, "in_service"] = False
    dead = pp.create_buses(net, 2, [20.0, 0.4])
    set_cells(net, "trafo", pp.create_transformer(net, *dead, "0.4 MVA 20/0.4 kV"), tap_changer(2, 2.5, position=1))
    pp.create_shunt(net, dead[1], 0.1, step=2, max_step=3, controllable=True)
    positions = pr.runopp(net).positions
    assert positions.index.tolist() == [("trafo", 3), ("trafo", 5), ("shunt", 0)]
    assert positions.tolist()[1:] == [1, 2]


@pytest.mark.parametrize("dtype", [float, np.int32, "Int64", object])
def test_apply_keeps_the_type_of_the_column(dtype):
    net = sunny_village()
    net.trafo["tap_pos"] = net.trafo.tap_pos.astype(dtype)
    result = pr.runopp(net)
    result.apply(net)
    assert net.trafo.tap_pos.dtype == dtype
    assert net.trafo.tap_pos.item() == result.positions.item() != 0


def test_apply_leaves_a_net_without_the_transformer_as_it_was():
    result, other = pr.runopp(sunny_village()), sunny_village()
    other.trafo.index = [0]
    with pytest.raises(pr.OptionError, match="no trafo 3"):
        result.apply(other)
    assert other.sgen.p_mw.item() == 0
