"""Operating envelopes and uncertain loads hold at every corner."""

import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support import feeders
from ..support.judge import bisect, confirmed, replay, violations
from ..support.pitfalls import MV_CABLE, chain, curtailed, mv_feeder, plant
from ..support.random_nets import random_net


def use(envelopes, at_max):
    return envelopes.assign(p_mw=envelopes.max_p_mw.where(np.array(at_max), envelopes.min_p_mw))


def corners(envelopes):
    return [use(envelopes, at_max) for at_max in itertools.product([False, True], repeat=len(envelopes))]


@pytest.mark.parametrize(
    ("seed", "units", "rule"),
    [(k, 6 if k == 0 else 3, ("proportional", "equal", "max_total")[k % 3]) for k in range(9)],
)
def test_every_corner_is_feasible_and_one_is_near_a_limit(seed, units, rule):
    net = random_net(seed, units)
    envelopes, gaps = pr.operating_envelopes(net, rule=rule), []
    for corner in corners(envelopes):
        confirmed(net, corner, in_place=True)
        gaps += [(net.bus.max_vm_pu - net.res_bus.vm_pu).min() * 20, (net.res_bus.vm_pu - net.bus.min_vm_pu).min() * 20]
        gaps += [(1 - net[f"res_{t}"].loading_percent / net[t].max_loading_percent).min() for t in ("line", "trafo")]
    assert min(gaps) < 0.02


def test_all_at_maximum_is_feasible_but_a_mixed_corner_is_not():
    net, buses = mv_feeder([8.0, 8.0])
    plant(net, buses[1], 6.0)
    pp.create_load(net, buses[1], 0.0, controllable=True, min_p_mw=0.0, max_p_mw=6.0, min_q_mvar=0.0, max_q_mvar=0.0)
    envelopes = pr.operating_envelopes(net)
    full = envelopes.assign(max_p_mw=6.0)
    assert not violations(replay(net, use(full, [True, True]))) and violations(replay(net, use(full, [True, False])))
    assert envelopes.max_limit.tolist() == ["bus 2 min_vm_pu", "bus 2 max_vm_pu"]
    assert envelopes.min_limit.tolist() == ["load 0 min_p_mw", "sgen 0 min_p_mw"]
    for alone in ([True, False], [False, True]):
        true = bisect(
            lambda p_mw, k=alone: not violations(replay(net, use(full.assign(max_p_mw=p_mw), k), True)), 0, 6, 14
        )
        assert 0.99 * true <= envelopes.max_p_mw[alone].item() <= true + 1e-3


def test_the_rules():
    net = curtailed()
    plant(net, 1, 12.0)
    plant(net, chain(net, 0, [1.0], MV_CABLE)[0], 7.0)
    by_rule = {
        rule: pr.operating_envelopes(net, rule=rule).max_p_mw.to_numpy()
        for rule in ("proportional", "equal", "max_total")
    }
    assert by_rule["proportional"][1] == pytest.approx(2 * by_rule["proportional"][0])
    assert by_rule["equal"][1] == pytest.approx(by_rule["equal"][0])
    assert all(found[2] == 7.0 for found in by_rule.values())  # on a feeder of its own
    plain = net.poly_cost.iloc[[0, 0, 0]].assign(element=[0, 1, 2])
    net.poly_cost = plain.reset_index(drop=True)
    assert by_rule["max_total"].sum() == pytest.approx(-pr.runopp(net).cost, rel=0.01)


def test_a_unit_that_must_run_and_a_fixed_power_factor():
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 4.5, 1.0)
    plant(net, buses[1], 20.0, 1.0, max_q_mvar=20.0, cos_phi_fixed=0.8)
    least = pr.runopp(net).cost
    low, high, q_mvar = pr.operating_envelopes(net).iloc[0, :3]
    assert least <= low < least + 0.1 and high > 5 and np.isnan(q_mvar)
    for p_mw in (low, high):
        confirmed(net, pd.DataFrame({"p_mw": p_mw, "q_mvar": 0.75 * p_mw}, pd.MultiIndex.from_tuples([("sgen", 0)])))


def test_a_unit_with_no_range():
    net = curtailed()
    expected = pr.operating_envelopes(net).max_p_mw.item()
    net.sgen["max_p_mw"] = np.nan
    assert pr.operating_envelopes(net, rule="equal").max_p_mw.item() == pytest.approx(expected, rel=2e-3)
    with pytest.raises(pr.InvalidNetError, match="sgen 0: it has no max_p_mw"):
        pr.operating_envelopes(net)


@pytest.mark.parametrize("kind", ["curtailment", "charging"])
@pytest.mark.parametrize("name", ["case33bw", "cigre_lv", "simbench_lv_rural3"])
@pytest.mark.slow
def test_near_the_limit_on_standard_feeders(name, kind):
    net = feeders.envelope_study(feeders.FEEDERS[name], kind)
    envelopes = pr.operating_envelopes(net)
    share = min(p_mw / net[et].max_p_mw[element] for (et, element), p_mw in envelopes.max_p_mw.items())
    assert share >= 0.985 * feeders.REFERENCE["envelope_share"][f"{name}/{kind}"]
    confirmed(net, use(envelopes, [True] * len(envelopes)))


@pytest.mark.slow
def test_on_oberrhein_the_worst_corner_leaves_the_other_feeders_idle():
    """Their export lowers the busbar's voltage, by reactive losses. So full use is no guide to a safe envelope."""
    net = feeders.envelope_study(feeders.FEEDERS["mv_oberrhein"], "curtailment")
    envelopes = pr.operating_envelopes(net)
    full_use = 0.10936 * net.sgen.max_p_mw.max()  # the most that all units can feed in at once
    worst_corner = feeders.REFERENCE["envelope_share"]["mv_oberrhein/curtailment"] * net.sgen.max_p_mw.max()
    assert envelopes.max_p_mw.min() > 0.985 * worst_corner
    at_90, at_max = envelopes.assign(max_p_mw=0.9 * full_use), np.ones(len(envelopes), bool)
    highest = replay(net, use(at_90, at_max), True).res_bus.vm_pu[147]
    for k in range(len(at_max)):
        at_max[k] = False
        vm_pu = replay(net, use(at_90, at_max), True).res_bus.vm_pu[147]
        at_max[k], highest = vm_pu <= highest, max(vm_pu, highest)
    assert highest > 1.05
    confirmed(net, use(envelopes, at_max))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_corner_of_the_uncertainty(seed):
    net = random_net(seed, units=2, buses=5)
    zip_load = net.load.filter(like="const_").sum(axis=1)[:5].idxmax()
    loads = [zip_load, (zip_load + 1) % 5]
    p_mw, q_mvar = (net.load.loc[loads, column].to_numpy() for column in ("p_mw", "q_mvar"))
    table = pd.DataFrame(
        {"share": [0.4, np.nan], "max_p_mw": [np.nan, 0.9 * 1.5 * p_mw[1]]},
        pd.MultiIndex.from_product([["load"], loads]),
    )
    points = [pr.runopp(net, uncertainty=table).setpoints, *corners(pr.operating_envelopes(net, uncertainty=table))]
    for first_p, first_q, second_p in itertools.product((0.6, 1.4), (0.6, 1.4), (1.0, 1.5)):
        net.load.loc[loads, "p_mw"], net.load.loc[loads, "q_mvar"] = p_mw * [first_p, second_p], q_mvar * [first_q, 1]
        for point in points:
            confirmed(net, point, in_place=True)


def test_a_share_costs_what_the_worst_case_costs():
    net, worst = curtailed(), curtailed()
    worst.load["scaling"] = 0.8
    robust, true = pr.runopp(net, uncertainty=0.2).cost, pr.runopp(worst).cost
    assert robust == pytest.approx(true, rel=1e-3)
    assert robust >= true - 1e-6
    assert pr.operating_envelopes(net, uncertainty=0.2).max_p_mw.item() == pytest.approx(-true, rel=2e-3)


@pytest.mark.parametrize(
    ("row", "cells", "text"),
    [
        (("sgen", 0), {"share": 0.1}, "controllable"),
        (("load", 9), {"share": 0.1}, "load 9"),
        (("load", 0), {"max_p_mw": 0.5}, "load 0"),
    ],
)
def test_bad_uncertainty_tables(row, cells, text):
    with pytest.raises(pr.OptionError, match=text):
        pr.runopp(curtailed(), uncertainty=pd.DataFrame(cells, pd.MultiIndex.from_tuples([row])))


def test_a_tight_import_does_not_hold_back_the_export():
    net = pn.case33bw()
    net.ext_grid["min_p_mw"] = -9.0
    limits = {"min_p_mw": -2.0, "max_p_mw": 2.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_storage(net, 17, 0.0, 1.0, controllable=True, **limits)
    envelopes = pr.operating_envelopes(net)
    true = bisect(
        lambda p_mw: not violations(replay(net, use(envelopes.assign(max_p_mw=p_mw), [True]), True)), 0, 1, 14
    )
    assert envelopes.min_p_mw.item() == -2.0 and 0.99 * true < envelopes.max_p_mw.item() < true + 1e-4
    confirmed(net, use(envelopes, [False]))


def test_what_envelopes_hold_fixed_is_said():
    net, buses = mv_feeder([8.0, 8.0])
    pp.create_load(net, buses[1], 3.0, 3.0)
    plant(net, buses[1], 0.1, max_q_mvar=3.0)
    with pytest.raises(pr.InfeasibleError, match="hold each Q") as caught:
        pr.operating_envelopes(net)
    assert not caught.value.proved
    pr.runopp(net).apply(net)
    pp.create_gen(net, buses[0], 0.0, vm_pu=0.99, min_p_mw=0.0, max_p_mw=1.0)
    envelopes = pr.operating_envelopes(net)
    assert envelopes.q_mvar.isna().tolist() == envelopes.vm_pu.notna().tolist() == [False, True]
    assert envelopes.vm_pu["gen", 0] == pytest.approx(0.99)
    for corner in corners(envelopes):
        confirmed(net, corner)


@pytest.mark.parametrize("study", [pr.operating_envelopes, pr.hosting_capacity])
def test_a_controllable_slack_is_held_where_it_is(study):
    net = curtailed()
    net.ext_grid["controllable"], net.bus.loc[0, "max_vm_pu"] = True, 1.0
    with pytest.raises(pr.InfeasibleError, match=r"bus 0 is at 1\.01"):
        study(net)


@pytest.mark.parametrize("every", [3, 5])
def test_a_plant_at_the_busbar_is_named_after_the_line_that_it_loads(every):
    """Its reactive losses lower the voltage, and so raise the current of a line that the others have nearly filled."""
    net = feeders.envelope_study(feeders.FEEDERS["cigre_mv"], "curtailment", every)
    envelopes = pr.operating_envelopes(net)
    assert envelopes.max_limit.iloc[0].startswith("line ")
    assert confirmed(net, use(envelopes, [True] * len(envelopes))).res_line.loading_percent.max() > 99


def test_a_capability_curve_ends_a_range():
    """The plant keeps 0.5 Mvar, which its curve allows up to 1.5 MW."""
    net = curtailed()
    net.sgen[["max_p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"]] = 3.0, -0.5, -1.0, 1.0
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 3.0], "q_min_mvar": [-1.0, 0.0], "q_max_mvar": [1.0, 0.0]}
    )
    net.sgen["id_q_capability_characteristic"] = pd.Series([0], dtype="Int64")
    net.sgen["curve_style"] = "straightLineYValues"
    curves = pytest.importorskip("pandapower.control.util.auxiliary")
    if not hasattr(curves, "create_q_capability_characteristics_object"):
        pytest.skip("this pandapower has no capability curves")
    curves.create_q_capability_characteristics_object(net)
    envelopes = pr.operating_envelopes(net)
    assert 0.998 * 1.5 < envelopes.max_p_mw.item() <= 1.5
    assert envelopes.max_limit.item() == "sgen 0 reactive_capability_curve"
