"""Gens and DC lines where `pp.runpp` has a rule of its own."""

import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support.judge import run_pf
from ..support.pitfalls import mv_feeder, plant


@pytest.mark.parametrize("bus", [0, 1])
def test_a_region_gives_a_gen_the_q_of_a_bus_whose_voltage_is_held(bus):
    net, buses = mv_feeder([3.0, 3.0])
    plant(net, buses[1], 1.0, min_q_mvar=-2.0, max_q_mvar=2.0)
    pp.create_gen(net, bus, 0.1, controllable=True, min_p_mw=0.0, max_p_mw=0.2, min_q_mvar=-0.5, max_q_mvar=0.5)
    if bus:
        pp.create_gen(net, bus, 0.1, controllable=False, min_q_mvar=-0.2, max_q_mvar=0.9)
    region = pr.restriction(net)
    for sign in (1.0, -1.0):
        corner = region.maximize(pd.DataFrame({"q_mvar": [sign]}, pd.MultiIndex.from_tuples([("sgen", 0)])))
        net.sgen[["p_mw", "q_mvar"]] = corner.loc["sgen", ["p_mw", "q_mvar"]].to_numpy()
        net.gen.loc[0, "p_mw"] = corner.p_mw["gen", 0]
        q_mvar = run_pf(net).res_gen.q_mvar[0]
        assert region.contains(corner) and abs(q_mvar) <= 0.5 + 1e-6
        assert corner.q_mvar["gen", 0] == pytest.approx(q_mvar, abs=1e-6)


def idle_dcline(max_p_mw):
    net, buses = mv_feeder([3.0, 3.0])
    limits = {f"{side}_q_{end}_mvar": q for side, q in (("min", -9.0), ("max", 9.0)) for end in ("from", "to")}
    pp.create_dcline(net, *buses, 0.0, 2.0, 0.05, 1.0, 1.0, max_p_mw=max_p_mw, **limits)
    return net


def test_a_dcline_that_may_carry_nothing_keeps_its_losses_at_the_from_end():
    net = idle_dcline(0.0)
    pr.runopp(net)
    assert net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx([0.05, 0.0], abs=1e-8)
    assert pr.validate(net).max_difference_pu < 1e-8


def test_an_idle_dcline_is_validated_as_it_stands():
    assert pr.validate(idle_dcline(3.0)).max_difference_pu < 1e-8


def test_a_least_power_holds_on_a_dcline_that_runs_backwards():
    net = idle_dcline(3.0)
    net.dcline[["p_mw", "min_p_mw"]] = -1.0, 0.4
    pr.runopp(net)  # for the least losses, it would send nothing
    assert net.res_dcline.p_to_mw[0] == pytest.approx(0.4, abs=1e-5)


def test_hosting_capacity_beside_an_idle_dcline():
    net = idle_dcline(3.0)
    pp.create_sgen(net, 2, pr.hosting_capacity(net, [2]).p_mw[2])
    assert run_pf(net).res_line.loading_percent.max() == pytest.approx(100.0, abs=0.05)


def test_hosting_capacity_where_the_power_flow_clips_a_unit():
    net, buses = mv_feeder([3.0, 3.0])
    plant(net, buses[1], 1.0, p_mw=2.0)
    pp.set_user_pf_options(net, enforce_p_lims=True)
    pp.create_sgen(net, 2, pr.hosting_capacity(net, [2]).p_mw[2])
    assert run_pf(net).res_line.loading_percent.max() == pytest.approx(100.0, abs=0.05)
