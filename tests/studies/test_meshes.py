"""Loops, several slacks, held voltages and DC lines, through the public studies."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_polyrestrict as pr

from ..support import feeders
from ..support.circuits import lattice
from ..support.judge import bisect, confirmed, cost, hosting_by_bisection, losses, replay, run_pf, violations
from ..support.pitfalls import MV_CABLE, bus_at, mv_feeder, plant
from ..support.random_nets import empty_net, random_meshed_net


def ring():
    net, buses = mv_feeder([6.0, 6.0, 6.0])
    pp.create_line(net, buses[2], 0, 9.0, MV_CABLE, max_loading_percent=100.0)
    pp.create_load(net, buses[0], 1.0, 0.3)
    plant(net, buses[1], 40.0, -1.0)
    return net


def most_infeed(net):
    net = copy.deepcopy(net)

    def feasible(p_mw):
        net.sgen["p_mw"] = p_mw
        return not violations(run_pf(net))

    return bisect(feasible, 0.0, 40.0, 22)


def with_second_slack(net):
    pp.create_ext_grid(net, 3, vm_pu=1.02, va_degree=0.5)


def with_fixed_gen(net):
    pp.create_gen(net, 3, 0.5, vm_pu=1.015, controllable=False, min_q_mvar=-3.0, max_q_mvar=3.0)


def with_xward(net):
    pp.create_xward(net, 3, 0.5, 0.1, 0.2, 0.0, 1.0, 8.0, 1.0)


@pytest.mark.parametrize("change", [lambda net: None, with_second_slack, with_fixed_gen, with_xward])
@pytest.mark.slow
def test_curtailment_against_bisection(change):
    change(net := ring())
    result = pr.runopp(net, bound=True)
    confirmed(net, result.setpoints)
    assert -result.cost == pytest.approx(most_infeed(net), rel=1e-4)
    assert result.lower_bound <= result.cost and not result.notes
    assert len(result.binding) == 1 and result.binding.price.item() > 0


@pytest.mark.parametrize("name", ["case6ww", "case9", "case14", "case30"])
@pytest.mark.slow
def test_stock_cases_match_runopp_of_pandapower(name):
    net, theirs = getattr(pn, name)(), getattr(pn, name)()
    pp.runopp(theirs, numba=False, PDIPM_COSTTOL=1e-9, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9)
    result = pr.runopp(net, bound=True)
    assert cost(confirmed(net, result.setpoints)) == pytest.approx(theirs.res_cost, rel=1e-5)
    assert 0.9 * result.cost < result.lower_bound <= result.cost
    np.testing.assert_allclose(net.res_bus.lam_p, theirs.res_bus.lam_p, rtol=2e-2)


@pytest.mark.parametrize("kind", feeders.STUDIES)
@pytest.mark.parametrize("name", ["case33bw_closed", "cigre_mv_with_chp", "mv_oberrhein_closed"])
def test_standard_studies(name, kind):
    net, best = feeders.study(feeders.MESHES[name], kind), feeders.REFERENCE["cost"][f"{name}/{kind}"]
    solved = confirmed(net, pr.runopp(net).setpoints)
    assert cost(solved) - best <= (1e-3 if kind == "curtailment" else 1e-4) * (
        losses(solved) if kind == "losses" else -best
    )


@pytest.mark.parametrize(("p_mw", "sent"), [(1.0, "p_from_mw"), (-1.0, "p_to_mw")])
def test_a_dcline_is_dispatched_in_its_direction(p_mw, sent):
    net, buses = mv_feeder([4.0])
    pp.create_ext_grid(net, other := bus_at(net, 20.0), vm_pu=1.01)
    pp.create_line(net, other, far := bus_at(net, 20.0), 4.0, MV_CABLE, max_loading_percent=100.0)
    ranges = {f"{side}_q_{end}_mvar": way for side, way in (("min", -1.0), ("max", 1.0)) for end in ("from", "to")}
    pp.create_dcline(net, buses[0], far, p_mw, 2.0, 0.01, 1.01, 1.01, max_p_mw=3.0, **ranges)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [1.0, 2.0] if p_mw > 0 else [2.0, 1.0])
    pr.runopp(net).apply(plain := copy.deepcopy(net))
    assert not violations(run_pf(plain))
    assert plain.res_dcline[sent].item() == pytest.approx(3.0)
    np.testing.assert_allclose(net.res_dcline, plain.res_dcline, atol=1e-6)
    assert net.res_cost == pytest.approx(cost(plain))


def test_infeasible_names_the_limit():
    net = ring()
    net.load["p_mw"], net.sgen["max_p_mw"] = 30.0, 1.0
    with pytest.raises(pr.InfeasibleError, match=r"No dispatch exists.*line 0") as caught:
        pr.runopp(net)
    worst = caught.value.violations.iloc[0]
    assert worst.value == pytest.approx(replay(net, caught.value.setpoints).res_line.loading_percent[0])


@pytest.mark.parametrize("seed", [0, 1, 2, 7])
def test_uncertain_loads_hold_with_the_gens_at_their_voltage(seed):
    net, rng = random_meshed_net(seed), np.random.default_rng(seed)
    pr.runopp(net, uncertainty=0.05).apply(net)
    fixed = [(table, net[table].index[~net[table].controllable.astype(bool)]) for table in ("load", "sgen")]
    for way in (1, -1, 0, 0):
        corner = copy.deepcopy(net)
        for (table, rows), column in itertools.product(fixed, ("p_mw", "q_mvar")):
            sign = way * (1 if table == "load" else -1) or rng.choice([-1, 1], len(rows))
            corner[table].loc[rows, column] *= 1 + 0.05 * sign
        assert not violations(run_pf(corner))


def test_a_wide_uncertainty_on_a_transmission_net():
    net = pn.case9()
    pr.runopp(net, uncertainty=0.1).apply(net)
    for scaling in (0.9, 1.1):
        net.load["scaling"] = scaling
        assert not violations(run_pf(net))


def test_an_uncertainty_beyond_the_proof_is_not_called_a_collapse():
    with pytest.raises(pr.InfeasibleError, match="Narrow `uncertainty`"):
        pr.runopp(pn.case39(), uncertainty=0.1)


@pytest.mark.slow
def test_hosting_capacity_with_a_gen_that_holds_its_voltage():
    with_fixed_gen(net := ring())
    net.gen["vm_pu"] = 1.003
    np.testing.assert_allclose(pr.hosting_capacity(net, [1, 2]).p_mw, hosting_by_bisection(net, [1, 2]), rtol=3e-4)


def test_the_vertices_of_a_flexibility_area():
    net = ring()
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -2.0, 2.0
    area = pr.flexibility_area(net, directions=6)
    reached = [confirmed(net, dispatch).res_ext_grid.iloc[0] for dispatch in area.dispatches]
    np.testing.assert_allclose(reached, area.vertices[["p_mw", "q_mvar"]], atol=1e-6)
    assert area.area > 20


@pytest.mark.parametrize("study", [lambda net: pr.runopp(net, method="paper"), pr.wang_region])
def test_the_papers_methods_are_for_radial_nets(study):
    with pytest.raises(pr.UnsupportedNetError, match="radial"):
        study(ring())


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_the_bound_holds_for_a_line_in_either_direction_beside_a_regulator(ends):
    net, _ = mv_feeder([])
    bus_at(net, 20.0, 0.9, 1.1)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 10.0, 20.0, 20.0, 0.4, 6.0, 0, 0, max_loading_percent=100.0, **tap)
    pp.create_line_from_parameters(net, *ends, 10.0, 0.1, 0.35, 0.0, 0.2, max_loading_percent=100.0)
    plant(net, 1, 40.0, -1.0)
    most = most_infeed(net)
    assert -1.01 * most < pr.lower_bound(net).cost <= -most


@pytest.mark.parametrize("length_km", [0.1, 0.01])
@pytest.mark.slow
def test_uncertainty_with_a_gen_on_a_short_line(length_km):
    net = ring()
    net.line.loc[2, "length_km"] = length_km
    pp.create_gen(net, 3, 0.5, vm_pu=1.0, controllable=False, min_q_mvar=-30.0, max_q_mvar=30.0)
    result = pr.runopp(net, uncertainty=0.1)
    most = []
    for net.load["scaling"] in (0.9, 1.1):
        most.append(most_infeed(net))
    assert 0.995 * min(most) < result.setpoints.p_mw.item() < min(most) + 1e-4


def test_hosting_capacity_on_a_long_mesh_with_many_gens():
    """On this strip of 600 buses the Jacobian's factors give no usable bound on its inverse."""
    toy = lattice(4, 150, (0.1, 1.5), gen_every=3)
    net = copy.deepcopy(empty_net())
    pp.create_buses(net, toy.buses, 1.0, min_vm_pu=0.99, max_vm_pu=1.0005)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, *toy.ends, 1.0, toy.impedance.real, toy.impedance.imag, 0.0, 99.0)
    net.line["max_loading_percent"] = 100.0
    pp.create_loads(net, list(toy.power), 1e-3)
    pp.create_gens(net, list(toy.gens), 0.0, controllable=False, min_q_mvar=-99.0, max_q_mvar=99.0)
    p_mw = pr.hosting_capacity(net, [300]).p_mw.item()
    pp.create_sgen(net, 300, p_mw)
    assert not violations(run_pf(net))
    net.sgen["p_mw"] = 1.001 * p_mw
    assert violations(run_pf(net))
