"""Each result prints what was found, what binds, and its notes, in a few lines."""

import pickle
from dataclasses import replace

import cvxpy as cp
import pandapower as pp
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

import pp_polyrestrict as pr


def text_of(result):
    text = repr(result)
    assert str(result) == text == DisplayFormatter().format(result)[0]["text/plain"]
    assert text.startswith(f"{type(result).__name__}: ")
    assert len(text.splitlines()) <= 40 and max(map(len, text.splitlines())) <= 100
    assert "nan" not in text.split() and "np." not in text
    return text


def plants(count=1):
    """Each is behind 0.1 pu of resistance, so 1.05 pu is reached at 1.05 * 0.05 / 0.1 = 0.525 MW."""
    net = pp.create_empty_network()
    slack, *buses = pp.create_buses(net, count + 1, 1.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, slack)
    pp.create_lines_from_parameters(net, [slack] * count, buses, 1.0, 0.1, 1e-6, 0.0, 100.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_poly_costs(net, pp.create_sgens(net, buses, 0.0, controllable=True, **limits), "sgen", -1.0)
    return net


SUN = {("sgen", "max_p_mw"): pd.DataFrame({0: [0.2, 0.8, 0.9]})}


def test_an_opf_names_its_answer_and_its_limit():
    result = pr.runopp(plants(), bound=True)
    text = text_of(result)
    assert "cost -0.525, converged" in text and "sgen 0: 0.525 MW, 0 Mvar" in text
    assert "bus 1: max_vm_pu = 1.05" in text and "No dispatch costs less than" in text and "Notes" not in text
    assert repr(pickle.loads(pickle.dumps(result))) == text
    assert text_of(result.validation).splitlines()[0].endswith("pu at 2 supplied buses")


def test_a_large_net_stays_short():
    result = pr.runopp(plants(200))
    text = text_of(result)
    assert "sgen, 200 units in all: 105 MW" in text and "and 194 more" in text
    assert "and 14 more" in text_of(replace(result, notes=("A long note. " * 150,) * 20))


def test_positions_are_named():
    net = plants()
    pp.create_shunt(net, 1, q_mvar=0.0, p_mw=0.1, step=0, max_step=2, controllable=True)
    assert "shunt 0: step = 2" in text_of(pr.runopp(net))
    assert "Chosen positions:" in text_of(pr.lower_bound(net))
    assert "shunt 0 step: 0 to 2" in text_of(pr.run_profiles(net, SUN, progress=False))


def test_time_series_give_ranges_and_the_first_failure():
    net = plants()
    text = text_of(pr.run_profiles(net, SUN, progress=False))
    assert "3 of 3 time steps solved" in text and "sgen 0: 0.2 to 0.525 MW" in text and "1 to 1.05 pu" in text
    assert "Upper ends of the envelopes:" in text_of(pr.run_profiles(net, SUN, study="envelopes", progress=False))
    text = text_of(pr.schedule(net, SUN, step_h=0.5, progress=False))
    assert float(text.split()[2]) == pytest.approx(-0.5 * (0.2 + 2 * 0.525), rel=1e-4)
    assert "over 3 time steps of 0.5 h" in text and "bus 1 max_vm_pu, at 2 steps" in text
    with pytest.warns(pr.PolyrestrictWarning, match="no answer"):
        failed = pr.run_profiles(net, {("sgen", "min_p_mw"): pd.DataFrame({0: [0.9]}, ["noon"])}, progress=False)
    assert "0 of 1 time step solved" in text_of(failed) and "noon: " in text_of(failed)
    nothing = {name: getattr(failed, name)[:0] for name in ("steps", "p_mw", "q_mvar", "vm_pu", "positions")}
    assert "interrupted" in text_of(replace(failed, interrupted=True, **nothing))


def test_three_phases_are_summed():
    net = plants()
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1e3, 0.1, 1.0, 0.1
    net.line[["x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.01, 0.1, 0.01, 0.0
    net.sgen["in_service"] = False
    pp.create_poly_cost(net, pp.create_asymmetric_sgen(net, 1), "asymmetric_sgen", -1.0)
    net.asymmetric_sgen[["controllable", "min_p_a_mw", "max_p_a_mw", "p_b_mw"]] = True, 0.0, 1.0, 0.02
    text = text_of(pr.runopp_3ph(net))
    assert "pp.runpp_3ph" in text and "max_vm_pu = 1.05 on phase a" in text
    sun = {("asymmetric_sgen", "max_p_a_mw"): pd.DataFrame({0: [0.01, 0.03]})}
    assert "asymmetric_sgen 0: 0.03 to 0.05 MW" in text_of(pr.run_profiles(net, sun, three_phase=True, progress=False))


def test_regions_and_the_model():
    net = plants()
    region = pr.restriction(net, around=pr.runopp(net).setpoints)
    assert "1 free set-point" in text_of(region) and "bus 1 max_vm_pu" in text_of(region)
    own = pr.restriction(net).to_cvxpy()
    assert "no solution yet" in text_of(own)
    cp.Problem(cp.Maximize(own.p_mw[0]), own.constraints).solve(solver="CLARABEL")
    assert "holds a solution" in text_of(own)
    assert "P from the grid: -0.5 to 0 MW" in text_of(pr.flexibility_area(net, directions=4))
    assert "radial, with 1 slack" in text_of(pr.from_pandapower(net))
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 1.0), 1.0, 0.1, 0.1, 0.0, 1.0)
    pp.create_line_from_parameters(net, 1, 2, 1.0, 0.1, 0.1, 0.0, 1.0)
    pp.create_bus(net, 1.0)
    assert "meshed" in text_of(pr.from_pandapower(net)) and "No slack reaches 1 bus" in text_of(pr.from_pandapower(net))


STUDIES = {
    "runopp": pr.runopp,
    "lower_bound": pr.lower_bound,
    "restriction": pr.restriction,
    "wang_region": pr.wang_region,
    "flexibility_area": lambda net: pr.flexibility_area(net, directions=3),
    "run_profiles": lambda net: pr.run_profiles(net, {("load", "p_mw"): pd.DataFrame({0: [0.1]})}, progress=False),
    "schedule": lambda net: pr.schedule(net, {("load", "p_mw"): pd.DataFrame({0: [0.1]})}, step_h=1, progress=False),
}


@pytest.mark.parametrize("study", STUDIES)
def test_with_nothing_to_control_the_notes_still_show(study):
    net = plants()
    net.sgen["in_service"] = False
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    pp.create_load(net, 1, 0.1)
    with pytest.warns(pr.PolyrestrictWarning, match="no voltage limits"):
        result = STUDIES[study](net)
    assert "Notes:\n    - The net has no voltage limits" in text_of(result)
