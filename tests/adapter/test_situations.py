"""Each situation is held against the changed net, as it is read afresh and as pp.runpp solves it."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, bus_voltages, cross_check, limit_table, read_net, read_positions

from ..support.town import AS_IT_IS, CABLE, MOVING, TOWN, notes, random_cases, read

USUAL = {
    "min_vm_nminus1_pu": "min_vm_pu",
    "max_vm_nminus1_pu": "max_vm_pu",
    "max_loading_percent_nminus1": "max_loading_percent",
    "max_loading_nminus1_percent": "max_loading_percent",
}


def changed(net, cases=None, case=None, outage=None):
    net = copy.deepcopy(net)
    for (table, column), frame in cases.items() if case is not None else ():
        net[table].loc[frame.columns, column] = frame.loc[case].to_numpy()
    if outage is not None:
        et, element = outage.split()
        net[et].loc[int(element), "in_service"] = False
        for table in ("bus", "line", "trafo", "trafo3w"):
            for name in USUAL.keys() & set(net[table]):
                net[table][USUAL[name]] = net[table][name].fillna(net[table][USUAL[name]])
    return net


@pytest.fixture
def net():
    return copy.deepcopy(TOWN)


def limits_at(reading, u=None):
    point = reading.formulation.power_flow(reading.present if u is None else u)
    limits = reading.problem.limits
    table = limit_table(limits, np.arange(len(limits)), limits.excess(point.y), y=point.y)
    names = [name for name in ("et", "element", "column", "phase") if name in table]
    return point, table.replace({"column": USUAL}).set_index(names).sort_index()[["limit", "value"]]


def assert_same_as_afresh(reading, changed_net, purpose=AS_IT_IS):
    point, limits = limits_at(reading)
    afresh = read_net(changed_net, purpose)
    fresh_point, fresh_limits = limits_at(afresh)
    np.testing.assert_allclose(bus_voltages(reading, point.V), bus_voltages(afresh, fresh_point.V), atol=1e-9)
    pd.testing.assert_frame_equal(limits, fresh_limits, atol=1e-6)
    return point


@pytest.mark.parametrize("numbers", [(1, 5, 10), pytest.param((0, 2, 3, 4, 6, 7, 8, 9), marks=pytest.mark.slow)])
def test_each_outage_is_the_net_without_that_branch(net, numbers):
    cases = random_cases(net, [*MOVING, ("bus", "min_vm_pu")], count=1)
    situations = read(net, cases=cases, outages="all")
    assert len(situations) == 11
    for number in numbers:
        reading = situations.reading(number)
        after = changed(net, cases, **reading.labels)
        point = assert_same_as_afresh(reading, after)
        pp.runpp(after, numba=False, tolerance_mva=1e-10, max_iteration=50)
        np.testing.assert_allclose(np.abs(bus_voltages(reading, point.V))[0], after.res_bus.vm_pu, atol=1e-8)
        assert ((situations.nodes(number) < 0) == after.res_bus.vm_pu.isna()).all()
        assert len(reading.present) == len(situations.base.present)


@pytest.mark.slow
@pytest.mark.parametrize("build", [pn.example_multivoltage, pn.mv_oberrhein, pn.case14])
def test_outages_of_stock_nets(build):
    net = build()
    net.bus["min_vm_pu"] = 0.5
    outages = {et: {"index": net[et].index[:: max(len(net[et]) // 6, 1)]} for et in ("line", "trafo", "trafo3w")}
    situations = read(net, outages=outages)
    for number in range(1, len(situations)):
        reading = situations.reading(number)
        after = changed(net, **reading.labels)
        if reading.formulation.power_flow(reading.present) is None:
            with pytest.raises(pp.LoadflowNotConverged):
                pp.runpp(after, numba=False)
        else:
            assert_same_as_afresh(reading, after)


def assert_series_match_readings(situations):
    seen = []
    for group in situations.groups():
        series = group.series
        seen += group.numbers.tolist()
        for k, number in enumerate(group.numbers):
            own = situations.reading(number)
            problem = series.case(k)
            u = series.setpoints(group.reading.present, np.array([k]))[:, 0]
            u_own = u if own.source.purpose.dispatch else own.present
            drawn = problem.demand.power + problem.units.demand @ u
            np.testing.assert_allclose(drawn, own.problem.demand.power + own.problem.units.demand @ u_own, atol=1e-14)
            np.testing.assert_allclose(problem.demand.current, own.problem.demand.current, atol=1e-14)
            np.testing.assert_allclose(problem.demand.impedance, own.problem.demand.impedance, atol=1e-14)
            fixed = problem.units.layout.held[~own.voltage.controllable]
            np.testing.assert_allclose(u[fixed], own.present[fixed])
            np.testing.assert_array_equal(problem.limits.bound, own.problem.limits.bound)
            if own.source.purpose.dispatch:
                powers = problem.units.layout.powers
                np.testing.assert_array_equal(problem.units.upper[powers], own.problem.units.upper[powers])
            if situations.uncertainty is not None:
                np.testing.assert_allclose(problem.uncertain.radius, own.problem.uncertain.radius, atol=1e-14)
                np.testing.assert_allclose(problem.uncertain.centre, own.problem.uncertain.centre, atol=1e-14)
    assert sorted(seen) == list(range(len(situations)))


RANGES = pd.DataFrame({"min_p_mw": [0.0], "max_p_mw": [5.0]}, pd.MultiIndex.from_tuples([("load", 0)]))


@pytest.mark.parametrize("purpose", [AS_IT_IS, Purpose()])
@pytest.mark.parametrize("uncertainty", [None, 0.1, RANGES])
def test_a_series_has_what_each_reading_has(net, purpose, uncertainty, monkeypatch):
    monkeypatch.setattr("pp_polyrestrict._adapter.read.situations.arrays._CELLS_AT_ONCE", 25)
    outages = {"line": {"index": [6, 9]}}
    cases = random_cases(net, MOVING, count=5)
    situations = read(net, purpose, as_it_stands=True, cases=cases, outages=outages, uncertainty=uncertainty)
    assert [len(group) for group in situations.groups()] == [1, 5] * 3
    assert_series_match_readings(situations)


def test_cases_with_other_limit_rows_are_other_groups(net):
    cases = random_cases(net, [("load", "p_mw")], count=5)
    cases["line", "max_i_ka"] = pd.DataFrame({10: [0.2, 0.3, 0.2, 0.2, 0.2]}, cases["load", "p_mw"].index)
    cases["ext_grid", "vm_pu"] = pd.DataFrame({0: [1.0, 1.0, 1.01, 1.11, 0.8]}, cases["load", "p_mw"].index)
    situations = read(net, cases=cases)
    assert sorted(group.numbers.tolist() for group in situations.groups()) == [[0, 2], [1], [3], [4]]
    assert_series_match_readings(situations)


def test_a_held_q_splits_the_groups(net):
    cases = random_cases(net, [("sgen", "q_mvar")])
    assert len(list(read(net, Purpose(), cases=cases).groups())) == 1
    assert len(list(read(net, Purpose(), holds_q=True, cases=cases).groups())) == 3


def test_taps_reach_each_outage(net):
    net.trafo["controllable"] = True
    net.trafo["tap_changer_type"] = "Ratio"
    cases = random_cases(net, [("load", "p_mw")], count=1)
    situations = read(net, Purpose(), cases=cases, outages={"line": {"index": [9]}, "trafo": {"index": [0]}})
    positions = read_positions(situations.base.source)
    moved = situations.on(positions.reading_at(situations.base, positions.present - 1))
    net.trafo["tap_pos"] = positions.values(positions.present - 1)
    for number in range(3):
        reading = moved.reading(number)
        point = assert_same_as_afresh(reading, changed(net, cases, **reading.labels), Purpose(holding="always"))
        assert cross_check(reading, point).max_difference_pu < 1e-8


def test_a_stack_shares_the_voltage_of_a_gen_that_is_cut_off(net):
    situations = read(net, Purpose(), outages={"line": {"index": [6, 9]}})
    cases = situations.stack([0, 1, 2])
    chosen = situations.base.problem.units.free
    assert len(cases.problem.units.free) == len(chosen)
    u = situations.base.present
    severed = situations.setpoints_in(1, u)
    assert not severed[situations.base.problem.units.layout.powers].any()
    assert_same_as_afresh(situations.reading(1), changed(net, outage="line 6"), Purpose(holding="always"))


def test_limits_are_named_after_their_column_and_situation(net):
    net.line.loc[10, "max_loading_percent_nminus1"] = 2.0
    situations = read(net, cases=random_cases(net, MOVING, count=2), outages={"line": {"index": [7]}})
    reading = situations.reading(3)
    assert situations.name(3) == "in case c1 after the outage of line 7"
    point = reading.formulation.power_flow(reading.present)
    with pytest.raises(pr.CrossCheckError, match=f"line 10 {situations.name(3)} .* max_loading_percent_nminus1 of 2"):
        cross_check(reading, point)
    limits = situations.stack([0, 3]).problem.limits
    table = situations.limit_table([0, 3], limits, np.flatnonzero(limits.et == "line"), np.zeros(len(limits)))
    rows = table[table.element > 8].sort_values(["case", "element"])
    assert rows[["column", "case", "outage", "limit"]].to_numpy().tolist() == [
        ["max_loading_percent", "c0", None, 90.0],
        ["max_loading_percent", "c0", None, 90.0],
        ["max_loading_nminus1_percent", "c1", "line 7", 130.0],
        ["max_loading_percent_nminus1", "c1", "line 7", 2.0],
    ]


def test_assumed_voltage_limits_stay_where_the_emergency_ones_are_empty(net):
    for table in ("bus", "gen"):
        net[table] = net[table].drop(columns=["min_vm_pu", "max_vm_pu"])
    _, limits = limits_at(read(net, outages={"line": {"index": [7]}}).reading(1))
    assert limits.limit["bus", 9, "min_vm_pu"] == 0.85
    assert limits.limit["bus", 9, "max_vm_pu"] == 1.1
    assert limits.limit["bus", 4, "min_vm_pu"] == 0.9


def test_situations_pickle_without_their_caches(net):
    situations = read(net, cases=random_cases(net, MOVING), outages="all")
    size = len(pickle.dumps(situations))
    demand = [situations.reading(number).problem.demand.power for number in range(len(situations))]
    assert len(pickle.dumps(situations)) == size
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(situations)).reading(20).problem.demand.power, demand[20])


@pytest.mark.slow
def test_three_phases():
    net = pp.create_empty_network()
    hv = pp.create_bus(net, 20.0)
    lv = pp.create_buses(net, 4, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, hv, s_sc_max_mva=100.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_transformer(net, hv, lv[0], "0.4 MVA 20/0.4 kV")
    zero = {"vk0_percent": 6.0, "vkr0_percent": 1.4, "mag0_percent": 100.0, "mag0_rx": 0.0, "si0_hv_partial": 0.9}
    net.trafo = net.trafo.assign(vector_group="Dyn", **zero)
    for a, b in [(0, 1), (1, 2), (2, 0), (2, 3)]:
        pp.create_line(net, lv[a], lv[b], 0.1, "NAYY 4x150 SE", max_loading_percent=100.0)
    net.line = net.line.assign(r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=0.0)
    pp.create_asymmetric_load(net, lv[1], 0.01, 0.002, 0.004)
    pp.create_asymmetric_sgen(net, lv[3], 0.0, 0.005, 0.0, controllable=True, min_p_b_mw=0.0, max_p_b_mw=0.01)
    pp.create_load(net, lv[3], 0.01, type="delta")
    cases = random_cases(net, [("asymmetric_load", "p_a_mw"), ("asymmetric_sgen", "p_b_mw"), ("load", "p_mw")], 2)
    options = {"cases": cases, "outages": {"line": {"index": [0, 3]}, "trafo": {"index": [0]}}, "three_phase": True}
    situations = read(net, uncertainty=0.1, **options)
    assert [len(group) for group in situations.groups()] == [2, 2, 2]
    assert_series_match_readings(situations)
    for number in (3, 5):
        reading = situations.reading(number)
        point = assert_same_as_afresh(reading, changed(net, cases, **reading.labels), reading.source.purpose)
        assert cross_check(reading, point).max_difference_pu < 1e-6
    assert "The outage of trafo 0 leaves no branch" in notes(net, **options)


def random_mesh(seed):
    """Two slacks, three gens and some loops, with lengths that make each outage reorder the tree."""
    random = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pp.create_buses(net, 12, 20.0, min_vm_pu=random.uniform(0.9, 0.95, 12), max_vm_pu=random.uniform(1.05, 1.1, 12))
    ends = [(random.integers(bus), bus) for bus in range(1, 12)] + [random.permutation(12)[:2] for _ in range(3)]
    start, end = np.transpose(ends)
    pp.create_lines(net, start, end, random.uniform(2, 9, 14), CABLE, max_loading_percent=random.uniform(80, 100, 14))
    for k, bus in enumerate(random.permutation(12)[:5]):
        ranges = {"min_p_mw": -9.0 - k, "max_p_mw": 9.0 + k, "min_q_mvar": -5.0 - k, "max_q_mvar": 5.0 + k}
        if k < 2:
            pp.create_ext_grid(net, bus, 1.0 + k / 500, k / 10, **ranges)
        else:
            pp.create_gen(net, bus, 0.2 * k, 1.0 + k / 1000, **ranges)
    pp.create_loads(net, net.bus.index, random.uniform(0, 0.3, 12), 0.05)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_outages_of_random_meshes(seed, monkeypatch):
    net = random_mesh(seed)
    if seed % 2:
        monkeypatch.setattr("pp_polyrestrict._adapter.read.rewiring._FEW_NODES", 0)
    situations = read(net, outages="all")
    warned = notes(net, outages="all")
    for number in range(1, len(situations)):
        reading = situations.reading(number)
        assert_same_as_afresh(reading, changed(net, **reading.labels))
        assert (f"{reading.labels['outage']} (" in warned) == (situations.nodes(number) < 0).any()
        ours, rebuilt = reading.problem.limits, reading.limits.rows
        nodes = [sorted(zip(rows.et, rows.element, rows.column, rows.node, strict=True)) for rows in (ours, rebuilt)]
        assert nodes[0] == nodes[1]


def test_an_outage_that_leaves_only_the_slack():
    net = pr.networks.three_node()
    with pytest.warns(pr.PolyrestrictWarning):
        table = pr.hosting_capacity(net, [2], outages="all")
    assert "part of the net: line 0 (2 " in table.attrs["notes"][0]
    assert table.p_mw[2] == pytest.approx(pr.hosting_capacity(net, [2]).p_mw[2], rel=1e-3)
    reading = read(net, outages="all").reading(1)
    assert len(reading.problem.network) == 1
    assert cross_check(reading, reading.formulation.power_flow(reading.present)).max_difference_pu < 1e-9


@pytest.mark.parametrize(
    "labels",
    [pd.date_range("2030-01-01", periods=2, tz="CET"), pd.MultiIndex.from_product([["a"], [1, 2]]), pd.Index([7, 0])],
)
def test_a_case_keeps_its_label(net, labels):
    situations = read(net, as_it_stands=True, cases={("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]}, labels)})
    assert [situations.labels(number)["case"] for number in range(3)] == [None, *labels]
    assert situations.label_columns([2, 0, -1])["case"].tolist() == [labels[1], None, None]
    assert situations.label_columns([2, 1])["case"].tolist() == [labels[1], labels[0]]
    assert situations.name(2) == f"in case {labels.tolist()[1]}"
