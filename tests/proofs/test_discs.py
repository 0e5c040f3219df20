"""Each term of the nodal proof of a point, on anchors that are disturbed or near collapse."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
import scipy.sparse as sp

from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._proofs import SetpointBox, has_solution, is_feasible, prove_range, proved_excess
from pp_polyrestrict._proofs.nodal import point as entry
from pp_polyrestrict._proofs.nodal.box import directions_of
from pp_polyrestrict._proofs.nodal.disc_limits import excess_over
from pp_polyrestrict._proofs.nodal.discs import enclose
from pp_polyrestrict._proofs.nodal.inverse import comparison_bound, with_exact_reactive_rows

from ..support.circuits import BOXES, Toy, grid_points, two_bus_voltage, with_limits
from ..support.judge import run_pf
from ..support.random_nets import empty_net, set_shares

ROUNDING = 1e-11
FAR = 1e3  # a bound that leaves every row to the radii alone


def anchor_at(formulation, u, solution):
    """A point that claims this solution for the set-points u, whether it is theirs or not."""
    return formulation.point_at(u, solution.V, np.append(solution.y[: -len(u)], u))


def assert_discs_hold(toy, anchor_solution, solutions, moves=None):
    """The unknowns, the forcing and every row, by the radii and by the adjoint, of each true solution."""
    C = toy.rows()
    highest = np.max([C @ solution.y for solution in solutions], axis=0)
    for bound in (FAR, highest):
        anchor = anchor_at(with_limits(toy.formulation, C, bound), toy.u(), anchor_solution)
        jacobian = anchor.jacobian
        directions = None if moves is None else directions_of(anchor.problem, moves)
        discs = enclose(anchor, directions, with_exact_reactive_rows(jacobian, comparison_bound(jacobian)))
        assert discs is not None
        assert (excess_over(discs) + bound >= highest - ROUNDING).all()
    for solution in solutions:
        off_centre = solution.V - anchor.V - discs.centre[: toy.buses]
        assert (np.abs(off_centre) <= discs.radius[: toy.buses] + ROUNDING).all()
        forcing = toy.forcing(anchor.V, jacobian.fed, solution)
        assert (np.abs(forcing) <= np.append(discs.port_forcing, discs.held_forcing) + ROUNDING).all()


def test_the_toys_own_power_flow_is_that_of_runpp():
    toy = replace(BOXES["ring"][0], power={1: 0.2 + 0.1j, 2: -0.1})
    net = copy.deepcopy(empty_net())
    pp.create_buses(net, 4, 1.0)
    pp.create_ext_grid(net, 0, abs(toy.slack), np.angle(toy.slack, deg=True))
    pp.create_lines_from_parameters(net, *toy.ends, 1.0, toy.impedance.real, toy.impedance.imag, 0.0, 1.0)
    pp.create_loads(net, [1, 3], [0.2, 0.1], [0.1, 0.05])
    set_shares(net, 1, const_i=100.0)
    pp.create_gen(net, 2, 0.1, 1.02)
    run_pf(net)
    solution = toy.solve()
    np.testing.assert_allclose(
        solution.V, net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)), atol=1e-8
    )
    assert solution.exchange[1].imag == pytest.approx(net.res_gen.q_mvar.item(), abs=1e-6)


@pytest.mark.parametrize("way", [-0.3, 0.3])
@pytest.mark.parametrize("name", BOXES)
def test_an_anchor_of_other_powers_encloses_the_true_solution(name, way):
    toy, directions = BOXES[name]
    assert_discs_hold(toy, toy.solve_at(directions, np.full(len(directions), way)), [toy.solve()])


@pytest.mark.parametrize("change", [{"gens": {2: 1.01}}, {"slack": np.exp(0.3j)}, {"slack": 1.01 * np.exp(0.31j)}])
def test_an_anchor_that_holds_other_voltages_encloses_the_true_solution(change):
    toy = BOXES["ring"][0]
    assert_discs_hold(toy, replace(toy, **change).solve(), [toy.solve()])


@pytest.mark.parametrize("name", BOXES)
def test_the_discs_of_a_range_hold_each_of_its_solutions(name):
    toy, directions = BOXES[name]
    share = {"gen": 0.8, "gen_behind_resistance": 0.9, "gen_beside_load": 0.15, "ring": 0.8}.get(name, 1.0)
    solutions = [toy.solve_at(directions, share * t) for t in grid_points(len(directions))]
    assert_discs_hold(toy, toy.solve(), solutions, share * toy.moves(directions))


@pytest.mark.parametrize("p", [0.2501, 0.26, 0.5, 3.0])
@pytest.mark.parametrize("vm", [0.9, 0.6, 0.51, 0.5])
def test_no_anchor_proves_a_solution_beyond_the_collapse(vm, p):
    toy = Toy.chain(1.0, power={1: p})
    y = np.zeros(toy.formulation.problem.quantities.size)
    assert not has_solution(toy.formulation.point_at(toy.u(), np.array([1.0, vm + 0j]), y))


def test_a_singular_jacobian_proves_nothing():
    toy = Toy.chain(1.0, power={1: 0.25})
    y = np.zeros(toy.formulation.problem.quantities.size)
    point = toy.formulation.point_at(toy.u(), np.array([1.0, 0.5 + 0j]), y)
    assert point.jacobian.is_singular
    assert not has_solution(point)
    assert entry.prove_range_by_discs(point, toy.moves([{1: 0.01}])) is None


@pytest.mark.parametrize(("margin", "feasible"), [(1e-5, False), (-2e-2, True)])
def test_a_limit_is_judged_at_the_true_solution_and_not_at_the_anchor(margin, feasible):
    toy = Toy.chain(1.0, power={1: 0.2})
    least_v = (two_bus_voltage(1.0, 0.2) + margin) ** 2
    formulation = with_limits(toy.formulation, -toy.rows()[1:2], -least_v)
    anchor = anchor_at(formulation, toy.u(), toy.solve(np.array([0.0, -0.02])))
    assert (anchor.values < 0).all()
    assert is_feasible(anchor) == feasible


@pytest.mark.parametrize("few_ports", [0, 200], ids=["discs", "expansion"])
@pytest.mark.parametrize("z", [1.0, 1j], ids=["active", "reactive"])
def test_uncertain_demand_is_covered_from_end_to_end(z, few_ports, monkeypatch):
    monkeypatch.setattr(entry, "_FEW_PORTS", few_ports)
    toy = Toy.chain(z, power={1: 0.1 * z})
    formulation = with_limits(toy.formulation, -toy.rows()[1:2], 0.0)

    def point(centre, radius):
        uncertain = UncertainDemand(toy.by_bus({1: centre * z}), toy.by_bus({1: radius * z}))
        return formulation.under(replace(formulation.problem, uncertain=uncertain)).power_flow(toy.u())

    least_v = -proved_excess(point(0.05, 0.04)).item()
    assert 0.99 < least_v / two_bus_voltage(1.0, 0.19) ** 2 <= 1.0
    assert not has_solution(point(0.1, 0.051))


def test_a_range_on_thousands_of_ports_takes_the_discs(monkeypatch):
    """Each spoke of this star is a net of two buses."""
    monkeypatch.setattr(entry, "prove_box", None)
    spokes = 2100
    r = np.linspace(0.5, 1.0, spokes)
    toy = Toy([(0, k + 1, r[k]) for k in range(spokes)])
    problem = toy.formulation.problem
    formulation = with_limits(toy.formulation, -sp.eye(spokes, problem.quantities.size, 1), FAR)
    directions = problem.units.directions(problem.units.layout.p[1:])

    def prove(most):
        return prove_range(formulation, SetpointBox(toy.u(), directions, np.zeros(spokes), np.full(spokes, most)))

    share = -(prove(0.2) + FAR) / two_bus_voltage(r, 0.2) ** 2
    assert share.min() > 0.99 and share.max() <= 1.0
    assert prove(0.2501) is None
