"""P-Q capability curves are kept by every study. CI also runs this file on the oldest pandapower."""

import copy
import functools
import inspect

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util import auxiliary

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net

from ..support.judge import bisect, confirmed, replay, run_pf, violations
from ..support.pitfalls import MV_CABLE, mv_feeder, plant

pytestmark = pytest.mark.filterwarnings("error::pp_polyrestrict.PolyrestrictWarning")

CURVE = "reactive_capability_curve"
P_MW = [0.0, 3.0, 10.0]
Q_MVAR = np.array([3.0, 2.8, 0.3])
IS_OLD = not hasattr(auxiliary, "create_q_capability_characteristics_object")
STEM = "q_capability_curve_characteristic" if IS_OLD else "q_capability_characteristic"


def add_curve(net, table, p_mw=P_MW, q_min=-Q_MVAR, q_max=Q_MVAR, objects=True):
    points = {"id_q_capability_curve": 0, "p_mw": p_mw, "q_min_mvar": q_min, "q_max_mvar": q_max}
    net["q_capability_curve_table"] = pd.DataFrame(points)
    net[table][f"id_{STEM}"] = pd.Series(0, net[table].index[:1], dtype="Int64")
    net[table]["curve_style"] = "straightLineYValues"
    net[table][CURVE] = net[table].index == net[table].index[0]
    if objects:
        getattr(auxiliary, f"create_{STEM}s_object")(net)
    return net


def feeder(meshed=False):
    net, _ = mv_feeder([12.0, 12.0] if meshed else [6.0, 6.0], vm_pu=1.02)
    net.line["max_i_ka"] = 1.0
    if meshed:
        pp.create_line(net, 0, 2, 24.0, MV_CABLE, max_loading_percent=400.0)
    pp.create_load(net, 1, 1.0, 0.3, controllable=False)
    return net


def with_plant(table="sgen", meshed=False, **curve):
    net = feeder(meshed)
    if table == "sgen":
        plant(net, 2, 10.0, -1.0, min_q_mvar=np.nan, max_q_mvar=np.nan)
    else:
        pp.create_gen(net, 2, 0.0, 1.02, controllable=True, min_p_mw=0.0, max_p_mw=10.0)
        pp.create_poly_cost(net, 0, "gen", cp1_eur_per_mw=-1.0)
    return add_curve(net, table, **curve)


@functools.cache
def most_power(meshed=False):
    """The plant absorbs all that its curve allows, until pp.runpp finds the voltage at its limit."""
    net = feeder(meshed)
    pp.create_sgen(net, 2, 0.0, controllable=False)

    def fits(p_mw):
        net.sgen[["p_mw", "q_mvar"]] = p_mw, -np.interp(p_mw, P_MW, Q_MVAR)
        return not violations(run_pf(net))

    return bisect(fits, 0.0, 10.0, rounds=16)


def beyond_curve(results):
    return (results.q_mvar.abs() - np.interp(results.p_mw, P_MW, Q_MVAR)).max()


@pytest.mark.parametrize(("table", "meshed"), [("sgen", False), ("sgen", True), ("gen", False), ("gen", True)])
def test_the_optimum_lies_on_the_curve_and_names_it(table, meshed):
    net = with_plant(table, meshed)
    result = pr.runopp(net)
    assert -result.cost == pytest.approx(most_power(meshed), abs=3e-4)
    assert beyond_curve(confirmed(net, result.setpoints)[f"res_{table}"]) == pytest.approx(0, abs=1e-6)
    assert result.binding.query("column == @CURVE")[["et", "element"]].to_numpy().tolist() == [[table, 0]]
    assert pr.lower_bound(net).cost <= result.cost + 1e-6


def test_the_price_of_a_curve_is_what_one_mvar_more_would_gain():
    result = pr.runopp(with_plant())
    wider = pr.runopp(with_plant(q_min=-Q_MVAR - 0.01))
    assert result.binding.query("column == @CURVE").price.item() == pytest.approx(
        (result.cost - wider.cost) / 0.01, 0.02
    )


def test_an_envelope_ends_where_its_q_leaves_the_curve():
    net = with_plant()
    net.sgen["q_mvar"] = -2.6
    envelope = pr.operating_envelopes(net).iloc[0]
    assert envelope.max_p_mw == pytest.approx(3.0 + 7.0 * 0.2 / 2.5, rel=1e-3)
    assert envelope.max_limit == f"sgen 0 {CURVE}"


@pytest.mark.parametrize(("table", "meshed"), [("sgen", False), ("gen", False), ("gen", True)])
def test_a_region_lies_within_the_curve(table, meshed):
    net = with_plant(table, meshed)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    net[table]["p_mw"] = 4.0
    net[table]["vm_pu" if table == "gen" else "q_mvar"] = 1.05 if table == "gen" else 0.0
    region = pr.restriction(net)
    for sign in (-1.0, 1.0):
        point = region.maximize(pd.DataFrame({"p_mw": 0.5, "q_mvar": sign}, region.anchor.index))
        assert beyond_curve(replay(net, point)[f"res_{table}"]) < 1e-6


def test_a_fixed_gen_has_the_q_range_of_its_p_and_that_ends_the_hosting_capacity():
    net = feeder()
    pp.create_gen(net, 1, 6.5, 1.045, controllable=False)
    found = pr.hosting_capacity(add_curve(net, "gen"), [1]).iloc[0]
    assert found.limit == f"gen 0 {CURVE}"
    pp.create_sgen(net, 1, found.p_mw)
    assert run_pf(net).res_gen.q_mvar[0] == pytest.approx(-1.55, abs=1e-3)
    with pytest.raises(pr.InfeasibleError, match=f"gen 0 .*{CURVE}"):
        net.sgen["p_mw"] += 0.5
        pr.runopp(net)


def test_a_slack_gen_keeps_its_curve_and_its_ends():
    net = feeder()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, 1.02, slack=True, controllable=False)
    plant(net, 2, 5.0, -1.0)
    pr.runopp(add_curve(net, "gen", [0.2, 1.0], [-1.0, -2.0], [1.0, 2.0]))
    assert net.res_gen.p_mw[0] == pytest.approx(0.2, abs=1e-6)


def test_a_plant_whose_q_goes_to_zero_with_its_p_over_a_day():
    net = with_plant(p_mw=[0.0, 2.0, 10.0], q_min=[0.0, -1.0, -1.0], q_max=[0.0, 1.0, 1.0])
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=0.0, cq1_eur_per_mvar=0.1)
    profiles = {("sgen", "max_p_mw"): pd.DataFrame({0: [0.0, 1.0, 2.5, 0.0]})}
    for result in (
        pr.run_profiles(net, profiles, progress=False),
        pr.schedule(net, profiles, step_h=1, progress=False),
    ):
        assert result.q_mvar["sgen", 0].tolist() == pytest.approx([0.0, 0.5, 1.0, 0.0], abs=1e-5)


def test_a_curve_with_no_width_ties_q_to_p():
    net = with_plant(p_mw=[0.0, 10.0], q_min=[0.0, -3.0], q_max=[0.0, -3.0])
    p_mw, q_mvar = pr.runopp(net).setpoints.iloc[0]
    assert q_mvar == pytest.approx(-0.3 * p_mw, abs=1e-6)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)


def test_a_dented_curve_is_refused_by_name_unless_the_dent_is_out_of_range():
    net = with_plant(q_max=[3.0, 1.0, 1.0])
    with pytest.raises(pr.UnsupportedNetError, match="sgen 0: its capability curve is not convex"):
        pr.runopp(net)
    assert pr.validate(net).max_difference_pu < 1e-6
    net.sgen["min_p_mw"] = 3.0
    assert -pr.runopp(net).cost == pytest.approx(most_power(), abs=3e-4)


def test_limits_that_disagree_with_the_curve_are_kept_and_named():
    net = with_plant()
    net.bus["max_vm_pu"] = 1.3
    net.sgen[["max_p_mw", "max_q_mvar"]] = 12.0, 1.0
    with pytest.warns(pr.PolyrestrictWarning) as caught:
        assert pr.runopp(net).cost == pytest.approx(-10.0)
    texts = " ".join(str(warning.message) for warning in caught)
    assert "sgen 0 reach beyond its capability curve" in texts and "sgen 0 cuts into its capability curve" in texts


def test_the_points_serve_where_no_characteristic_was_made_of_them():
    assert pr.runopp(with_plant(objects=False)).cost == pytest.approx(pr.runopp(with_plant()).cost)


def test_a_curve_that_is_missing_or_out_of_date_is_named():
    net = with_plant()
    expected = pr.runopp(net).cost
    net.q_capability_curve_table["q_min_mvar"] = 0.0
    with pytest.warns(pr.PolyrestrictWarning, match="sgen 0 .* differs from the characteristic"):
        assert pr.runopp(net).cost == pytest.approx(expected)
    net.sgen[[f"id_{STEM}", "min_q_mvar", "max_q_mvar"]] = 7, 0.0, 0.0
    with pytest.warns(pr.PolyrestrictWarning, match="no capability curve with the id of sgen 0"):
        pr.runopp(net)


@pytest.mark.parametrize(
    ("curve", "text"),
    [
        ({"p_mw": [0.0, 10.0, 3.0]}, "p_mw must rise"),
        ({"q_max": [3.0, np.nan, 1.0]}, "needs an ordinary number"),
        ({"q_min": [-3.0, 2.9, 0.0]}, "q_min_mvar is above q_max_mvar at 3 MW"),
    ],
)
def test_broken_curves(curve, text):
    with pytest.raises(pr.InvalidNetError, match=f"sgen 0: .*{text}"):
        pr.runopp(with_plant(**curve))


@pytest.mark.skipif("enforce_p_lims" not in inspect.signature(pp.runpp).parameters, reason="it clips no sgen")
def test_enforce_q_lims_clips_a_fixed_plant_to_its_curve():
    net = feeder()
    pp.create_sgen(net, 2, 6.5, q_mvar=-5.0, scaling=0.5, min_q_mvar=-0.1, controllable=False)
    pp.set_user_pf_options(add_curve(net, "sgen"), enforce_q_lims=True)
    np.testing.assert_allclose(pr.validate(net).voltages.vm_pu, run_pf(copy.deepcopy(net)).res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_rows_allow_what_a_slightly_dented_curve_allows(seed):
    rng = np.random.default_rng(seed)
    p_mw = np.append(0.0, np.cumsum(rng.uniform(0.4, 0.8, 12)))
    q_max = np.sqrt(121.0 - p_mw**2)
    dent = rng.integers(1, 12)
    q_max[dent] = np.interp(p_mw[dent], np.delete(p_mw, dent), np.delete(q_max, dent)) - 0.001
    net = with_plant(p_mw=p_mw, q_min=-q_max / 2, q_max=q_max)
    net.sgen["max_p_mw"] = p_mw[-1]
    problem = read_net(net, Purpose()).problem
    limits = problem.limits.subset(np.flatnonzero(problem.limits.column == CURVE))

    def excess(p, q):
        y = np.zeros((problem.quantities.size, len(p)))
        y[problem.quantities.u[:2]] = np.array([p, q]) / net.sn_mva
        return limits.excess(y)

    p = np.append(p_mw, rng.uniform(0.0, p_mw[-1], 200))
    for share in (1.0, -0.5):
        q = share * np.interp(p, p_mw, q_max)
        assert (excess(p, q * (1 + 1e-6)).max(axis=0) > 0).all()
        assert (excess(p, q) <= limits.inner_margin[:, None] + 1e-12).all()
        assert (excess(p, q * 0.99) < 0).all()
