"""The options that hosting capacity and envelopes have in common with the other studies."""

import itertools
import pickle

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._search.run import Budget, StopReason

from ..support import unbalanced
from ..support.judge import confirmed, run_pf, violations
from ..support.pitfalls import MV_CABLE, bus_at, chain, curtailed, mv_feeder, plant
from ..support.random_nets import set_shares
from .test_envelopes import use


def holds_with(net, table, bus, p_mw):
    unit = getattr(pp, f"create_{table}")(net, bus, p_mw)
    broken = violations(run_pf(net))
    net[table] = net[table].drop(unit)
    return not broken


def assert_is_the_limit(net, table, bus, p_mw, within):
    assert holds_with(net, table, bus, p_mw)
    assert not holds_with(net, table, bus, (1 + within) * p_mw)


@pytest.mark.parametrize(("kind", "table", "worst_scaling"), [("generation", "sgen", 0.7), ("load", "load", 1.3)])
@pytest.mark.parametrize("is_ring", [False, True])
def test_hosting_capacity_holds_for_an_uncertain_load(is_ring, kind, table, worst_scaling):
    net = curtailed()
    if is_ring:
        pp.create_line(net, 0, 2, 40.0, MV_CABLE, max_loading_percent=100.0)
    p_mw = pr.hosting_capacity(net, [2], kind=kind, uncertainty=0.3).p_mw.item()
    net.load["scaling"] = worst_scaling
    assert_is_the_limit(net, table, 2, p_mw, within=5e-3)


@pytest.mark.slow
def test_hosting_capacity_holds_for_an_uncertain_load_on_three_phases():
    net = unbalanced.street()
    p_mw = pr.hosting_capacity(net, [3], three_phase=True, phase="a", uncertainty=0.5).p_mw.item()
    excess = []
    for p_share, q_share in itertools.product((0.5, 1.5), repeat=2):
        net.asymmetric_load[["p_b_mw", "q_b_mvar"]] = 0.004 * p_share, 0.001 * q_share
        excess.append(unbalanced.excess(unbalanced.replayed(unbalanced.with_plant(net, 3, "a", p_mw))))
    assert -2e-4 < max(excess) < 1e-7


def test_an_uncertain_load_weighs_more_on_a_line_that_is_fuller():
    """A current's square is what is limited, so its distance to its worst case grows with the connection."""
    net, _ = mv_feeder([1.0])
    pp.create_load(net, 1, 2.0)
    p_mw, limit = pr.hosting_capacity(net, [1], kind="load", uncertainty=0.5).iloc[0]
    net.load["scaling"] = 1.5
    assert limit == "line 0 max_loading_percent"
    assert_is_the_limit(net, "load", 1, p_mw, within=1e-3)


def test_no_worse_lets_generation_relieve_an_overload():
    """The line may then carry as much the other way as it does now."""
    net, _ = mv_feeder([1.0])
    pp.create_load(net, 1, 10.0)
    p_mw, limit = pr.hosting_capacity(net, [1], existing_violations="no_worse").iloc[0]
    net.line["max_loading_percent"] = run_pf(net).res_line.loading_percent
    assert limit == "line 0 max_loading_percent" and net.line.max_loading_percent.item() > 110
    assert_is_the_limit(net, "sgen", 1, p_mw, within=1e-3)


def test_no_worse_holds_a_limit_at_its_worst_case():
    """Bus 1 is within its limit at the nominal load, but not at 120 % of it. Bus 2 is on a feeder of its own."""
    net, _ = mv_feeder([14.0])
    pp.create_load(net, 1, 3.6, 1.0)
    chain(net, 0, [3.0], MV_CABLE)
    plain = pr.hosting_capacity(net, [1, 2], kind="load").p_mw
    with pytest.raises(pr.InfeasibleError, match="no_worse"):
        pr.hosting_capacity(net, kind="load", uncertainty=0.2)
    eased = pr.hosting_capacity(net, [1, 2], kind="load", uncertainty=0.2, existing_violations="no_worse").p_mw
    assert eased[1] < 1e-6 < 0.1 < plain[1]
    assert eased[2] == pytest.approx(plain[2], rel=2e-4)


def test_a_new_plant_beside_a_voltage_dependent_load_keeps_its_power():
    net = curtailed()
    set_shares(net, 0, const_z=40.0)
    assert pr.hosting_capacity(net, [2]).attrs["notes"] == ()
    with pytest.warns(pr.PolyrestrictWarning, match="bus 1 is taken at constant power"):
        p_mw = pr.hosting_capacity(net, [1]).p_mw.item()
    own_bus = bus_at(net, 20.0, 0.5, 1.5)
    pp.create_line_from_parameters(net, 1, own_bus, 0.01, 0.1, 0.1, 0.0, 99.0)
    assert_is_the_limit(net, "sgen", own_bus, p_mw, within=1e-3)


@pytest.mark.parametrize(
    "largest_mw",
    [
        lambda net, **keywords: pr.hosting_capacity(net, [2], **keywords).p_mw.item(),
        lambda net, **keywords: pr.operating_envelopes(net, **keywords).max_p_mw.item(),
    ],
)
@pytest.mark.slow
def test_power_flow_keywords_are_honoured(largest_mw):
    net = curtailed()
    constant_mw = largest_mw(net)
    set_shares(net, 0, const_z=100.0)
    assert largest_mw(net) > 1.002 * constant_mw
    assert largest_mw(net, voltage_depend_loads=False) == pytest.approx(constant_mw)
    with pytest.raises(TypeError, match="voltage_dependent"):
        largest_mw(net, voltage_dependent=False)


@pytest.fixture
def stop_after(monkeypatch):
    """Let the time be up once a search has looked at the clock so many times."""

    def set_clock(looks):
        count = itertools.count()
        monkeypatch.setattr(Budget, "spent", lambda _: StopReason.TIME_LIMIT if next(count) >= looks else None)

    return set_clock


@pytest.mark.parametrize(("rule", "looks"), [("equal", 1), ("proportional", 2), ("max_total", 4)])
def test_envelopes_are_proved_whenever_the_time_is_up(rule, looks, stop_after):
    net = curtailed()
    plant(net, 1, 12.0)
    stop_after(looks)
    with pytest.warns(pr.PolyrestrictWarning, match="time_limit_s"):
        envelopes = pr.operating_envelopes(net, rule=rule)
    assert (envelopes.max_p_mw > 0.5).all()
    assert envelopes.max_limit.tolist() == ["time limit"] * 2
    assert envelopes.min_limit.tolist() == ["sgen 0 min_p_mw", "sgen 1 min_p_mw"]
    confirmed(net, use(envelopes, [True, True]))


def test_with_no_time_nothing_is_given():
    with pytest.warns(pr.PolyrestrictWarning, match="time_limit_s"):
        envelopes = pr.operating_envelopes(curtailed(), time_limit_s=0)
    assert (envelopes.max_p_mw.item(), envelopes.max_limit.item()) == (0.0, "time limit")
    with pytest.warns(pr.PolyrestrictWarning, match="bus 1, bus 2.*time_limit_s"):
        hosting = pr.hosting_capacity(curtailed(), time_limit_s=0)
    assert hosting.to_numpy().tolist() == [[np.inf, "none"], [0.0, "time limit"], [0.0, "time limit"]]
    assert "The time was up" in hosting.attrs["summary"]


@pytest.mark.parametrize(
    ("study", "unit", "binding"),
    [
        (pr.operating_envelopes, "proof", {"bus 2 max_vm_pu": 1}),
        (pr.hosting_capacity, "bus", {"bus 2 max_vm_pu": 2}),
    ],
)
def test_the_attrs_and_the_progress_bar(study, unit, binding, capsys):
    table = pickle.loads(pickle.dumps(study(curtailed(), time_limit_s=1e6, progress=True)))
    assert unit in capsys.readouterr().err
    assert table.attrs["notes"] == ()
    assert table.attrs["binding"] == binding
    assert table.attrs["options"]["time_limit_s"] == 1e6
    assert table.attrs["version"] == pr.__version__
    assert "bus 2 max_vm_pu" in table.attrs["summary"] and "The proof covers" in table.attrs["summary"]
