"""The proof of a range in a turned frame, on halves and on separate feeders, held against the true solutions."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.nodal.equations import State
from pp_polyrestrict._proofs.nodal import faces, ranges
from pp_polyrestrict._proofs.nodal import response as response_module
from pp_polyrestrict._proofs.nodal.box import box_around
from pp_polyrestrict._proofs.nodal.expansion import expand
from pp_polyrestrict._proofs.nodal.feeders import split_off_feeder
from pp_polyrestrict._proofs.nodal.frames import turned
from pp_polyrestrict._proofs.nodal.functions import Phasors
from pp_polyrestrict._proofs.nodal.range_limits import RangeLimits
from pp_polyrestrict._proofs.nodal.response import Response

from ..support.circuits import Toy, grid_points, limit_rows, two_bus_voltage
from ..support.pitfalls import plant

ROUNDING = 1e-11
# A ring behind a transformer, which turns it by up to 0.17.
SUBSTATION = Toy(
    [(0, 1, 0.02 + 1j), (1, 2, 0.1 + 0.1j), (2, 3, 0.2 + 0.1j), (1, 3, 0.2 + 0.2j)],
    power={2: 0.05 + 0.02j, 3: 0.03},
    slack=1.02 * np.exp(0.4j),
)
DIRECTIONS = [{1: 0.08}, {2: 0.05}, {3: 0.04}]


def response_with(toy, directions, C, bound, anchor=None):
    """The limits are said to lie at bus 1, behind the transformer."""
    limits = replace(limit_rows(C, bound), node=np.ones(len(C), int))
    formulation = toy.formulation.under(replace(toy.formulation.problem, limits=limits))
    anchor = anchor or toy.solve()
    box = box_around(formulation.equations(toy.u()), toy.moves(directions))
    return Response(box, State(anchor.V, anchor.exchange), np.arange(formulation.problem.quantities.measured))


@pytest.fixture(scope="module")
def solutions():
    return [SUBSTATION.solve_at(DIRECTIONS, t) for t in grid_points(len(DIRECTIONS))]


@pytest.mark.parametrize("offset", [0.0, 0.1])
def test_the_frame_holds_each_true_solution(solutions, offset):
    """With an offset, the anchor is the solution of other powers."""
    anchor = SUBSTATION.solve_at(DIRECTIONS, np.full(3, offset))
    plain = response_with(SUBSTATION, DIRECTIONS, SUBSTATION.rows(), 0.0, anchor)
    response = turned(plain)
    expansion = expand(response)
    phasors = Phasors.of(expansion, response.entries)
    reference = response.frame.reference.item()
    assert expansion.most.d[1:].max() < 0.6 * expand(plain).most.d.max()
    assert abs((response.correction[reference] / anchor.V[reference]).imag) < ROUNDING
    for t, solution in zip(grid_points(3), solutions, strict=True):
        turn = np.exp(1j * np.angle(anchor.V[reference] / solution.V[reference]))
        forcing = SUBSTATION.forcing(anchor.V, response.jacobian.fed, replace(solution, V=turn * solution.V))
        assert (np.abs(forcing + (expansion.X @ t) * (expansion.D @ t)) <= expansion.error + ROUNDING).all()
        in_frame = solution.phasors * np.where(response.squared, turn, 1.0)
        assert (np.abs(in_frame - phasors.middle - phasors.first_order @ t) <= expansion.phasor_error + ROUNDING).all()

        corner = response.of_part(t, 0 * t, response.entries)
        assert expansion.encloses(corner.jacobian)
        np.testing.assert_allclose(corner.middle, in_frame, atol=1e-9)


def test_a_part_of_the_box_keeps_the_frame():
    response = turned(response_with(SUBSTATION, DIRECTIONS, SUBSTATION.rows(), 0.0))
    t = np.array([1.0, 1.0, 0.0])
    step = np.array([0.0, 0.0, 1e-4])
    face = Phasors.of(expand(response.of_part(t, 1 - t, response.entries)), response.entries)
    ahead, behind = (response.of_part(t + way * step, 0 * t, response.entries).middle for way in (1, -1))
    np.testing.assert_allclose(face.first_order[:, 0], (ahead - behind) / 2e-4, atol=1e-7)


def test_no_bound_in_the_frame_is_below_a_true_value(solutions):
    C = SUBSTATION.rows()
    highest = np.max([C @ solution.y for solution in solutions], axis=0)
    response = response_with(SUBSTATION, DIRECTIONS, C, highest - 1e-6)
    assert (RangeLimits(expand(turned(response))).excess() >= 1e-6 - ROUNDING).all()


def test_the_slacks_of_one_island_turn_together_and_apart_from_the_others():
    """Two slacks with unlike angles feed bus 3, and a third feeds bus 4. The true voltages are those of pp.runpp."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 1.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for slack, (bus, degrees) in enumerate([(3, 0.0), (3, 2.0), (4, 30.0)]):
        pp.create_ext_grid(net, slack, va_degree=degrees)
        pp.create_line_from_parameters(net, slack, bus, 1.0, 0.02, 1.0, 0.0, 1.0)
    plant(net, 3, 0.2)
    plant(net, 4, 0.1)
    reading = read_net(net, Purpose(costs=False), {"calculate_voltage_angles": True})
    units = reading.problem.units
    middle = reading.formulation.power_flow(units.idle(reading.present))
    box = box_around(middle.equations, 0.1 * units.directions(units.layout.p))
    response = turned(Response(box, middle.state, np.arange(5)))
    phasors = Phasors.of(expand(response), response.entries)
    assert len(response.frame.reference) == 2

    t = np.array([1.0, -1.0])
    net.sgen["p_mw"] = (box.directions.moves @ t)[units.layout.p]
    pp.runpp(net, calculate_voltage_angles=True, numba=False, init="dc")
    V = np.empty(5, complex)
    V[reading.source.grid.bus_node] = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    predicted = phasors.middle + phasors.first_order @ t
    assert (np.abs(V * response.frame.turn(V) - predicted) <= phasors.expansion.phasor_error).all()


def test_an_anchor_with_another_slack_voltage_is_not_turned():
    other = replace(SUBSTATION, slack=1.03 * np.exp(0.4j)).solve()
    assert turned(response_with(SUBSTATION, DIRECTIONS, SUBSTATION.rows(), 0.0, other)) is None


@pytest.mark.parametrize("way", [1.0, -1.0])
def test_the_rows_that_failed_are_bounded_on_both_halves(way, monkeypatch):
    monkeypatch.setattr(faces, "_bound_by_slopes", lambda phasors, models, depth: np.inf)
    toy = Toy.chain(1.0, power={1: 0.1})
    C = np.array([1.0, 1.0, -1.0])[:, None] * toy.rows()[1]
    highest = np.array([2.0, 1.0, -(two_bus_voltage(1.0, 0.2) ** 2)])
    response = response_with(toy, [{1: way * 0.1}], C, highest - 1e-6)
    whole = RangeLimits(expand(response)).excess()
    excess = ranges.prove_box(response)
    assert excess[0] == whole[0] < 0
    assert (excess[1:] >= 1e-6 - ROUNDING).all() and (excess[1:] < 0.5 * whole[1:]).all()


def test_a_half_on_the_lower_branch_proves_nothing_of_the_whole(monkeypatch):
    def lower_branch(equations, start, jacobian):
        vm = 1 - two_bus_voltage(1.0, equations.drawn[1].real)
        return State(np.array([1.0, vm + 0j]), np.array([1 - vm + 0j]))

    toy = Toy.chain(1.0, power={1: 0.2})
    response = response_with(toy, [{1: 0.03}], toy.rows()[1:2], two_bus_voltage(1.0, 0.17) ** 2 - 1e-6)
    monkeypatch.setattr(response_module, "newton", lower_branch)
    assert ranges.prove_box(response) >= 1e-6 - ROUNDING


def test_without_a_unique_solution_the_halves_have_to_prove_all_rows():
    toy = Toy.chain(1.0, power={1: 0.1})
    expansion = expand(response_with(toy, [{1: 0.1}], toy.rows()[1:2], 1.0))
    vars(expansion)["slope_error"] = None
    assert ranges._refine_by_halves(expansion, np.array([0.5]), 6) == 0.5


# Two feeders on one slack. The first is too wide for one expansion.
FEEDERS = Toy([(0, 1, 1.0), (0, 2, 1.0)], power={1: -0.2, 2: 0.1})


@pytest.mark.parametrize("row", ["first", "second", "both", "exchange", "setpoint"])
def test_feeders_are_proved_apart_only_in_what_they_do_not_share(row):
    at = FEEDERS.formulation.problem.quantities
    entries = {"first": [1], "second": [2], "both": [1, 2], "exchange": [at.P[0]], "setpoint": [2, at.u[1]]}[row]
    C = np.zeros((1, at.size))
    C[0, entries] = 1.0
    directions = [{1: 0.42}, {2: 0.05}]
    highest = max(C @ FEEDERS.solve_at(directions, t).y for t in grid_points(2, 2))
    response = response_with(FEEDERS, directions, C, highest - 1e-6)
    assert expand(response) is None
    assert bool(split_off_feeder(response.box, 1)) == (row in ("first", "second"))
    assert 1e-6 - ROUNDING <= ranges.prove_box(response) < 0.03


def test_each_feeder_needs_its_solution():
    no_rows = FEEDERS.rows()[:0]
    assert len(ranges.prove_box(response_with(FEEDERS, [{1: 0.42}, {2: 0.1}], no_rows, 0.0))) == 0
    assert ranges.prove_box(response_with(FEEDERS, [{1: 0.42}, {2: 0.151}], no_rows, 0.0)) is None
