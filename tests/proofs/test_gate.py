"""The gate tests a claim against the problem as it was read, whatever the search believed."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._model.coupling import Block, Coupling
from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import Certificate, Dispatch, NotProved, Range, certify, is_feasible

from ..support.random_nets import empty_net

# Over 0.1 pu of resistance, a load of V (1 - V) / r has the voltage V, and none above 1 / (4 r) has any.
AT_THE_VOLTAGE_LIMIT = 0.9 * 0.1 / 0.1
AT_THE_NOSE = 2.5


@functools.cache
def line(meshed=False, **cells):
    net = copy.deepcopy(empty_net())
    slack, bus, between = pp.create_buses(net, 3, 1.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, slack)
    pp.create_line_from_parameters(net, slack, between, 1.0, 0.1 if meshed else 0.05, 0.0, 0.0, np.nan)
    pp.create_line_from_parameters(net, between, bus, 1.0, 0.1 if meshed else 0.05, 0.0, 0.0, np.nan)
    pp.create_line_from_parameters(net, slack, bus, 1.0, 0.2, 0.0, 0.0, np.nan, in_service=meshed)
    ranges = {"min_p_mw": 0.0, "max_p_mw": 5.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_load(net, bus, 0.0, controllable=True, **{**ranges, **cells})
    return read_net(net, Purpose(costs=False, enforce_sn_mva=True)).formulation


def at(equations, p, q=0.0):
    return equations.power_flow(equations.problem.units.layout.join(p, q, 1.0))


def up_to(origin, width, entry=0):
    return Range(origin, origin.problem.units.directions(np.array([entry])), np.zeros(1), np.array([width]))


def without_limits(equations):
    return equations.under(replace(equations.problem, limits=equations.problem.limits.subset(np.zeros(0, int))))


def refused(problem, claim, reason, **options):
    with pytest.raises(NotProved, match=reason):
        certify(stack([problem], **options), claim)
    return True


@pytest.fixture(params=["radial", "meshed"])
def equations(request):
    return line(request.param == "meshed")


def test_only_the_gate_makes_a_certificate(equations):
    whole = stack([equations.problem])
    certificate = certify(whole, Dispatch(at(equations, 0.1)))
    with pytest.raises(TypeError):
        Certificate(whole, certificate.claim, object())
    with pytest.raises((TypeError, ValueError)):
        replace(certificate, claim=Dispatch(at(equations, 2.0)))


def test_the_verdict_turns_at_the_limit(equations):
    whole = stack([equations.problem])
    certify(whole, Dispatch(at(equations, AT_THE_VOLTAGE_LIMIT - 1e-6)))
    certify(whole, up_to(at(equations, 0.0), 0.98 * AT_THE_VOLTAGE_LIMIT))
    assert refused(equations.problem, Dispatch(at(equations, AT_THE_VOLTAGE_LIMIT + 1e-6)), "a limit of the net")
    assert refused(equations.problem, up_to(at(equations, 0.0), AT_THE_VOLTAGE_LIMIT + 1e-6), "a limit of the net")


def test_a_proof_for_an_easier_problem_does_not_count(equations):
    problem = equations.problem
    point = at(without_limits(equations), 1.2)
    box = up_to(at(without_limits(equations), 0.0), 1.2)
    assert is_feasible(point) and box.excess is not None
    assert refused(problem, Dispatch(point), "a limit of the net")
    assert refused(problem, box, "a limit of the net")

    point = at(equations, 0.8)
    assert is_feasible(point)
    ports = np.ones(len(problem.network), complex)
    harder = [
        problem.with_demand(0.3 * ports),
        replace(problem, demand=replace(problem.demand, current=0.3 * ports)),
        replace(problem, demand=replace(problem.demand, impedance=0.3 * ports)),
        replace(problem, uncertain=UncertainDemand(0 * ports, 0.3 * ports)),
        replace(problem, units=replace(problem.units, demand=1.5 * problem.units.demand)),
    ]
    assert all(refused(other, Dispatch(point), "a limit of the net|no power flow") for other in harder)


def test_a_point_of_another_network_does_not_count():
    point = at(line(False), 0.1)
    assert refused(line(False, max_p_mw=4.0).problem, Dispatch(point), "another network")
    assert refused(line(False, max_p_mw=4.0).problem, up_to(point, 0.1), "another network")


def test_a_range_needs_a_solution_everywhere_even_with_no_limits(equations):
    free = without_limits(equations)
    assert refused(free.problem, up_to(at(free, 0.0), AT_THE_NOSE + 0.01), "no power flow")


@pytest.mark.parametrize("cells", [{"max_p_mw": 0.3}, {"sn_mva": 0.3}])
def test_a_unit_keeps_its_own_limits(cells):
    equations = line(**cells)
    certify(stack([equations.problem]), up_to(at(equations, 0.0), 0.3))
    assert refused(equations.problem, Dispatch(at(equations, 0.31)), "its own limits")
    assert refused(equations.problem, up_to(at(equations, 0.0), 0.31), "its own limits")
    assert refused(equations.problem, replace(up_to(at(equations, 0.1), 0.1), low=np.array([-0.11])), "its own limits")


def test_a_unit_keeps_its_rating_with_reactive_power():
    equations = line(sn_mva=0.5)
    certify(stack([equations.problem]), up_to(at(equations, 0.0, -0.3), 0.4))
    assert refused(equations.problem, up_to(at(equations, 0.0, -0.3), 0.41), "its own limits")
    assert refused(equations.problem, Dispatch(at(equations, 0.41, -0.3)), "its own limits")


def test_a_unit_keeps_its_power_factor():
    equations = line(cos_phi_fixed=0.8)
    origin = at(equations, 0.0)
    certify(stack([equations.problem]), up_to(origin, 0.2))
    assert refused(equations.problem, Dispatch(at(equations, 0.2)), "its own limits")
    assert refused(equations.problem, up_to(origin, 0.1, entry=1), "its own limits")


def test_a_range_neither_is_empty_nor_moves_a_held_voltage(equations):
    origin = at(equations, 0.5)
    assert refused(equations.problem, up_to(origin, -0.1), "empty")
    assert refused(equations.problem, up_to(origin, 0.01, entry=equations.problem.units.layout.v[0]), "held voltages")


def test_the_reported_setpoints_are_the_proved_ones(equations):
    point = at(equations, 0.1)
    assert refused(equations.problem, Dispatch(replace(point, y=at(equations, 2.0).y)), "other set-points")


class AtMostAHalf(Coupling):
    def holds(self, u):
        return u[0] <= 0.5

    def project(self, u):
        return np.append(min(u[0], 0.5), u[1:])

    def linearised(self, u):
        return Block()


def test_a_coupling_counts(equations):
    couplings = [AtMostAHalf()]
    certify(stack([equations.problem], couplings=couplings), Dispatch(at(equations, 0.4)))
    assert refused(equations.problem, Dispatch(at(equations, 0.6)), "coupling", couplings=couplings)
    assert refused(equations.problem, up_to(at(equations, 0.0), 0.6), "coupling", couplings=couplings)


def test_a_stack_drops_no_coupling_of_a_case(equations):
    coupled = replace(equations.problem, couplings=(AtMostAHalf(),))
    assert len(stack([coupled]).coupled(AtMostAHalf()).problem.couplings) == 2
    with pytest.raises(ValueError, match="own couplings"):
        stack([coupled, coupled])
