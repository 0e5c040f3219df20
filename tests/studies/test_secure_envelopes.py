"""Envelopes that hold in many cases and outages, against pp.runpp at their corners."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.secure.ranges import RangeExam

from ..support import unbalanced
from ..support.judge import run_pf, violations
from ..support.outages import random_cases, ring, variant, variants
from ..support.pitfalls import NO_Q, mv_feeder, plant
from ..support.random_nets import RANDOM_NETS
from .test_secure_opf import LINES, Copying, load_cases, quietly


def breaks(net, table, p_mw):
    """The limits of the net that these powers of the units break."""
    for (et, element), power, q_mvar in zip(table.index, p_mw, table.q_mvar, strict=True):
        net[et].loc[element, ["p_mw", "scaling", "controllable"]] = power, 1.0, False
        if et != "gen":
            net[et].loc[element, "q_mvar"] = q_mvar
    run_pf(net)
    net.gen = net.gen[net.res_bus.vm_pu[net.gen.bus].notna().to_numpy()]
    return violations(net)


def corners(table):
    return itertools.product(*zip(table.min_p_mw, table.max_p_mw, strict=True))


def with_battery():
    net = ring()
    net.sgen = net.sgen.iloc[:0]
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_storage(net, 3, 0.0, 10.0, controllable=True, min_p_mw=-20.0, max_p_mw=20.0, **NO_Q)
    return net


@pytest.mark.slow
def test_each_end_is_named_after_its_case_and_outage():
    net, cases = with_battery(), load_cases(usual=1.0, peak=2.0, night=0.1)
    table = pr.operating_envelopes(net, cases=cases, outages=LINES)
    row = table.iloc[0]
    assert (row.case, row.outage, row.min_case, row.min_outage) == ("peak", "line 3", "night", "line 3")
    for one, corner in itertools.product(variants(net, cases, LINES, as_it_stands=False).values(), corners(table)):
        assert not breaks(one, table, corner)
    assert breaks(variant(net, cases, row.case, row.outage), table, [1.01 * row.max_p_mw])
    assert breaks(variant(net, cases, row.min_case, row.min_outage), table, [1.01 * row.min_p_mw])


def test_only_the_cases_count_and_no_column_comes_without_its_option():
    net = ring()
    net.load["p_mw"] = 50.0
    table = pr.operating_envelopes(net, cases=load_cases(only=1.0))
    plain = pr.operating_envelopes(ring())
    assert table.max_p_mw.item() == pytest.approx(plain.max_p_mw.item())
    assert list(table) == [*plain, "min_case", "case"]
    assert (table.min_case.item(), table.case.item()) == (None, "only")


def test_a_units_own_limit_is_named_after_the_case_that_moves_it():
    cases = {("sgen", "max_p_mw"): pd.DataFrame({0: [3.0, 1.0, 2.0]}, ["a", "b", "c"])}
    row = pr.operating_envelopes(ring(), cases=cases).iloc[0]
    assert (row.max_p_mw, row.max_limit, row.case) == (1.0, "sgen 0 max_p_mw", "b")


def test_a_share_is_of_the_range_in_the_tightest_case_even_if_that_does_not_bind():
    net = ring()
    plant(net, 3, 20.0)
    cases = {("sgen", "max_p_mw"): pd.DataFrame({0: [20.0, 20.0], 1: [20.0, 10.0]})}
    wide, narrow = pr.operating_envelopes(net, cases=cases).max_p_mw
    assert narrow < 10.0 and wide == pytest.approx(2 * narrow)
    wide, narrow = pr.runopp(net, cases=cases, fairness="proportional").setpoints.p_mw
    assert wide == pytest.approx(2 * narrow, rel=1e-3)


def test_a_unit_that_an_outage_cuts_off_keeps_its_range():
    net, buses = mv_feeder([1.0, 1.0])
    plant(net, buses[1], 1.0, min_p_mw=0.2)
    row = quietly(pr.operating_envelopes, net, outages="all").iloc[0]
    assert (row.min_p_mw, row.max_p_mw, row.outage) == (0.2, 1.0, None)


def test_a_case_with_no_origin_is_named():
    with pytest.raises(pr.InfeasibleError, match="in case peak") as raised:
        pr.operating_envelopes(ring(), cases={("ext_grid", "vm_pu"): pd.DataFrame({0: {"usual": 1.0, "peak": 1.2}})})
    assert set(raised.value.violations.case) == {"peak"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", RANDOM_NETS)
def test_random_nets_hold_at_random_corners_of_every_situation(kind, seed):
    net = RANDOM_NETS[kind](seed)
    net.bus["min_vm_nminus1_pu"] = net.bus.min_vm_pu - 0.05
    net.bus["max_vm_nminus1_pu"] = net.bus.max_vm_pu + 0.02
    net.line["max_loading_percent_nminus1"] = net.line.max_loading_percent + 60.0
    cases = random_cases(net, count=2 if seed == 1 else 6, seed=seed)
    outages = {"line": {"index": [int(net.line.index[-2])]}}
    table = quietly(pr.operating_envelopes, net, cases=cases, outages=outages)
    assert table.case.notna().any() or table.min_case.notna().any()
    draws = table.index.get_level_values(0).isin(["load", "storage"])
    rng = np.random.default_rng(seed)
    for key, one in variants(net, cases, outages, as_it_stands=False).items():
        for is_high in (draws, ~draws, rng.random(len(table)) < 0.5):
            assert not breaks(one, table, np.where(is_high, table.max_p_mw, table.min_p_mw)), key


@pytest.mark.slow
def test_three_phases_hold_in_every_situation():
    net = unbalanced.street()
    unbalanced.add_line(net, 1, 3, 0.2)
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "a", 0.2)
    cases = {("asymmetric_load", "p_b_mw"): pd.DataFrame({0: [0.0, 0.002, 0.004, 0.012, 0.006, 0.008]})}
    outages = {"line": {"index": [2]}}
    row = pr.operating_envelopes(net, three_phase=True, cases=cases, outages=outages).iloc[0]

    def excess(case, outage, p_mw):
        one = variant(net, cases, case, outage)
        one.asymmetric_sgen["p_a_mw"] = p_mw
        return unbalanced.excess(unbalanced.replayed(one))

    assert max(excess(case, "line 2", row.max_p_a_mw) for case in range(6)) < 1e-6
    assert excess(row.case, row.outage, 1.03 * row.max_p_a_mw) > 0


def tie_line():
    """The tie carries most where one plant is at full power and the other idle, which is neither extreme."""
    net = ring()
    net.sgen["max_p_mw"] = 6.0
    plant(net, 2, 6.0)
    net.line.loc[2, "max_loading_percent"] = 20.0
    pp.create_load(net, 3, 0.5, controllable=False)
    return net


@pytest.mark.parametrize("uncertainty", [None, pytest.param(0.1, marks=pytest.mark.slow)])
def test_few_proofs_cover_many_cases_and_miss_none(monkeypatch, uncertainty):
    net = tie_line()
    loads = pd.DataFrame(np.random.default_rng(0).uniform(0.4, 0.8, (400, 2)))
    loads.loc[123] = 1.2, 0.3
    loads.loc[321] = 0.3, 1.2
    cases = {("load", "p_mw"): loads}
    proofs = []
    prove = RangeExam._prove
    monkeypatch.setattr(RangeExam, "_prove", lambda *given, **named: proofs.append(1) or prove(*given, **named))
    table = pr.operating_envelopes(net, cases=cases, uncertainty=uncertainty, executor=Copying())
    assert len(proofs) < 150 and set(table.case) == {123, 321}
    share = uncertainty or 0.0
    for case, corner in itertools.product((123, 321), corners(table)):
        one = variant(net, cases, case)
        one.load["scaling"] = np.where(loads.loc[case] > 1, 1 + share, 1 - share)
        assert not breaks(one, table, corner)


@pytest.mark.slow
def test_cases_with_their_own_slack_voltage_are_told_apart():
    vm_pu = pd.DataFrame({0: np.tile([1.0, 1.01, 1.04, 1.02], 5)})
    row = pr.operating_envelopes(ring(), cases={("ext_grid", "vm_pu"): vm_pu}).iloc[0]
    highest = ring()
    highest.ext_grid["vm_pu"] = 1.04
    assert row.max_p_mw == pytest.approx(pr.operating_envelopes(highest).max_p_mw.item(), rel=2e-3)
    assert row.case % 4 == 2


def test_what_is_returned_after_the_time_limit_holds_everywhere():
    net = with_battery()
    with pytest.warns(pr.PolyrestrictWarning, match="time was up"):
        table = pr.operating_envelopes(net, outages=LINES, time_limit_s=0.0)
    assert (table.max_limit.item(), table.outage.item()) == ("time limit", None)
    for corner in corners(table):
        assert not breaks(variant(copy.deepcopy(net), outage="line 3"), table, corner)


@pytest.mark.parametrize("idle_cases", [1, 6])
def test_a_case_that_breaks_both_ends_does_not_stand_in_for_another(idle_cases):
    """Three feeders import and three export. Each case is the worst for one of each."""
    net = pp.create_empty_network()
    slack, *buses = pp.create_buses(net, 7, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, slack)
    pp.create_lines_from_parameters(net, [slack] * 6, buses, 10.0, 0.4, 0.3, 0.0, 10.0)
    fixed = pp.create_loads(net, buses, 0.0, controllable=False)
    ranges = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 10.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_loads(net, buses[:3], 0.0, **ranges)
    pp.create_sgens(net, buses[3:], 0.0, **ranges)
    demand = np.vstack([[0, 0, 0], [3, 0, 0], [2.5, 2, 0], [2.2, 1.5, 1], np.zeros((idle_cases, 3))])
    cases = pd.DataFrame(np.hstack([demand, -demand]), columns=fixed)

    table = pr.operating_envelopes(net, cases={("load", "p_mw"): cases})
    for (et, element), p_mw in table.max_p_mw.items():
        net[et].loc[element, "p_mw"] = p_mw
    for case in (1, 2, 3):
        net.load.loc[fixed, "p_mw"] = cases.loc[case]
        pp.runpp(net, numba=False)
        assert (net.res_bus.vm_pu - 1).abs().max() == pytest.approx(0.04995, abs=5e-5)
