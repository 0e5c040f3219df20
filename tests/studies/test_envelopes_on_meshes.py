"""Envelopes on loops, with held voltages, on three phases, and from one time step to the next."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr

from ..support import unbalanced
from ..support.judge import bisect, confirmed, replay, violations
from ..support.pitfalls import MV_CABLE, chain, curtailed, mv_feeder, plant
from ..support.random_nets import random_meshed_net
from .test_envelopes import corners, use

RULES = ("proportional", "equal", "max_total")


def ring():
    net, buses = mv_feeder([6.0, 6.0, 6.0])
    tie = pp.create_line(net, buses[2], 0, 9.0, MV_CABLE, max_loading_percent=100.0)
    pp.create_load(net, buses[0], 1.0, 0.3)
    plant(net, buses[1], 40.0)
    return net, tie


@pytest.mark.parametrize("seed", range(6))
def test_every_corner_of_a_random_mesh(seed):
    net = random_meshed_net(seed, units=2)
    envelopes = pr.operating_envelopes(net, rule=RULES[seed % 3])
    assert (envelopes.max_p_mw > envelopes.min_p_mw).any()
    for corner in corners(envelopes):
        confirmed(net, corner, in_place=True)


@pytest.mark.parametrize("most_mvar", [0.5, 30.0])
def test_a_gen_holds_its_voltage_within_its_q_limits(most_mvar):
    net = ring()[0]
    pp.create_gen(net, 3, 0.5, vm_pu=1.01, controllable=False, min_q_mvar=-most_mvar, max_q_mvar=30.0)
    envelopes = pr.operating_envelopes(net)
    true = bisect(lambda p: not violations(replay(net, use(envelopes.assign(max_p_mw=p), [True]), True)), 0, 40, 15)
    assert 0.99 * true < envelopes.max_p_mw.item() < true + 2e-3
    assert (envelopes.max_limit.item() == "gen 0 min_q_mvar") == (most_mvar < 1)


def test_uncertainty_on_a_ring_costs_what_its_worst_case_costs():
    net = ring()[0]
    table = pd.DataFrame({"min_p_mw": [0.2]}, pd.MultiIndex.from_tuples([("load", 0)]))
    envelopes = pr.operating_envelopes(net, uncertainty=table)
    net.load["p_mw"] = 0.2
    true = bisect(lambda p: not violations(replay(net, use(envelopes.assign(max_p_mw=p), [True]), True)), 0, 40, 15)
    assert 0.99 * true < envelopes.max_p_mw.item() < true + 2e-3


def test_a_dcline_is_one_row():
    net = ring()[0]
    far = chain(net, 0, [5.0], MV_CABLE)[0]
    pp.create_dcline(net, 3, far, 0.1, 2.0, 0.01, 1.01, 1.01, max_p_mw=3.0)
    envelopes = pr.operating_envelopes(net)
    line = envelopes.loc[("dcline", 0)]
    assert len(envelopes) == 2 and line.max_p_mw > 1 and np.isnan(line.q_mvar)
    assert (line.vm_from_pu, line.vm_to_pu) == pytest.approx((1.01, 1.01))
    for corner in corners(envelopes):
        net.dcline["p_mw"] = corner.p_mw["dcline", 0]
        confirmed(net, corner.drop("dcline", level="et"))


def test_an_unrated_tie_is_overloaded_at_neither_extreme():
    """With both plants on or both off it carries nothing."""
    net, left = mv_feeder([4.0])
    right = chain(net, 0, [4.0], MV_CABLE)
    tie = pp.create_line(net, left[0], right[0], 1.0, MV_CABLE)
    net.line.loc[tie, "max_i_ka"] = 0.02
    for bus in (*left, *right):
        plant(net, bus, 3.0)
    with pytest.warns(pr.PolyrestrictWarning, match=f"loads line {tie} ") as caught:
        envelopes = pr.operating_envelopes(net)
    loading = [replay(net, corner).res_line.loading_percent[tie] for corner in corners(envelopes)]
    assert max(loading[0], loading[-1]) < 100 < max(loading)
    assert f"{max(loading):.1f} %" in str(caught[0].message)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_with_no_limit_the_proof_ends_the_range(rule):
    net = ring()[0]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.01, 2.0, 1e5
    net.sgen["max_p_mw"] = 0.0
    pp.create_load(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=500.0, min_q_mvar=0.0, max_q_mvar=0.0)
    envelopes = pr.operating_envelopes(net, rule=rule)
    assert envelopes.max_limit.iloc[0] == "voltage stability"
    assert confirmed(net, use(envelopes, [True, True])).res_bus.vm_pu.min() < 0.85


@pytest.mark.parametrize(("rule", "most_unbalance"), [("proportional", np.nan), ("equal", 0.5), ("max_total", 0.5)])
@pytest.mark.slow
def test_every_corner_on_three_phases(rule, most_unbalance):
    net = unbalanced.street()
    net.bus["max_unbalance_percent"] = most_unbalance
    unbalanced.add_unit(net, "asymmetric_sgen", 3, "ac", 0.06)
    unbalanced.add_unit(net, "asymmetric_load", 2, "a", 0.06)
    envelopes = pr.operating_envelopes(net, rule=rule, three_phase=True)
    powers, found = [("asymmetric_sgen", "a"), ("asymmetric_sgen", "c"), ("asymmetric_load", "a")], []
    for on in itertools.product((0, 1), repeat=3):
        for (et, phase), share in zip(powers, on, strict=True):
            net[et].loc[net[et].index[-1], f"p_{phase}_mw"] = share * envelopes[f"max_p_{phase}_mw"][et].item()
        found.append(unbalanced.excess(unbalanced.replayed(net)))
    assert (-5e-4 if np.isnan(most_unbalance) else -1e-4) < max(found) < 1e-7


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("build", [curtailed, lambda: ring()[0]])
def test_a_step_does_not_depend_on_the_one_before(build, rule):
    net, loads = build(), [1.0, 1.05, 0.0, 3.0]
    steps = pr.run_profiles(
        net, {("load", "p_mw"): pd.DataFrame({0: loads})}, study="envelopes", rule=rule, progress=False
    )
    for step, p_mw in enumerate(loads):
        net.load["p_mw"] = p_mw
        alone = pr.operating_envelopes(net, rule=rule)
        assert steps.max_p_mw.iloc[step].item() == pytest.approx(alone.max_p_mw.item(), rel=5e-3)
        confirmed(net, use(alone.assign(max_p_mw=steps.max_p_mw.iloc[step]), [True]))


def test_flags_are_checked():
    with pytest.raises(pr.OptionError, match="three_phase"):
        pr.operating_envelopes(curtailed(), three_phase="no")
