"""A coupling with nothing but its three methods works in the search, against closed forms and pp.runpp."""

from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._model.coupling import Block, Constraints, Coupling
from pp_polyrestrict._model.horizon import Horizon
from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._model.storage import Storage
from pp_polyrestrict._proofs import Dispatch, NotProved, certify
from pp_polyrestrict._search.optimise import optimise
from pp_polyrestrict._search.run import Budget, StopReason
from pp_polyrestrict._search.start import NoFeasiblePoint, feasible_start

from ..support.horizons import add_battery
from ..support.judge import bisect, run_pf, violations
from ..support.pitfalls import MV_CABLE, mv_feeder, plant


@dataclass(frozen=True, eq=False)
class SharedInverter(Coupling):
    """The sum of some active powers is bounded."""

    entries: np.ndarray
    most: float

    def holds(self, u):
        return u[self.entries].sum() <= self.most + TOLERANCE

    def project(self, u):
        u = u.copy()
        u[self.entries] *= self.most / max(u[self.entries].sum(), self.most)
        return u

    def linearised(self, u):
        row = np.zeros((1, len(u)))
        row[0, self.entries] = 1.0
        return Block(at_most=[Constraints(setpoints=row, bound=self.most - row @ u)])


class WithinCircle(SharedInverter):
    """Their Euclidean norm is bounded, which a row only touches."""

    def holds(self, u):
        return np.linalg.norm(u[self.entries]) <= self.most + TOLERANCE

    def project(self, u):
        u = u.copy()
        u[self.entries] *= self.most / max(np.linalg.norm(u[self.entries]), self.most)
        return u

    def linearised(self, u):
        row = np.zeros((1, len(u)))
        row[0, self.entries] = 2 * u[self.entries]
        return Block(at_most=[Constraints(setpoints=row, bound=self.most**2 - row @ u / 2)])


def two_plants(far_km=2.0, meshed=False, p_mw=0.0):
    """The far plant is paid more. The base is 1 MVA, so that u is in MW."""
    net, buses = mv_feeder([1.0, far_km])
    if meshed:
        pp.create_line(net, 0, buses[1], 3 * far_km, MV_CABLE, max_loading_percent=100.0)
    plant(net, buses[0], 6.0, -1.0, p_mw=p_mw)
    plant(net, buses[1], 6.0, -2.0, p_mw=p_mw)
    return net


def solve(net, kind, most, cases=1):
    """Couple all the plants of all the cases, and return their certified powers."""
    reading = read_net(net, Purpose())
    plain = stack([reading.problem] * cases, shared=False)
    plants = plain.problem.units.layout.p
    coupled = plain.coupled(kind(plants, most))
    start = feasible_start(formulate(coupled.problem), plain.u_entries.join([reading.present] * cases))
    run = optimise(start)
    assert run.stop_reason is StopReason.CONVERGED
    for iterate in run.iterates:
        certify(coupled, Dispatch(iterate.point))
    return run.answer.u[plants]


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("p_mw", [0.0, 3.9], ids=["from_inside", "from_outside"])
def test_the_better_paid_plant_goes_first(meshed, p_mw):
    net = two_plants(meshed=meshed, p_mw=p_mw)
    assert solve(net, SharedInverter, 7.0) == pytest.approx([1.0, 6.0], abs=1e-5)


def test_a_coupling_and_a_limit_of_the_net_bind_together():
    net = two_plants(far_km=18.0, p_mw=6.0)
    found = solve(net, SharedInverter, 7.0)

    def feasible(far_mw):
        net.sgen["p_mw"] = [7.0 - far_mw, far_mw]
        return not violations(run_pf(net))

    far_mw = bisect(feasible, 1.0, 6.0, 16)
    assert 2 < far_mw < 5
    assert found == pytest.approx([7.0 - far_mw, far_mw], abs=1e-3)


def test_a_coupling_across_cases():
    near, far = solve(two_plants(p_mw=3.9), SharedInverter, 13.0, cases=2).reshape(2, 2).T
    assert far == pytest.approx([6.0, 6.0], abs=1e-5)
    assert near.sum() == pytest.approx(1.0, abs=1e-5)


@pytest.mark.parametrize("cases", [1, 2])
def test_a_coupling_that_is_not_linear(cases):
    """On a circle, a linear cost is least in the direction of the prices."""
    prices = np.tile([1.0, 2.0], cases)
    found = solve(two_plants(), WithinCircle, 5.0, cases)
    assert prices @ found == pytest.approx(5.0 * np.linalg.norm(prices), rel=1e-3)


def test_a_coupling_that_the_units_limits_rule_out():
    net = two_plants(p_mw=3.0)
    net.sgen["min_p_mw"] = 2.0
    with pytest.raises(NoFeasiblePoint):
        solve(net, SharedInverter, 3.0)


def test_the_gate_refuses_a_point_that_breaks_the_coupling():
    reading = read_net(two_plants(p_mw=3.9), Purpose())
    coupled = stack([reading.problem]).coupled(SharedInverter(reading.problem.units.layout.p, 7.0))
    with pytest.raises(NotProved):
        certify(coupled, Dispatch(formulate(coupled.problem).power_flow(reading.present)))


def test_a_matrix_of_the_wrong_shape_is_named():
    class OnItsOwnEntries(SharedInverter):
        def linearised(self, u):
            return Block(at_most=[Constraints(setpoints=np.ones((1, 2)), bound=np.ones(1))])

    with pytest.raises(ValueError, match=r"shape \(1, 2\), where \(1, 5\)"):
        solve(two_plants(), OnItsOwnEntries, 7.0)


def battery_horizon(steps, price=1.0):
    """A battery of 1 MW at the slack, with 1 of its 2 MWh at the start. It keeps 80 % each way, and 90 % each hour."""
    net, _ = mv_feeder([1.0])
    pp.create_poly_cost(net, add_battery(net, 0, 1.0, 2.0, 50.0), "storage", price)
    storage = Storage(
        unit=np.array([0]),
        start=np.array([1.0]),
        least=np.full((steps, 1), 0.2),
        most=np.full((steps, 1), 2.0),
        capacity=np.array([2.0]),
        efficiency=np.array([0.8]),
        retention=np.array([0.9]),
    )
    reading = read_net(net, Purpose())
    horizon = Horizon([reading.problem] * steps, storage)
    return horizon, horizon.joined([reading.present] * steps)


@pytest.mark.parametrize(
    ("p_mw", "holds"),
    [
        ([-0.56, 0.1], True),  # 0.9 - 0.56 / 0.8 = 0.2
        ([-0.560001, 1.0], False),  # too low in between, though not at the end
        ([-0.56, 0.024], False),  # 0.9 * 0.2 + 0.8 * 0.025 = 0.2
        ([1.0, 0.5875], True),  # 0.9 * 1.7 + 0.8 * 0.5875 = 2
        ([1.0, 0.587501], False),
    ],
)
def test_the_energy_holds_up_to_its_limits_and_no_further(p_mw, holds):
    horizon, u = battery_horizon(2)
    u[horizon.storage_entries[:, 0]] = p_mw
    assert horizon.problem.keeps_couplings(u) == holds
    projected = horizon.problem.project(u)
    assert horizon.problem.keeps_couplings(projected)
    assert np.allclose(projected, u, rtol=0, atol=1e-12) == holds


@pytest.mark.parametrize(
    ("steps", "price", "p_mw"),
    [(1, 1.0, [-0.8 * (0.9 - 0.2)]), (2, 1.0, [-0.8 * (0.9 - 0.2 / 0.9), 0.0]), (1, -1.0, [1.0])],
)
def test_storage_is_a_coupling_like_any_other(steps, price, p_mw):
    """Energy leaks, so it is sold at once, down to what the last step has to keep."""
    horizon, u = battery_horizon(steps, price)
    u[horizon.storage_entries] = -1.0
    run = optimise(feasible_start(formulate(horizon.problem), u))
    assert run.answer.u[horizon.storage_entries[:, 0]] == pytest.approx(p_mw, abs=1e-5)


def test_a_full_storage_does_not_charge_and_discharge_at_once():
    """Drawing power pays, and a relaxation could draw 1 MW and waste it."""
    horizon, u = battery_horizon(1, price=-1.0)
    horizon = replace(horizon, storage=replace(horizon.storage, start=np.array([2.0])))
    budget = Budget(iterations=3)
    run = optimise(feasible_start(formulate(horizon.problem), u), budget)
    assert run.stop_reason is StopReason.CONVERGED
    assert run.answer.cost == pytest.approx(-0.2 / 0.8, abs=1e-6)
