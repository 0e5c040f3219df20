"""Each term of the radial proofs, on anchors that are disturbed or near collapse.

The true solutions come from a bracketing root finder on the voltage at the end of a chain, which shares nothing with
the package's sweeps.
"""

import copy
import functools
import itertools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq, minimize_scalar

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.radial.linearisation import Linearisation
from pp_polyrestrict._model.arrays import sparse
from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._proofs import SetpointBox, has_solution, prove_range, proved_excess
from pp_polyrestrict._proofs.radial import contraction
from pp_polyrestrict._proofs.radial.box import enclose, excess_over
from pp_polyrestrict._proofs.radial.ranges import _corner_not_cleared

from ..support.random_nets import empty_net


@functools.cache
def _read_chain(impedances):
    """On 1 kV and 1 MVA, so that ohms and MW are per unit. Each bus has a flexible load."""
    net = copy.deepcopy(empty_net())
    buses = pp.create_buses(net, len(impedances) + 1, 1.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, buses[0], max_p_mw=1.0, min_q_mvar=-1.0)
    for bus, z in zip(buses[1:], impedances, strict=True):
        pp.create_line_from_parameters(net, bus - 1, bus, 1.0, z.real, z.imag, 0.0, 1.0, max_loading_percent=100.0)
        pp.create_load(net, bus, 0.0, controllable=True, min_p_mw=-9.0, max_p_mw=9.0, min_q_mvar=-9.0, max_q_mvar=9.0)
    return read_net(net, Purpose(costs=False)).formulation


class Chain:
    def __init__(self, *impedances, current=0j, shunt=0j):
        """The last bus also draws current |V| + shunt |V|^2."""
        self.z, self.current, self.shunt = impedances, current, shunt
        self.equations = _read_chain(impedances)
        at_end = np.arange(len(impedances) + 1) == len(impedances)
        self.change(demand=replace(self.problem.demand, current=current * at_end, impedance=shunt * at_end))

    @property
    def problem(self):
        return self.equations.problem

    def change(self, **fields):
        self.equations = self.equations.under(replace(self.problem, **fields))

    def u(self, *powers):
        return self.problem.units.layout.join(np.real(powers), np.imag(powers), 1.0)

    def _upstream(self, u, end_vm):
        """The voltages and series currents that go with this voltage at the end."""
        powers = self.problem.units.power(u)
        V, I = [end_vm + 0j], [np.conj((self.current * end_vm + self.shunt * end_vm**2) / end_vm)]
        for z, power in zip(self.z[::-1], powers[::-1], strict=True):
            I[0] += np.conj(power / V[0])
            V.insert(0, V[0] + z * I[0])
            I.insert(0, I[0])
        turn = abs(V[0]) / V[0]
        return np.array(V) * turn, np.array(I) * turn

    def nose(self, u):
        """The voltage at the end that needs the least from the slack, and that least."""
        found = minimize_scalar(lambda vm: abs(self._upstream(u, vm)[0][0]), bounds=(1e-3, 2.0))
        return found.x, found.fun

    def solution(self, u):
        """V and the state x on the high-voltage branch, or None."""
        nose_vm, least = self.nose(u)
        if least > 1:
            return None
        end_vm = brentq(lambda vm: abs(self._upstream(u, vm)[0][0]) - 1, nose_vm, 5.0, xtol=1e-16, rtol=1e-15)
        V, I = self._upstream(u, end_vm)
        S = V * I.conj()
        return V, np.concatenate([S.real, S.imag, abs(V) ** 2, abs(I) ** 2])

    def excess(self, u, extra=0j):
        """Each limit row at the true solution, with more demand at the last bus."""
        powers = self.problem.units.power(u)
        powers[-1] += extra
        x = self.solution(self.u(*powers))[1]
        return self.problem.limits.excess(np.append(self.equations.feeder.measures @ x, u))

    def anchor(self, u):
        return Linearisation(self.equations, u, self.solution(u)[1])

    def add_setpoints_to_rows(self, seed):
        limits, entries = self.problem.limits, self.problem.quantities.u[self.problem.units.layout.powers]
        rows = np.arange(len(limits))[:, None]
        terms = 0.05 * np.random.default_rng(seed).normal(size=(len(rows), len(entries)))
        self.change(limits=replace(limits, C=limits.C + sparse([(rows, entries, terms)], limits.C.shape)))


def holds(anchor, box, x):
    return (abs(x - anchor.x - box.centre) <= box.radius + 1e-13).all()


CHAINS = {
    "resistive": lambda: Chain(0.1 + 0j),
    "inductive": lambda: Chain(0.02 + 0.1j),
    "two_lines": lambda: Chain(0.05 + 0.03j, 0.04 + 0.06j),
    "constant_current": lambda: Chain(0.1 + 0.05j, current=1.2 + 0.4j),
    "reactive_current": lambda: Chain(0.01 + 0.1j, current=1.5j),
}


@pytest.fixture(params=CHAINS)
def chain(request):
    return CHAINS[request.param]()


@pytest.mark.parametrize("way", [1.0, -1.0, 1j, 0.8 + 0.6j, -0.6 + 0.8j])
def test_a_box_holds_the_solution_or_is_refused_on_the_way_to_collapse(chain, way):
    anchor = chain.anchor(chain.u(*[0.2] * len(chain.z)))
    found = 0
    for size in np.geomspace(0.05, 30.0, 30):
        u = anchor.u + chain.u(*[size * way] * len(chain.z)) - chain.u(*[0] * len(chain.z))
        if (box := enclose(anchor, u)) is not None:
            found += 1
            solution = chain.solution(u)
            assert solution is not None and holds(anchor, box, solution[1])
            assert (chain.excess(u) <= excess_over(anchor, box) + 1e-12).all()
    assert found > 5


def test_a_disturbed_anchor_still_encloses_the_solution(chain):
    exact = chain.anchor(chain.u(*[0.3 + 0.1j] * len(chain.z)))
    for seed in range(5):
        anchor = replace(exact, x=exact.x + 1e-2 * np.random.default_rng(seed).normal(size=len(exact.x)))
        assert holds(anchor, enclose(anchor, anchor.u), exact.x)


def test_wrong_factors_prove_nothing():
    chain = CHAINS["two_lines"]()
    anchor = chain.anchor(chain.u(0.2, 0.2))
    vars(anchor)["lu"] = chain.anchor(chain.u(0.8, 0.8)).lu
    assert enclose(anchor, chain.u(0.3, 0.3)) is None


def uncertain_at_end(chain, centre, radius):
    at_end = np.arange(len(chain.z) + 1) == len(chain.z)
    chain.change(uncertain=UncertainDemand(centre * at_end, radius * at_end))
    return [centre + a * radius.real + 1j * b * radius.imag for a in (-1, 1) for b in (-1, 1)]


def test_a_point_is_proved_for_all_its_uncertain_demand_and_its_rows_on_setpoints(chain):
    chain.add_setpoints_to_rows(0)
    corners = uncertain_at_end(chain, 0.1 - 0.05j, 0.08 + 0.04j)
    u = chain.u(*[0.3 + 0.1j] * len(chain.z))
    worst = np.max([chain.excess(u, extra) for extra in corners], axis=0)
    bound = proved_excess(chain.equations.power_flow(u))
    assert (worst <= bound).all() and (bound < worst + 0.2).all()


@pytest.mark.parametrize("on_voltage", [0.0, 0.3])
def test_a_point_and_a_range_are_proved_for_every_voltage_in_the_slacks_band(chain, on_voltage):
    limits, entry = chain.problem.limits, chain.problem.quantities.u[-1]
    rows = np.arange(len(limits))
    chain.change(limits=replace(limits, C=limits.C + sparse([(rows, entry, on_voltage)], limits.C.shape)))
    u = chain.u(*[0.3 + 0.1j] * len(chain.z))
    band = 0.04 * (np.arange(len(u)) == len(u) - 1)
    worst = np.max([chain.equations.power_flow(u + way * band).values for way in (-1, 1)], axis=0)

    none = np.zeros(len(chain.z) + 1, complex)
    chain.change(uncertain=UncertainDemand(none, none, np.array([0.04])))
    bound = proved_excess(chain.equations.power_flow(u))
    assert (worst <= bound).all() and (bound < worst + 0.2).all()
    chain.change(limits=replace(chain.problem.limits, bound=limits.bound + worst - 1e-4))
    box = SetpointBox(u, chain.problem.units.directions(np.array([0])), np.zeros(1), np.array([1e-6]))
    assert (prove_range(chain.equations, box) >= 1e-4 - TOLERANCE).all()


def test_the_shortcut_covers_an_anchor_that_is_a_little_off_and_refuses_one_that_is_further(chain):
    u = chain.u(*[0.2 + 0.1j] * len(chain.z))
    if chain.current:
        chain = Chain(*chain.z, current=chain.current / 2)
    V = chain.solution(u)[0]
    for turn in np.exp(2j * np.pi * np.arange(8) / 8):
        off = turn * (np.arange(len(V)) > 0)
        assert (chain.excess(u) <= contraction.excess_nearby(chain.equations, u, V + 3e-12 * off)).all()
        assert contraction.excess_nearby(chain.equations, u, V + 1e-6 * off) is None


def test_just_beyond_the_nose_nothing_is_proved_though_the_residual_is_rounding():
    chain = CHAINS["resistive"]()
    at_nose = chain.u(2.5)  # 1 / (4 r), where the voltage is a half
    V, I = chain._upstream(at_nose, 0.5)
    beyond = chain.u(2.5 * (1 + 1e-12))
    assert contraction.excess_nearby(chain.equations, beyond, V) is None

    S = V * I.conj()
    x = np.concatenate([S.real, S.imag, abs(V) ** 2, abs(I) ** 2])
    point = replace(chain.equations.power_flow(chain.u(1.0)), u=beyond, V=V, x=x * (1 + 1e-9))
    assert not has_solution(point)


@pytest.mark.parametrize("power, current, shunt", [(1 + 1j, 0j, 0j), (0j, 1 + 1j, 0j), (0j, 0j, 1 + 1j)])
def test_the_gain_bounds_the_change_in_the_current_drawn(power, current, shunt):
    def drawn(V):
        return np.conj((power + current * abs(V) + shunt * abs(V) ** 2) / V)

    chain = Chain(0.1 + 0j, current=current, shunt=shunt)
    gain = contraction._current_gain(chain.equations, np.array([0, power]), np.array([1.0, 0.79]))[1]
    dV = 0.01 * np.exp(2j * np.pi * np.arange(16) / 16)
    assert (abs(drawn(0.8 + dV) - drawn(0.8)) <= gain * abs(dV) * (1 + 1e-12)).all()


@pytest.mark.parametrize("short_by", [1e-4, 3e-2])
@pytest.mark.parametrize("seed", range(6))
def test_a_range_bounds_every_row_with_its_limit_just_short_of_the_worst_case(chain, seed, short_by):
    rng = np.random.default_rng(seed)
    extras = uncertain_at_end(chain, 0.05 + 0.02j, 0.03 + 0.05j) if seed % 3 == 1 else [0j]
    if seed % 3 == 2:
        chain.add_setpoints_to_rows(seed)
    count = len(chain.z)
    origin = chain.u(*(rng.uniform(-0.2, 0.2, count) + 1j * rng.uniform(-0.2, 0.2, count)))
    units = chain.problem.units
    reach = (0.3 if chain.current else 1.0) / count
    box = SetpointBox(origin, units.directions(units.layout.p), -reach * rng.random(count), reach * rng.random(count))
    grid = [box.at(np.array(t)) for t in itertools.product(*np.linspace(box.low, box.high, 3).T)]
    worst = np.max([chain.excess(u, extra) for u in grid for extra in extras], axis=0)

    limits = chain.problem.limits
    chain.change(limits=replace(limits, bound=limits.bound + worst - short_by))
    hints = [chain.equations.power_flow(grid[k]) for k in rng.choice(len(grid), 2)] if seed % 2 else []
    assert (prove_range(chain.equations, box, hints) >= short_by - TOLERANCE).all()


def test_a_range_that_passes_the_nose_has_no_proof_even_with_no_limits():
    chain = CHAINS["resistive"]()
    chain.change(limits=chain.problem.limits.subset(np.zeros(0, int)))
    directions = chain.problem.units.directions(np.array([0]))
    assert prove_range(chain.equations, SetpointBox(chain.u(0.0), directions, np.zeros(1), np.array([1.0]))) is not None
    assert prove_range(chain.equations, SetpointBox(chain.u(0.0), directions, np.zeros(1), np.array([2.6]))) is None


def test_outside_the_corner_that_is_tested_again_the_linear_bounds_are_cleared():
    rng = np.random.default_rng(0)
    box = SetpointBox(np.zeros(3), sparse([], (3, 3)), -np.ones(3), np.ones(3))
    slopes = np.array([[1.0, -2.0, 0.5], [2.0, -1.0, 1.0]])
    highest = np.array([0.6, 0.4])
    corner = _corner_not_cleared(box, highest, slopes)

    t = rng.uniform(box.low, box.high, (20_000, 3))
    fails = (highest - abs(slopes).sum(axis=1) + t @ slopes.T > 0).any(axis=1)
    assert fails.any()
    assert ((t[fails] >= corner.low) & (t[fails] <= corner.high)).all()
