"""Each term of the nodal proof of a range, held against the true solutions in boxes that are nearly too wide."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._equations.nodal.equations import State
from pp_polyrestrict._proofs import SetpointBox, prove_range
from pp_polyrestrict._proofs.nodal import faces
from pp_polyrestrict._proofs.nodal import response as response_module
from pp_polyrestrict._proofs.nodal.box import box_around
from pp_polyrestrict._proofs.nodal.expansion import expand, solve_contraction
from pp_polyrestrict._proofs.nodal.faces import bound_functions
from pp_polyrestrict._proofs.nodal.functions import LinearFunctions, Phasors
from pp_polyrestrict._proofs.nodal.majorants import covering_sectors
from pp_polyrestrict._proofs.nodal.range_limits import RangeLimits
from pp_polyrestrict._proofs.nodal.response import Response

from ..support.circuits import BOXES, Toy, grid_points, two_bus_voltage, with_limits

ROUNDING = 1e-11


class Expanded:
    """The expansion of a box around an anchor, which is the true solution at `offset`, and the true solutions."""

    def __init__(self, toy, directions, offset=0.0, levels=3):
        self.toy = toy
        self.directions = directions
        self.t = grid_points(len(directions), levels)
        self.solutions = [toy.solve_at(directions, t) for t in self.t]
        self.C = toy.rows()
        self.highest = np.max([self.C @ solution.y for solution in self.solutions], axis=0)
        # Each limit lies just inside its highest value, so that every row takes the finest bound there is.
        formulation = with_limits(toy.formulation, self.C, self.highest - 1e-6)
        anchor = toy.solve_at(directions, np.full(len(directions), offset))
        entries = np.arange(formulation.problem.quantities.measured)
        box = box_around(formulation.equations(toy.u()), toy.moves(directions))
        self.response = Response(box, State(anchor.V, anchor.exchange), entries)
        self.expansion = expand(self.response)
        self.phasors = Phasors.of(self.expansion, entries)

    def forcing(self, solution):
        jacobian = self.response.jacobian
        whole = self.toy.forcing(jacobian.V, jacobian.fed, solution)
        assert np.abs(np.delete(whole[: self.toy.buses], self.response.port_numbers)).max(initial=0.0) < ROUNDING
        return np.append(whole[self.response.port_numbers], whole[self.toy.buses :])

    def third_order(self, t):
        forcing = self.forcing(self.toy.solve_at(self.directions, t))
        return forcing + (self.expansion.X @ t) * (self.expansion.D @ t)


def narrowed(directions, share):
    return [{bus: share * power for bus, power in change.items()} for change in directions]


def prove(toy, directions, C, bound):
    ends = np.ones(len(directions))
    box = SetpointBox(toy.u(), toy.moves(directions), -ends, ends)
    return prove_range(with_limits(toy.formulation, C, bound), box)


@pytest.mark.parametrize(("share", "offset"), [(1.0, 0.0), (0.2, 1.0), (0.2, -1.0)])
@pytest.mark.parametrize("name", BOXES)
def test_the_expansion_holds_each_true_solution(name, share, offset):
    toy, directions = BOXES[name]
    case = Expanded(toy, narrowed(directions, share), offset)
    expansion = case.expansion
    for t, solution in zip(case.t, case.solutions, strict=True):
        forcing = case.forcing(solution)
        assert (np.abs(forcing) <= expansion.h + ROUNDING).all()
        assert (np.abs(forcing + (expansion.X @ t) * (expansion.D @ t)) <= expansion.error + ROUNDING).all()
        beyond_first_order = solution.phasors - case.phasors.middle - case.phasors.first_order @ t
        assert (np.abs(beyond_first_order) <= expansion.phasor_error + ROUNDING).all()
        equations = case.response.box.part(t, 0 * t).middle
        assert expansion.encloses(equations.jacobian(State(solution.V, solution.exchange)))
    limits = RangeLimits(expansion)
    assert (limits.first_bound >= 1e-6 - ROUNDING).all()
    assert (limits.excess() >= 1e-6 - ROUNDING).all()


def test_an_anchor_that_holds_another_voltage_is_allowed_for():
    toy, directions = BOXES["gen"]
    case = Expanded(toy, narrowed(directions, 0.01))
    other = replace(toy, gens={1: 1.01}).solve()
    expansion = expand(replace(case.response, anchor=State(other.V, other.exchange)))
    assert (RangeLimits(expansion).first_bound >= 1e-6 - ROUNDING).all()


@pytest.mark.parametrize("name", BOXES)
def test_the_slopes_of_the_error_are_within_their_bound(name):
    case = Expanded(*BOXES[name], levels=2)
    for t in case.t:
        for entry, step in enumerate(1e-5 * np.eye(len(t))):
            slope = (case.third_order(t + step) - case.third_order(t - step)) / 2e-5
            assert (np.abs(slope) <= case.expansion.slope_error[:, entry] + 1e-6).all()


def test_only_a_contraction_has_slopes():
    right = np.ones((2, 1))
    swap = np.array([[0.0, 1.0], [1.0, 0.0]])
    np.testing.assert_allclose(solve_contraction(0.5 * swap, right, np.ones(2)), 2.0)
    assert solve_contraction(swap, right, np.ones(2)) is None
    assert solve_contraction(1.1 * swap, right, np.ones(2)) is None


@pytest.mark.parametrize("depth", [0, 1])
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("name", ["resistance", "near_collapse", "gen"])
def test_a_maximum_between_the_corners_is_not_missed(name, sign, depth):
    """A tilt moves the maximum of the last phasor that changes through the box, ahead of that of its quadratic.

    At a depth of 1 the box counts as a face, and is halved.
    """
    case = Expanded(*BOXES[name], levels=41)
    phasor = 1 if name != "gen" else len(case.phasors.which) - 1
    values = sign * np.array([solution.phasors[phasor].real for solution in case.solutions])
    t = case.t[:, 0]
    tilts = -np.gradient(values, t, edge_order=2)[::2]
    highest = (values + tilts[:, None] * t).max(axis=1)
    on_phasors = np.zeros((len(tilts), len(case.phasors.which)), complex)
    on_phasors[:, phasor] = sign
    functions = LinearFunctions(
        np.arange(len(tilts)), sp.csr_matrix(on_phasors), sp.csr_matrix(tilts[:, None]), 1e-6 - highest
    )
    assert (bound_functions(case.phasors, functions, depth) >= 1e-6 - ROUNDING).all()


@pytest.mark.parametrize("name", BOXES)
def test_the_sectors_cover_each_phasor(name):
    case = Expanded(*BOXES[name], levels=5)
    which = np.flatnonzero(case.response.squared)
    sectors = covering_sectors(case.phasors, which)
    for solution in case.solutions:
        phasors = solution.phasors[which]
        bound = np.full(len(which), -np.inf)
        np.maximum.at(bound, sectors.owner, (sectors.factor * phasors[sectors.owner]).real)
        assert (np.abs(phasors) <= bound + ROUNDING).all()


def test_another_solution_is_not_taken_for_the_enclosed_one():
    toy, directions = BOXES["resistance"]
    case = Expanded(toy, directions)
    own = case.response.jacobian
    assert case.expansion.encloses(own)
    low = np.array([1.0, 1 - two_bus_voltage(1.0, 0.1)])
    assert not case.expansion.encloses(replace(own, V=low + 0j))
    assert not case.expansion.encloses(replace(own, fed=own.fed - [0.0, 0.2]))


def test_a_power_flow_on_the_lower_branch_proves_nothing_of_a_corner(monkeypatch):
    def lower_branch(equations, start, jacobian):
        vm = 1 - two_bus_voltage(1.0, equations.drawn[1].real)
        return State(np.array([1.0, vm + 0j]), np.array([1 - vm + 0j]))

    case = Expanded(Toy.chain(1.0, power={1: 0.15}), [{1: 0.07}])
    monkeypatch.setattr(response_module, "newton", lower_branch)
    assert (RangeLimits(case.expansion).excess() >= 1e-6 - ROUNDING).all()


def test_a_power_flow_that_stops_short_of_a_corner_is_allowed_for(monkeypatch):
    def stopping_short(equations, start, jacobian):
        vm = two_bus_voltage(1.0, 0.1 + 0.9999 * (equations.drawn[1].real - 0.1))
        return State(np.array([1.0, vm + 0j]), np.array([1 - vm + 0j]))

    case = Expanded(*BOXES["resistance"])
    monkeypatch.setattr(response_module, "newton", stopping_short)
    monkeypatch.setattr(faces, "_MOST_FACES", (0,))
    assert (RangeLimits(case.expansion).excess() >= 0.99e-6).all()


@pytest.mark.parametrize("way", [1.0, -1.0])
def test_a_box_is_proved_by_halves_only_if_both_are(way):
    """The load goes from an export of 0.6 to about the collapse, which is too far for one expansion."""
    toy = Toy.chain(1.0, power={1: -0.2})
    directions = [{1: way * 0.44}]
    middle = toy.formulation.power_flow(toy.u())
    assert expand(Response(box_around(middle.equations, toy.moves(directions)), middle.state, np.arange(2))) is None
    C = np.array([1.0, -1.0])[:, None] * toy.rows()[1]
    highest = np.array([two_bus_voltage(1.0, -0.64) ** 2, -(two_bus_voltage(1.0, 0.24) ** 2)])
    assert (prove(toy, directions, C, highest - 1e-6) >= 1e-6 - ROUNDING).all()
    assert (prove(toy, directions, C, highest + 1e-2) <= 0).all()
    assert prove(toy, [{1: way * 0.4501}], C, highest) is None


def test_a_box_with_no_limit_rows_still_needs_a_solution():
    toy = BOXES["resistance"][0]
    no_rows = toy.rows()[:0]
    assert len(prove(toy, [{1: 0.1}], no_rows, 0.0)) == 0
    assert prove(toy, [{1: 0.151}], no_rows, 0.0) is None


def test_directions_that_draw_alike_add_up_unless_a_limit_tells_them_apart():
    toy = BOXES["resistance"][0]
    directions = [{1: 0.03}, {1: -0.05}]
    least_v = -prove(toy, directions, -toy.rows()[1:2], -1.0).item() + 1.0
    assert least_v == pytest.approx(two_bus_voltage(1.0, 0.18) ** 2, rel=1e-3)

    # A second load on the same bus, and a limit on the difference between the two.
    problem = toy.formulation.problem
    layout = problem.units.layout
    demand = problem.units.demand.tolil()
    demand[:, layout.p[0]] = [[0.0], [1.0]]
    formulation = toy.formulation.under(replace(problem, units=replace(problem.units, demand=demand.tocsr())))
    difference = np.zeros((1, problem.quantities.size))
    difference[0, problem.quantities.u[layout.p]] = 1.0, -1.0
    box = SetpointBox(toy.u(), problem.units.directions(layout.p), np.full(2, -0.02), np.full(2, 0.02))
    assert prove_range(with_limits(formulation, difference, 0.01), box) == pytest.approx([0.03])
