"""Every study with controllable plants on a cos phi(P) curve, against a power flow at the curve's own Q."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.controller.DERController import DERController, QModelCosphiPCurve

import pp_polyrestrict as pr
from pp_polyrestrict._errors import ProfileError

from ..support.relaxed import add_line, add_plant, chain

MODEL = QModelCosphiPCurve({"p_points_pu": [0.0, 0.5, 1.0], "cosphi_points": [1.0, 1.0, -0.9]})
TABLE_ERROR = 1e-6  # of a plant's size: how far the curve as a table may lie from the model
KINDS = ["radial", pytest.param("meshed", marks=pytest.mark.slow)]


def feeder(kind, sizes, max_i_ka=0.4):
    net = chain(20.0, [3 + 2j, 3 + 2j], vm_pu=1.01, min_vm_pu=0.95, max_vm_pu=1.05)
    if kind == "meshed":
        add_line(net, 0, 2, 40 + 30j)
    net.line["max_i_ka"] = max_i_ka
    net.line["max_loading_percent"] = 100.0
    pp.create_load(net, 1, 1.0, 0.2)
    plants = [add_plant(net, bus, size, sn_mva=size) for bus, size in zip((2, 1), sizes, strict=False)]
    net.sgen["min_q_mvar"] = -10.0
    DERController(net, plants, q_model=MODEL)
    return net


def excess(net, p_mw):
    net = copy.deepcopy(net)
    net.sgen["p_mw"] = p_mw
    net.sgen["q_mvar"] = net.sgen.sn_mva * MODEL.step(p_pu=(net.sgen.p_mw / net.sgen.sn_mva).to_numpy())
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    return max(net.res_bus.vm_pu.max() - 1.05, net.res_line.loading_percent.max() / 100 - 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("max_i_ka", [0.4, 0.1])
def test_curtailment_and_the_envelope_end_on_the_curve_at_a_limit(kind, max_i_ka):
    net = feeder(kind, [6.5], max_i_ka)
    result = pr.runopp(net, run_control=True, bound=True)
    assert result.setpoints.p_mw.iat[0] > 6.5 / 2
    assert -1e-5 < excess(net, result.setpoints.p_mw.iat[0]) < TABLE_ERROR
    assert result.lower_bound <= result.cost
    most_mw = pr.operating_envelopes(net, run_control=True).max_p_mw.iat[0]
    assert 0.98 * result.setpoints.p_mw.iat[0] < most_mw
    assert max(excess(net, p_mw) for p_mw in (6.5 / 2, most_mw)) < TABLE_ERROR


def test_a_plant_that_is_not_curtailed_runs_in_full():
    result = pr.runopp(feeder("radial", [3.0]), run_control=True)
    assert result.setpoints.iloc[0].tolist() == pytest.approx([3.0, -3.0 * np.tan(np.arccos(0.9))])


def with_clipped_curves(net, min_q_mvar):
    cases = {("sgen", "min_q_mvar"): pd.DataFrame({0: min_q_mvar})}
    return pr.runopp(net, run_control=True, enforce_q_lims=True, cases=cases)


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
@pytest.mark.parametrize("min_q_mvar", [[-3.0, -0.2], [-0.2, -3.0], [-3.0, 0.0]])
def test_cases_that_clip_a_shared_curve_differently_are_refused(min_q_mvar):
    with pytest.raises(ProfileError, match=r"sgen 0.*clips its curve"):
        with_clipped_curves(feeder("radial", [6.5]), min_q_mvar)


@pytest.mark.filterwarnings("ignore::pp_polyrestrict.PolyrestrictWarning")
def test_cases_may_clip_a_shared_curve_differently_beyond_the_range_of_p():
    net = feeder("radial", [6.5])
    net.sgen["max_p_mw"] = 4.0
    result = with_clipped_curves(net, [-3.0, -2.5])
    q_mvar = 6.5 * MODEL.step(p_pu=result.setpoints.p_mw.to_numpy() / 6.5)
    assert result.setpoints.q_mvar.to_numpy() == pytest.approx(q_mvar, abs=6.5 * TABLE_ERROR)


@pytest.mark.parametrize("max_p_mw", [[1.0, 5.0], [5.0, 1.0]])
def test_a_case_may_keep_a_shared_plant_below_the_knee(max_p_mw):
    cases = {("sgen", "max_p_mw"): pd.DataFrame({0: max_p_mw})}
    net = feeder("radial", [6.5])
    assert pr.runopp(net, run_control=True, cases=cases).setpoints.iloc[0].tolist() == pytest.approx([1.0, 0.0])
    assert pr.operating_envelopes(net, run_control=True, cases=cases).max_p_mw.iat[0] == pytest.approx(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_envelopes_over_cases_hold_at_the_knee_too(kind):
    net = feeder(kind, [5.0, 4.0])
    cases = {("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]})}
    most_mw = pr.operating_envelopes(net, run_control=True, cases=cases).max_p_mw.to_numpy()
    uses = itertools.product(*([0.0, min(most, size / 2), most] for most, size in zip(most_mw, [5, 4], strict=True)))
    assert -2e-3 < max(excess(net, use) for use in uses) < TABLE_ERROR


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_region_is_safe_with_each_q_on_its_curve(kind):
    net = feeder(kind, [5.0, 4.0])
    region = pr.restriction(net, run_control=True)
    furthest = region.maximize(region.anchor[["p_mw"]] * 0 + 1)
    assert furthest.p_mw.sum() > 4.0
    for table in [furthest, *region.sample(5, seed=0)]:
        assert excess(net, table.p_mw.to_numpy()) < TABLE_ERROR
    assert not region.contains(furthest.assign(q_mvar=1.0))


@pytest.mark.parametrize("study", [pr.wang_region, lambda *net, **more: pr.restriction(*net, method="paper", **more)])
def test_the_published_regions_refuse_controllers(study):
    with pytest.raises(pr.UnsupportedNetError, match="no controllers"):
        study(feeder("radial", [3.0]), run_control=True)
