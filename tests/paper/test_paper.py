"""The paper's numbers. The true optima on three nodes are global ones, from SCIP."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._paper.restriction import matrices, polytope, split

from ..support import feeders
from ..support.judge import confirmed, cost, replay, run_pf
from ..support.pitfalls import curtailed
from ..support.random_nets import random_net

# SCE-47's bound (None for three nodes), the objective, and the total load of Algorithm 1, the optimum and the SOCP.
TABLE = [
    (None, "max", 8.90993, 8.99550, 8.99550),
    (None, "min", -10.91541, -15.04296, -70.0),
    (0.005, "max", 0.08689, 0.16663, 0.16663),
    (0.005, "min", -0.09983, -0.255, -0.255),
    (0.01, "max", 0.09517, 0.18623, 0.18623),
    (0.01, "min", -0.10361, -0.46, -0.46),
    (0.03, "max", 0.10281, 0.21391, 0.21391),
    (0.03, "min", -0.11004, -0.7022, -1.027),
]


def table_of(et, p_mw, q_mvar):
    return pd.DataFrame({"p_mw": p_mw, "q_mvar": q_mvar}, pd.MultiIndex.from_product([[et], range(len(p_mw))]))


@pytest.mark.parametrize(("bound", "objective", "published", "optimum", "relaxed"), TABLE)
@pytest.mark.slow
def test_total_load(bound, objective, published, optimum, relaxed):
    net = pr.networks.three_node(objective) if bound is None else pr.networks.sce47(objective, bound=bound)
    for method, expected in (
        ("paper", pytest.approx(published, abs=1e-4)),
        ("moving_box", pytest.approx(optimum, rel=5e-4)),
    ):
        if (method, optimum) == ("moving_box", -0.7022):
            expected = pytest.approx(optimum, rel=1e-2)  # only the best known value
        assert confirmed(net, pr.runopp(net, method=method).setpoints).res_load.p_mw.sum() == expected
    least = pr.lower_bound(net)
    assert least.setpoints.p_mw.sum() == pytest.approx(relaxed, rel=5e-5)
    assert least.exact == (relaxed == optimum)


def test_the_iterates_on_three_nodes():
    history = pr.runopp(pr.networks.three_node("min"), method="paper", delta=0.1, epsilon=0.01).history
    np.testing.assert_allclose(history.cost, [0, -6.69421, -9.59895, -10.571, -10.84396, -10.91541], atol=1e-4)


def test_two_nodes():
    net = pr.networks.two_node()
    pr.runopp(net, method="paper")
    figures = [3 * net.res_line.i_ka[0] ** 2, net.res_bus.vm_pu[1] ** 2, *net.res_ext_grid.iloc[0]]
    np.testing.assert_allclose(figures, [0.0089, 1.1376, -0.0938, -0.0091], atol=5e-5)
    assert pr.lower_bound(net).exact

    tight = pr.networks.two_node(delta=0.05)
    least = pr.lower_bound(tight)
    assert least.cost == pytest.approx(-0.0447, abs=5e-5) and not least.exact
    with pytest.raises(pr.InfeasibleError, match=r"bus 1 is at 1\.066"):
        pr.runopp(tight, method="paper", delta=0.05)


def test_the_two_node_point_is_only_in_the_polytope_around_itself():
    net, point = pr.networks.two_node(flexible=True), table_of("sgen", [0.1], [0.01])
    assert pr.restriction(net, method="paper", delta=0.1).contains(point)
    no_load = pr.restriction(net, method="paper", delta=0.1, around=0 * point)
    assert not no_load.contains(point)
    assert (no_load.A_ub @ [0, 0, 0.1, 0.01] - no_load.b_ub).max() == pytest.approx(0.0018, abs=5e-5)
    assert list(no_load.columns) == [("bus", 1, name) for name in ("pc", "qc", "pg", "qg")]


def test_the_counter_example_is_outside_our_polytope():
    A_ub, b_ub = polytope(matrices(np.array([[0.01 + 0j]])), np.array([1.05]), np.zeros(1), 0.01)
    assert (A_ub @ split(np.array([1.12])) <= b_ub).all()  # inside the polytope as printed
    net = pr.networks.three_node(x=1e-9)
    net.ext_grid["vm_pu"] = 1.05
    point = table_of("load", [1.12, 0.0], [0.0, 0.0])
    assert 1 - replay(net, point).res_bus.vm_pu[1] / 1.05 == pytest.approx(0.01026, abs=1e-5)
    region = pr.restriction(net, method="paper", delta=0.01)
    assert not region.contains(point) and region.contains(0.9 * point)


def test_corners_of_the_papers_polytope():
    net = pr.networks.three_node()
    region = pr.restriction(net, method="paper", delta=0.1)
    assert region.maximize(table_of("load", [1.0, 1.0], [0, 0])).p_mw.sum() == pytest.approx(6.69421, abs=1e-4)
    for point in region.sample(5, seed=0):
        confirmed(net, point)


@pytest.mark.parametrize("seed", [1, 2])
def test_wangs_region_has_a_power_flow_within_its_radius(seed):
    net, rng = random_net(seed), np.random.default_rng(seed)

    def voltages(solved):
        return solved.res_bus.vm_pu * np.exp(1j * np.deg2rad(solved.res_bus.va_degree))

    unloaded = random_net(seed)
    unloaded.load["scaling"] = unloaded.sgen["scaling"] = 0.0
    w, anchor, start = voltages(run_pf(unloaded)), voltages(net), pr.restriction(net).anchor
    region, inside = pr.wang_region(net, delta=0.1), 0
    for size in np.geomspace(0.02, 5, 12) * net.trafo.sn_mva[0]:
        point = start + rng.normal(size=start.shape) * size
        if region.contains(point):
            inside += 1
            assert ((voltages(replay(net, point)) - anchor) / w).abs().max() <= region.radius(point) <= 0.1
    assert 2 < inside < 12


@pytest.mark.parametrize("name", ["case33bw", "cigre_lv", "simbench_lv_rural3"])
@pytest.mark.slow
def test_on_real_feeders(name):
    net = feeders.study(feeders.FEEDERS[name], "charging")
    result = pr.runopp(net, method="paper")
    assert cost(confirmed(net, result.setpoints)) < 0.5 * feeders.REFERENCE["cost"][f"{name}/charging"]
    assert result.history.cost[0] == 0


def test_a_cost_on_the_exchange_is_followed():
    net = feeders.study(feeders.FEEDERS["cigre_lv"], "losses")
    result = pr.runopp(net, method="paper")
    assert cost(confirmed(net, result.setpoints)) < cost(replay(net, result.iterates[0])) - 1e-3


def test_a_start_beyond_delta_names_the_delta_needed():
    with pytest.raises(pr.OptionError, match=r"delta above 0\.15"):
        pr.runopp(feeders.study(feeders.FEEDERS["cigre_mv"], "charging"), method="paper")


def test_large_nets_are_refused():
    net = curtailed()
    buses = pp.create_buses(net, 600, 20.0)
    pp.create_lines(net, [1] * 600, buses, 0.01, net.line.std_type[0])
    with pytest.raises(pr.UnsupportedNetError, match="default method"):
        pr.runopp(net, method="paper")


def test_infeasible_is_only_claimed_with_proof():
    net = pr.networks.two_node(delta=0.05, flexible=True)
    net.sgen["min_p_mw"] = 0.077
    with pytest.raises(pr.InfeasibleError, match="was found, though one may exist") as caught:
        pr.runopp(net)
    assert not caught.value.proved
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 1.09, 1.1
    with pytest.raises(pr.InfeasibleError, match="No dispatch exists"):
        pr.lower_bound(net)


@pytest.mark.parametrize(
    ("capacitors", "lowest", "bus", "lost"), [(False, 0.92611, 39, 0.41432), (True, 0.95856, 22, 0.32661)]
)
def test_the_sce47_figures(capacitors, lowest, bus, lost):
    net = run_pf(pr.networks.sce47_peak(capacitors=capacitors))
    assert net.res_bus.vm_pu.min() == net.res_bus.vm_pu[bus] == pytest.approx(lowest, abs=1e-5)
    assert net.res_line.pl_mw.sum() == pytest.approx(lost, abs=1e-5)


def test_no_limit_binds_on_sce47_in_physical_units():
    result = pr.runopp(pr.networks.sce47("max", bound=0.03, scaling="physical"))
    assert result.cost == pytest.approx(-41 * 0.03) and result.binding.empty
