"""A limit and a coupling that the package does not have, added as docs/architecture.md says."""

import copy
import inspect
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_net, setpoint_table
from pp_polyrestrict._adapter.check import ignored, schema
from pp_polyrestrict._adapter.read import limits as net_limits
from pp_polyrestrict._adapter.read import reading as net_reading
from pp_polyrestrict._adapter.read.limits.rows import block_of
from pp_polyrestrict._adapter.read.profiles import series
from pp_polyrestrict._adapter.write.crosscheck import measurements
from pp_polyrestrict._equations.choice import formulate, is_radial
from pp_polyrestrict._model.arrays import picking
from pp_polyrestrict._model.coupling import Block, Constraints, Coupling
from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Dispatch, NotProved, certify
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.start import feasible_start

COLUMN = "max_i_lv_ka"
LIMIT = schema.Limit(COLUMN, ("trafo",), "i_lv_ka", "kA", "Shed load behind it, or raise the limit.")
TRAFO = 7  # a label that is not its position
NAME = f"trafo {TRAFO} {COLUMN}"
MOST_KA = 0.3


def lv_current_rows(limits):
    powers = limits.powers
    converted = powers.grid.converted
    network = powers.grid.network
    branch = np.flatnonzero(converted.branch_et == "trafo")
    limit = powers.columns.limit("trafo", "max_i_lv_ka")[converted.branch_row[branch]]
    branch, limit = branch[np.isfinite(limit)], limit[np.isfinite(limit)]
    current = len(converted.branch_et) + branch  # the from ends come first, then the to ends
    base_ka = network.base_mva / (np.sqrt(3) * converted.base_kv[converted.ends[1, branch]])
    for phase, l in zip(network.phase_names, np.split(powers.at.l, len(network.phase_names)), strict=True):
        yield block_of(
            picking(l[current], powers.at.size, base_ka**2),
            limit**2,
            gain=2 * limit**2,
            limit=limit,
            et="trafo",
            element=powers.columns.index("trafo").to_numpy()[converted.branch_row[branch]],
            column="max_i_lv_ka",
            node=network.current_bus[current],
            phase=phase,
            squared=True,
        )


@pytest.fixture
def lv_limit(monkeypatch):
    """The two steps. All but the first and the last patch redo what the package works out from `LIMITS` on import."""
    monkeypatch.setattr(schema, "LIMITS", (*schema.LIMITS, LIMIT))
    for module in (measurements, series):
        monkeypatch.setattr(module, "LIMITS", schema.LIMITS)
    monkeypatch.setitem(schema._LIMIT_OF, COLUMN, LIMIT)
    monkeypatch.setitem(schema.TABLES, "trafo", schema._with_limits("trafo", schema.TABLES["trafo"]))
    monkeypatch.setattr(ignored, "_unread_columns", ignored._unread_columns.__wrapped__)
    monkeypatch.setattr(net_limits, "_BLOCKS", (*net_limits._BLOCKS, lv_current_rows))


def feeder(meshed=False):
    """A transformer with a fixed load and a paid charger behind it. Only the new limit stops the charger."""
    net = pp.create_empty_network(sn_mva=2.0)
    pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, 3, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.63 MVA 20/0.4 kV", index=TRAFO)
    for ends in [(1, 2), (2, 3), (1, 3)][: 3 if meshed else 2]:
        pp.create_line_from_parameters(net, *ends, 0.03, 0.1, 0.08, 0.0, max_i_ka=2.0)
    pp.create_load(net, 2, 0.05, 0.01)
    pp.create_load(net, 3, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.4, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 1, "load", cp1_eur_per_mw=-1.0)
    return net


@pytest.fixture(params=["radial", "meshed"])
def net(request, lv_limit):
    net = feeder(meshed=request.param == "meshed")
    net.trafo[COLUMN] = MOST_KA
    assert is_radial(read_net(net, Purpose()).problem.network) == (request.param == "radial")
    return net


def current_ka(net, charger_mw):
    net = copy.deepcopy(net)
    net.load.loc[1, "p_mw"] = charger_mw
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_trafo.i_lv_ka[TRAFO]


def assert_fills_the_limit(net, charger_mw, share):
    assert share * MOST_KA <= current_ka(net, charger_mw) <= MOST_KA + 1e-8


def names(table):
    return [f"{row.et} {row.element} {row.column}" for row in table.itertuples()]


def test_runopp_keeps_names_and_prices_the_limit(net):
    result = pr.runopp(net)
    p_mw = net.res_load.p_mw[1]
    assert_fills_the_limit(net, p_mw, 0.9999)
    assert names(result.binding) == [NAME]
    mw_per_ka = 1e-4 / (current_ka(net, p_mw + 1e-4) - current_ka(net, p_mw))
    assert result.binding.price.item() == pytest.approx(mw_per_ka, rel=1e-2)


def test_an_envelope_ends_at_the_limit(net):
    envelope = pr.operating_envelopes(net).loc["load", 1]
    assert envelope.max_limit == NAME
    assert_fills_the_limit(net, envelope.max_p_mw, 0.99)


def test_a_hosting_capacity_ends_at_the_limit(net):
    capacity = pr.hosting_capacity(net, [3], kind="load").loc[3]
    assert capacity.limit == NAME
    assert_fills_the_limit(net, capacity.p_mw, 0.999)


def test_a_region_keeps_the_limit(net):
    region = pr.restriction(net)
    furthest = region.maximize(region.anchor[["p_mw"]].assign(p_mw=1.0))
    assert_fills_the_limit(net, furthest.p_mw["load", 1], 0.8)
    assert names(pr.restriction(net, around=pr.runopp(net).setpoints).binding) == [NAME]


def test_validate_lists_the_limit_where_it_is_broken(net):
    assert pr.validate(net).violations.empty
    net.load.loc[1, "p_mw"] = 0.3
    violations = pr.validate(net).violations
    assert names(violations) == [NAME]
    assert violations.value.item() == pytest.approx(current_ka(net, 0.3))


def test_an_infeasible_net_is_told_the_limit_its_unit_and_its_cure(net):
    net.load.loc[0, "p_mw"] = 0.25
    with pytest.raises(pr.InfeasibleError) as caught:
        pr.runopp(net)
    least = current_ka(net, 0.0)
    assert caught.value.proved
    assert str(caught.value).endswith(
        f"trafo {TRAFO} is at {least:.6g} kA, {least - MOST_KA:.3g} kA above its {COLUMN} of 0.3. {LIMIT.cure}"
    )


def test_a_limit_that_no_row_can_stand_for_is_refused(lv_limit, monkeypatch):
    def faults(columns):
        return columns.faults("trafo", columns.limit("trafo", COLUMN) <= 0, f"{COLUMN} is not above 0.")

    monkeypatch.setattr(net_reading, "limit_faults", faults)
    net = feeder()
    net.trafo[COLUMN] = 0.0
    with pytest.raises(pr.InvalidNetError, match=f"trafo {TRAFO}: {COLUMN} is not above 0"):
        pr.runopp(net)


def test_each_limit_names_a_result_that_pandapower_has(lv_limit):
    """A misspelt `result` reads as NaN, which the cross-check takes for no limit."""
    net = pp.create_empty_network()
    # The cross-check works out the first two, and `pp.runpp_3ph` adds the third as it runs.
    in_no_template = {("impedance", "loading_percent"), ("dcline", "p_mw"), ("bus", "unbalance_percent")}
    for limit in schema.LIMITS:
        for et in limit.tables if limit.result else ():
            results = [column for end in ("", "_3ph") for column in net.get(f"_empty_res_{et}{end}", ())]
            assert limit.result in results or (et, limit.result) in in_no_template, (et, limit.column)


def test_the_page_shows_the_rows_that_are_tested_here():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert inspect.getsource(lv_current_rows) in page


@dataclass(frozen=True, eq=False)
class Ramp(Coupling):
    """Two entries of u differ by at most `most`."""

    before: int
    after: int
    most: float

    def holds(self, u):
        return abs(u[self.after] - u[self.before]) <= self.most + TOLERANCE

    def project(self, u):
        u = u.copy()
        u[self.after] = np.clip(u[self.after], u[self.before] - self.most, u[self.before] + self.most)
        return u

    def linearised(self, u):
        rows = np.zeros((2, len(u)))
        rows[:, self.after] = 1.0, -1.0
        rows[:, self.before] = -1.0, 1.0
        return Block(at_most=[Constraints(setpoints=rows, bound=self.most - rows @ u)])


@pytest.mark.parametrize("meshed", [(False, False), (True, True), (False, True)], ids=["radial", "meshed", "mixed"])
def test_a_ramp_ties_two_cases_and_the_gate_holds_an_answer_to_it(meshed):
    """Each case costs (p - wish)^2, so a ramp of 0.1 MW draws the wishes 0.05 and 0.35 in to 0.15 and 0.25."""
    readings = []
    for is_meshed, wish_mw in zip(meshed, (0.05, 0.35), strict=True):
        net = feeder(is_meshed)
        net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = -2 * wish_mw, 1.0
        readings.append(read_net(net, Purpose()))
    free = stack([reading.problem for reading in readings], shared=False)
    unit = readings[0].source.layout.index.get_loc(("load", 1))
    before, after = (free.u_entries[k][case.units.layout.p[unit]] for k, case in enumerate(free.cases))
    ramped = free.coupled(Ramp(before, after, 0.1 / net.sn_mva))
    present = free.u_entries.join([reading.present for reading in readings])

    def solve(cases):
        return optimise(feasible_start(formulate(cases.problem), present)).answer

    def powers_mw(point):
        tables = (setpoint_table(reading, point.y[free.y_entries[k]]) for k, reading in enumerate(readings))
        return [table.p_mw["load", 1] for table in tables]

    assert powers_mw(certify(ramped, Dispatch(solve(ramped))).claim.point) == pytest.approx([0.15, 0.25], abs=1e-5)
    unramped = solve(free)
    assert powers_mw(unramped) == pytest.approx([0.05, 0.35], abs=1e-5)
    with pytest.raises(NotProved, match="coupling"):
        certify(ramped, Dispatch(unramped))
