"""The relaxation and its enclosure hold every state that controllers can take.

Each state is made backwards: the voltages and the taps are drawn, and the demand is what Kirchhoff's law then asks for.
Most is in phase, and each limit is just reached, so that a bound has nothing to spare.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._model.arrays import sparse
from pp_polyrestrict._model.curve import Curve, Interval
from pp_polyrestrict._model.law import Droops
from pp_polyrestrict._model.q_curves import QCurves
from pp_polyrestrict._model.quantities import Quantities
from pp_polyrestrict._model.regulators import Regulators
from pp_polyrestrict._model.setpoints import SetpointLayout
from pp_polyrestrict._proofs.duality import enclosure
from pp_polyrestrict._proofs.duality.enclosure import enclose
from pp_polyrestrict._proofs.duality.limits import droop_range
from pp_polyrestrict._proofs.duality.relaxation import Relaxation

from ..support.circuits import Toy, limit_rows

LEAST = 0.7
MOST = 1.4
RAMP = Curve(np.array([0.0, 1.0]), np.array([-0.5, 1.0]))


def regulated_chain(rng):
    """Four buses on reactances, with a gen at the last or none. Branch 3 is parallel to branch 1."""
    lines = [(0, 1, 0.2j), (1, 2, 0.3j), (2, 3, 0.1j), (1, 2, 0.5j)]
    problem = Toy(lines[: rng.integers(3, 5)], gens={3: 1.0} if rng.random() < 0.3 else {}).formulation.problem
    network = problem.network
    branch = np.array([1, 3] if len(network.branches) == 4 and rng.random() < 0.5 else [rng.integers(3)])
    same = np.zeros(len(branch), int)
    ranges = (np.array([LEAST]), np.array([MOST]), np.array([False]))
    regulators = Regulators(np.array([2]), *ranges, same, branch, same + rng.integers(2))
    shunts = 1j * rng.choice([0.0, -1.0]) * np.ones(network.branches.ends.shape)
    return replace(network, regulators=regulators, branches=replace(network.branches, end_shunt=shunts)), problem


def state(seed):
    """A problem, and the y and the x of a feasible point of it."""
    rng = np.random.default_rng(seed)
    network, toy = regulated_chain(rng)
    factor = np.array([rng.choice([LEAST, MOST])])
    V = np.append(1.0, rng.uniform(0.5, 1.5, 3) * rng.choice([1, 1, 1, 1, -1, -1, 1j], 3))
    frozen = network.frozen_at(factor)
    drawn = -V * (frozen.admittance @ V).conj()
    held = network.held
    exchange = -drawn[held]
    drawn[held] = np.append(0.0, drawn[held[1:]].real)

    # The droop draws all of one bus's Q, by its own size or by that of unit 0, whose P is 1 and acts on nothing.
    layout = SetpointLayout.of(4, len(held), 1)
    u = layout.join(np.array([1.0, 0.0, 0.0, 0.0]), 0.0, 1.0)
    bus = rng.integers(1, 3)
    droop_q = drawn[bus].imag
    by_setpoint = rng.integers(2)
    size = droop_q / rng.choice(RAMP.y)
    on_setpoints = sparse([(0, 0, size * by_setpoint)], (1, layout.size))
    droops = Droops(RAMP, np.array([bus]), np.array([size * (1 - by_setpoint)]), on_setpoints)
    drawn[bus] = drawn[bus].real

    at = Quantities.with_layout(network, layout)
    y = np.concatenate([abs(V) ** 2, abs(frozen.end_currents @ V) ** 2, exchange.real[:1], exchange.imag, u])
    identity = sp.identity(at.size, format="csr")
    limited = np.append(at.v[rng.random(4) < 0.8], at.l[rng.random(len(at.l)) < 0.3])
    rows = sp.vstack([identity[limited], -identity[at.v]], format="csr")
    lower = np.where(np.arange(layout.size) == 0, 0.0, u)
    no_effect = sparse([], (4, layout.size)).astype(complex)
    problem = replace(
        toy,
        network=network,
        quantities=at,
        demand=replace(toy.demand, power=drawn),
        units=replace(toy.units, demand=no_effect, lower=lower, upper=u, shared_layout=layout),
        limits=limit_rows(rows, rows @ y),
        droops=(droops,),
        reactive_range=Interval(np.append(-np.inf, exchange.imag[1:]), np.append(np.inf, exchange.imag[1:] + 1)),
    )
    relaxation = Relaxation(problem)
    return relaxation, y, variables_at(relaxation, V, factor, droop_q, y)


def variables_at(relaxation, V, factor, droop_q, y):
    """x by its definition."""
    network = relaxation.problem.network
    regulators = network.regulators
    branches = network.branches
    seen = V[branches.ends] / regulators.by_end(factor, len(branches))
    behind_tap = seen[0] / branches.tap
    current = (behind_tap - seen[1]) / branches.impedance[0]
    at = relaxation.variables
    x = np.empty(at.size)
    x[at.v] = abs(V) ** 2
    x[at.P] = (behind_tap * current.conj()).real
    x[at.Q] = (behind_tap * current.conj()).imag
    x[at.l] = abs(current) ** 2
    x[at.u] = 1.0
    x[at.inner[relaxation.inner_of_winding]] = abs(seen[regulators.end, regulators.branch]) ** 2
    x[at.outer] = y[relaxation.problem.quantities.l].reshape(2, -1)[regulators.end, regulators.branch]
    x[at.droop] = droop_q
    return x


def tangled_state(seed):
    """Likewise for two regulators on phase shifters, with branches in parallel both ways and one between fused ends."""
    rng = np.random.default_rng(seed)
    toy = Toy([(0, 1, 0.2j), (1, 2, 0.3j), (1, 2, 0.1 - 0.2j), (1, 1, 0.4j), (1, 2, 0.5j)]).formulation.problem
    ends = np.array([[0, 1, 1, 1, 2], [1, 2, 2, 1, 1]])
    count = ends.shape[1]
    branches = replace(
        toy.network.branches,
        ends=ends,
        impedance=toy.network.branches.impedance * rng.uniform(0.5, 2.0, ends.shape),
        end_shunt=1j * rng.normal(size=ends.shape),
        tap=rng.uniform(0.5, 2.0, count) * np.exp(1j * rng.normal(size=count)),
    )
    least = np.array([0.9, LEAST])
    most = np.array([1.1, MOST])
    windings = (rng.integers(2, size=count), np.arange(count), rng.integers(2, size=count))
    regulators = Regulators(np.array([1, 2]), least, most, np.zeros(2, bool), *windings)
    network = replace(toy.network, branches=branches, regulators=regulators)

    factors = np.where(rng.random(2) < 0.5, least, most)
    V = np.append(1.0, rng.uniform(0.5, 1.5, 2) * np.exp(1j * rng.normal(size=2)))
    frozen = network.frozen_at(factors)
    fed = V * (frozen.admittance @ V).conj()
    layout = SetpointLayout.of(3, 1, 2)
    u = layout.join(0.0, 0.0, 1.0)
    at = Quantities.with_layout(network, layout)
    y = np.concatenate([abs(V) ** 2, abs(frozen.end_currents @ V) ** 2, fed.real[:1], fed.imag[:1], u])
    identity = sp.identity(at.size, format="csr")
    rows = sp.vstack([identity[at.v], -identity[at.v]], format="csr")
    no_effect = sparse([], (3, layout.size)).astype(complex)
    problem = replace(
        toy,
        network=network,
        quantities=at,
        demand=replace(toy.demand, power=np.append(0.0, -fed[1:])),
        units=replace(toy.units, demand=no_effect, lower=u, upper=u, shared_layout=layout),
        limits=limit_rows(rows, rows @ y),
    )
    relaxation = Relaxation(problem)
    return relaxation, y, variables_at(relaxation, V, factors, 0.0, y)


@pytest.mark.parametrize(("state_of", "seeds"), [(state, 150), (tangled_state, 15)])
def test_every_state_of_the_controllers_satisfies_the_relaxation_and_lies_in_its_enclosure(state_of, seeds):
    for seed in range(seeds):
        relaxation, y, x = state_of(seed)
        np.testing.assert_allclose(relaxation.quantities(x), y, atol=1e-9)
        np.testing.assert_allclose(relaxation.equations(x), 0.0, atol=1e-9)
        assert (relaxation.inequalities(x) <= 1e-9).all(), seed
        box = enclose(relaxation)
        assert ((box.lower - 1e-9 <= x) & (x <= box.upper + 1e-9)).all(), seed


def wound(end):
    """Two branches of 0.1 pu in a row, with a shunt of 1 pu at each end. The second has a winding at this end."""
    problem = Toy.chain(0.1j, 0.1j).formulation.problem
    network = problem.network
    first = np.zeros(1, int)
    regulators = Regulators(first + 2, np.array([LEAST]), np.array([MOST]), first < 0, first, first + 1, first + end)
    branches = replace(network.branches, end_shunt=np.full((2, 2), -1j))
    return Relaxation(replace(problem, network=replace(network, regulators=regulators, branches=branches)))


def limited(relaxation, entries, bounds):
    rows = sp.identity(relaxation.problem.quantities.size, format="csr")[entries]
    return Relaxation(replace(relaxation.problem, limits=limit_rows(rows, np.array(bounds))))


def test_a_bus_draws_most_through_the_shunt_behind_its_winding_at_the_least_factor():
    drawn = enclosure.drawn_current(wound(0), np.zeros(3), np.ones(3), np.ones(3))
    assert drawn[1] == pytest.approx(1 + 1 / LEAST**2)


def changed(relaxation, part, **fields):
    """The same relaxation, with these fields of the network's branches or regulators."""
    network = relaxation.problem.network
    network = replace(network, **{part: replace(getattr(network, part), **fields)})
    return Relaxation(replace(relaxation.problem, network=network))


def test_shunts_that_cancel_at_the_present_tap_draw_most_at_the_furthest_factor():
    relaxation = changed(wound(0), "branches", end_shunt=np.array([[0, -1j], [1j, 0]]))
    relaxation = changed(relaxation, "regulators", least=np.ones(1))
    drawn = enclosure.drawn_current(relaxation, np.zeros(3), np.ones(3), np.ones(3))
    assert drawn[1] == pytest.approx(1 - 1 / MOST**2)


def test_the_current_into_a_winding_passes_the_tap_too():
    relaxation = changed(wound(0), "branches", tap=np.array([1, 0.5 + 0j]))
    _, outer = enclosure.highest_at_windings(relaxation, np.zeros(3), np.full(2, 3.0))
    assert outer == pytest.approx((3 / 0.5 / LEAST) ** 2)


def test_an_unloaded_bus_reaches_its_bound_at_the_least_factor_of_its_neighbours_winding():
    branches = {"tap": np.array([1, 0.5j]), "impedance": np.array([[0.1j, 0.1j], [0.1j, 0.04j]])}
    relaxation = changed(wound(0), "branches", end_shunt=np.zeros((2, 2), complex), **branches)
    relaxation = limited(relaxation, relaxation.problem.quantities.v[[1]], [1.2**2])
    assert enclosure.highest_voltage(relaxation, np.zeros(3))[2] == pytest.approx(1.2 / 0.5 / LEAST)


def test_a_branch_feeds_most_to_a_winding_at_the_least_factor():
    current = enclosure.current_by_kirchhoff(wound(0), np.array([np.inf, 1.0]), np.array([np.inf, 0.0, np.inf]))
    assert current[0] == pytest.approx(1 / LEAST)


def test_a_rating_allows_for_the_factor_and_for_the_shunt_behind_the_winding():
    relaxation = wound(0)
    relaxation = limited(relaxation, relaxation.problem.quantities.l[[1]], [4.0])
    assert enclosure.current_by_rating(relaxation, np.ones(3))[1] == pytest.approx(2 * MOST + 1 / LEAST)


def test_the_neighbours_give_no_bound_on_the_voltage_of_a_bus_with_a_winding():
    relaxation = wound(1)
    relaxation = limited(relaxation, relaxation.problem.quantities.v[[1]], [1.0])
    unloaded = MOST * 10 / 11  # the branch and its shunt divide the voltage
    assert enclosure.highest_voltage(relaxation, np.zeros(3))[2] >= unloaded


@pytest.mark.parametrize("kind", ["inner", "outer", "droop"])
def test_the_relaxation_keeps_each_controller_within_its_range(kind):
    relaxation, _, x = state(0)
    for times in (-5.0, 5.0):
        beyond = x.copy()
        beyond[getattr(relaxation.variables, kind)] *= times
        rows = relaxation.inequalities(beyond)[len(relaxation.problem.limits) :]
        assert rows.max() > 1e-3


def test_a_q_that_follows_a_curve_of_p_may_take_all_that_the_curve_gives():
    problem = Toy.chain(0.1j).formulation.problem
    curves = QCurves(RAMP, np.array([1]), np.array([0.25]))
    units = replace(problem.units, tan_phi=np.array([np.nan, 0.0]), q_curves=(curves,))
    relaxation = Relaxation(replace(problem, units=units))
    box = enclose(relaxation)
    q = relaxation.variables.u[relaxation.problem.units.free == units.layout.q[1]]
    assert (box.lower[q], box.upper[q]) == (-0.125, 0.25)


def test_the_curves_at_a_bus_add_up_at_their_extremes():
    problem = Toy.chain(0.1j).formulation.problem  # each set-point reaches 0.5 either way of 0
    size = problem.units.layout.size
    hump = Curve(np.arange(4.0), np.array([0.0, 3.0, -1.0, 0.0]))
    by_power = Droops(hump, np.array([1]), np.array([-0.2]), sparse([(0, 1, 2.0)], (1, size)))  # from -1.2 to 0.8
    fixed = Droops(RAMP, np.array([1]), np.array([4.0]), sparse([], (1, size)))
    nothing = np.zeros(size)
    low, high = droop_range(replace(problem, droops=(by_power, fixed)))
    assert low == pytest.approx([0, -1.2 * 3 - 0.5 * 4])
    assert high == pytest.approx([0, 0.8 * 3 + 4])

    idle = replace(problem, units=replace(problem.units, lower=nothing, upper=nothing), droops=(fixed,))
    assert enclosure.largest_power(Relaxation(idle)) == pytest.approx([0, 4])


@pytest.mark.parametrize("ends", [(-np.inf, 0.5), (-0.5, np.inf)])
def test_a_gen_with_one_q_limit_keeps_it_and_may_let_its_voltage_go(ends):
    problem = Toy.chain(0.1j, gens={1: 1.0}).formulation.problem
    reactive = Interval(np.array([-np.inf, ends[0]]), np.array([np.inf, ends[1]]))
    relaxation = Relaxation(replace(problem, reactive_range=reactive))
    assert relaxation.ranges.lower[1] == 0 and relaxation.ranges.upper[1] == np.inf

    x = np.zeros(relaxation.variables.size)
    x[relaxation.variables.Q] = -0.7 if np.isinf(ends[0]) else 0.7  # the gen takes what the branch brings
    assert relaxation.inequalities(x) == pytest.approx([0.2])
