"""What the gate tests of a horizon: each need's energy, each step's limits on a storage, and each case's own proof."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations import cases
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.horizon import Horizon
from pp_polyrestrict._model.needs import Needs
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._model.storage import Storage
from pp_polyrestrict._proofs import Dispatch, NotProved, UnreachableEnergy, certify, proved_excess

from ..support import unbalanced
from ..support.horizons import Case, add_battery, add_charger, grid_prices, needs, two_bus


@pytest.fixture(scope="module")
def horizon():
    """A load needs 1 in the last two of three steps. An empty storage may hold 1, then 0.5, then 1."""
    net = two_bus([1.0]).net
    add_charger(net, 1, 1.0)
    add_battery(net, 1, 1.0, 1.0, 0.0)
    one = np.ones(1)
    storage = Storage(np.array([1]), 0 * one, np.zeros((3, 1)), np.array([[1.0], [0.5], [1.0]]), one, one, one)
    need = Needs(one, np.zeros(2, int), np.array([1, 2]), np.zeros(2, int))
    return Horizon([read_net(net, Purpose()).problem] * 3, storage, need)


@pytest.mark.parametrize(
    ("load", "storage", "holds"),
    [
        ([0.0, 0.4, 0.6], [0.0, 0.5, 0.5], True),
        ([0.0, 0.4, 0.4], [0.0, 0.0, 0.0], True),
        ([0.0, 0.4, 0.6 + 1e-9], [0.0, 0.0, 0.0], False),
        ([1.0, 0.4, 0.4 - 1e-9], [0.0, 0.0, 0.0], False),
        ([0.0, 0.4, 0.6], [0.0, 0.5 + 1e-9, 0.0], False),
    ],
)
def test_a_need_gets_from_what_is_promised_to_what_it_wants(horizon, load, storage, holds):
    promised = horizon.stack_promising(np.array([0.8]))
    u = horizon.problem.units.idle(horizon.problem.units.upper)
    u[horizon.u_entries[:, :2]] = np.transpose([load, storage])
    formulation = formulate(horizon.problem)
    assert (Dispatch(formulation.power_flow(u)).objection(promised) is None) == holds
    certify(promised, Dispatch(formulation.power_flow(promised.problem.project(u))))


@pytest.mark.parametrize(("least", "proved"), [(1.5, False), (1.51, True)])
def test_a_ceiling_on_the_way_bounds_what_a_storage_can_reach(horizon, least, proved):
    storage = replace(horizon.storage, least=np.array([[0], [0], [least]]), most=np.array([[2], [0.5], [2.0]]))
    tight = replace(horizon, storage=storage)
    assert (UnreachableEnergy(tight).objection(tight.stack) is None) == proved


@pytest.fixture
def street(monkeypatch):
    monkeypatch.setattr(cases, "_LARGE_CASE", 0)
    net = unbalanced.street()
    unbalanced.add_unit(net, "asymmetric_load", 3, "b", 0.05)
    net.poly_cost = net.poly_cost.iloc[:0]
    return net


def test_each_case_is_proved_on_its_own_as_in_the_whole(street):
    reading = read_net(street, Purpose(three_phase=True))
    heavier = reading.problem.with_demand(reading.problem.demand.power)
    both = stack([reading.problem, heavier], shared=False)
    by_case = cases.formulate_stack(both, [reading.formulation, reading.formulation.under(heavier)])
    assert isinstance(by_case, cases.CaseByCase)

    u = both.u_entries.join([reading.present, reading.problem.units.upper])
    point = by_case.power_flow(u)
    assert proved_excess(point) == pytest.approx(proved_excess(formulate(both.problem).power_flow(u)), abs=1e-9)
    with pytest.raises(NotProved, match="a limit"):
        certify(both, Dispatch(point))

    # The second case's voltages are far from any solution.
    V = point.V.copy()
    V[both.islands.nodes[1]] *= 0.3
    assert np.isinf(proved_excess(by_case.point_at(u, V, point.y))).all()
    with pytest.raises(ValueError, match="no other problem"):
        by_case.under(both.problem.with_demand(both.problem.demand.power))
    with pytest.raises(ValueError, match="no other problem"):
        cases.formulate_stack(both, [reading.formulation] * 2)


@pytest.mark.slow
def test_a_plan_case_by_case_is_that_of_the_whole(street, monkeypatch):
    case = Case(street, grid_prices(street, [5, 50, 10, 30]), 1.0)
    options = {
        "energy_needs": needs((1, 1, 4, 0.04), et="asymmetric_load"),
        "three_phase": True,
        "cross_check_every": 0,
    }
    by_case = case.schedule(**options)
    monkeypatch.undo()
    assert len(by_case.binding) and by_case.cost == pytest.approx(case.schedule(**options).cost, rel=1e-6)
