"""Each inequality of the proofs for a series, where it is nearly tight, against samples from the rim of its sets."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._equations.series.equations import SeriesEquations, Trials
from pp_polyrestrict._equations.series.forcing import FINE, Injections, forcing_at, solve_forcing
from pp_polyrestrict._model.demand import Demand, UncertainDemand
from pp_polyrestrict._model.limits import LimitKind
from pp_polyrestrict._model.series import Series
from pp_polyrestrict._proofs.series import contraction, groups
from pp_polyrestrict._proofs.series.baseline import single_cases
from pp_polyrestrict._proofs.series.discs import enclose
from pp_polyrestrict._proofs.series.groups import Disc, Groups
from pp_polyrestrict._proofs.series.rows import bounds_over

from ..support.circuits import Toy, with_limits

SAMPLES = 200
ROUNDING = 1e-12
LINE = Toy.chain(0.2 + 0.3j, power={1: 0.2 + 0.1j})
RING = Toy(
    [(0, 1, 0.05 + 0.1j), (1, 2, 0.1 + 0.1j), (2, 3, 0.02 + 0.2j), (0, 2, 0.1 + 0.3j)],
    power={0: 0.1, 1: 0.3 + 0.1j, 2: 0.2, 3: -0.2},
    current={2: 0.1 + 0.05j},
    gens={3: 1.01},
    slack=1.02 * np.exp(0.3j),
)
GEN = Toy.chain(0.1 + 0.4j, power={1: -0.2}, gens={1: 1.0})


def equations_of(toy, extra=None, radius=None):
    """The toy with a row on each side of each quantity, in a case for each column of `extra`."""
    problem = with_limits(toy.formulation, toy.rows(), 0.0).problem
    extra = np.zeros((toy.buses, 4)) if extra is None else extra
    demand = problem.demand
    by_case = Demand(demand.power[:, None] + extra, demand.current[:, None], demand.impedance[:, None])
    uncertain = None if radius is None else UncertainDemand(0.5 * radius[:, None], radius[:, None])
    return SeriesEquations(Series(problem, by_case, uncertain=uncertain), toy.u())


def on_rim(rng, disc):
    """Samples from a disc that has one row."""
    if disc is None:
        return None
    return disc.centre + disc.radius * np.exp(2j * np.pi * rng.random((SAMPLES, disc.centre.shape[1])))


def group_with(response, terms):
    """A group, and a connection, whose only sizes above 0 are the named ones."""
    ports = np.ones((1, len(response.ports)))
    free = np.array([np.arange(len(response.ports)) >= response.slacks])
    held = np.ones((1, response.held))

    def disc(name, size, spread):
        return Disc(size * (name in terms) * ports + 0j, spread * (f"{name} spread" in terms) * ports)

    w = np.where(free, 0.9 * np.exp(0.1j), 1.0) if "turn" in terms else ports + 0j
    state = Disc(
        np.hstack([w, 0.1j * ("exchange" in terms) * held]),
        np.hstack([0.08 * ("voltage spread" in terms) * free, 0.1 * ("exchange spread" in terms) * held]),
    )
    current = disc("current", 0.1, 0.1)
    group = Groups(disc("power", -0.2, 0.1), current, disc("impedance", 0.1, 0.1), state, None, np.zeros((1, 0)), None)
    return group, disc("fed", 0.1, 0.05)


def sampled(rng, response, group):
    held = np.zeros((SAMPLES, response.held))
    injections = Injections(*(on_rim(rng, disc) for disc in (group.power, group.current, group.impedance)), held)
    return injections, on_rim(rng, group.state)


SIZES = ("power", "current", "impedance", "fed", "voltage", "exchange")
TERMS = ("turn", *SIZES[:4], "exchange", *(f"{name} spread" for name in SIZES))
FEW_TERMS = [terms for count in range(3) for terms in itertools.combinations(TERMS, count)]


@pytest.mark.parametrize("toy", [LINE, GEN], ids=["load", "gen"])
def test_the_change_in_the_forcing_is_bounded_over_the_surroundings(toy):
    response = equations_of(toy).response
    rng = np.random.default_rng(0)
    for terms, (voltage_move, exchange_move) in itertools.product(FEW_TERMS, [(0.1, 0.0), (0.0, 0.1), (0.1, 0.5)]):
        group, fed = group_with(response, terms)
        shift = np.array([[0j, -0.1 * ("turn" in terms)] + [0] * response.held])
        around = groups.moved_surroundings(response, group, fed, shift)
        radius = np.array([[voltage_move] * len(response.ports) + [exchange_move] * response.held])
        injections, state = sampled(rng, response, group)
        injections = replace(injections, power=injections.power + on_rim(rng, fed))
        state += shift
        moved = state + on_rim(rng, Disc(0 * radius, radius))
        change = forcing_at(response, injections, moved) - forcing_at(response, injections, state)
        assert (np.abs(change) <= contraction.forcing_change(response, around, radius) + ROUNDING).all(), terms


def test_no_slope_is_given_where_a_voltage_may_be_zero():
    response = equations_of(LINE).response
    group, fed = group_with(response, ("power",))
    around = contraction.surroundings(response, group.state.centre, group.power.centre)
    assert np.isnan(contraction.forcing_change(response, around, np.full((1, 3), 2.0))[0, 1])
    wide = replace(group, state=Disc(group.state.centre, np.full((1, 3), 2.0)))
    assert np.isnan(groups.variation(response, wide, fed, np.full((1, 3), 4.0 + 0j))[0, 1])
    narrow = replace(group, state=Disc(group.state.centre, np.full((1, 3), 0.5)))
    assert np.isnan(groups.variation(response, narrow, fed, np.full((1, 3), -0.9 + 0j))[0, 1])


def change_in_forcing(response, injections, state, fed, change):
    connected = replace(injections, power=injections.power + fed)
    return forcing_at(response, connected, state + change) - forcing_at(response, injections, state)


@pytest.mark.parametrize("toy", [LINE, GEN], ids=["load", "gen"])
def test_the_move_of_a_case_differs_from_that_of_its_group_by_the_variation(toy):
    response = equations_of(toy).response
    rng = np.random.default_rng(1)
    for terms, (voltage_move, exchange_move) in itertools.product(FEW_TERMS, [(0.1j, 0.0), (-0.1, 0.0), (0.0, 0.1)]):
        group, fed = group_with(response, terms)
        change = np.array([[0j, voltage_move] + [exchange_move] * response.held])
        centre = Injections(group.power.centre, group.current.centre, group.impedance.centre, 0.0)
        at_centre = change_in_forcing(response, centre, group.state.centre, fed.centre, change)
        in_cases = change_in_forcing(response, *sampled(rng, response, group), on_rim(rng, fed), change)
        assert (np.abs(in_cases - at_centre) <= groups.variation(response, group, fed, change) + ROUNDING).all(), terms


@pytest.mark.parametrize("toy", [Toy.chain(0.2 + 0.3j, power={1: 1e-9}), GEN], ids=["load", "gen"])
def test_the_radius_of_a_move_is_mapped_into_itself_whatever_was_proposed(toy):
    response = equations_of(toy).response
    rng = np.random.default_rng(2)
    proved = 0
    for terms, error in itertools.product(FEW_TERMS, (0.0, 0.02)):
        group, fed = group_with(response, terms)
        proposed = groups.propose_move(response, group, fed)
        proposed[0, 1] += error
        with np.errstate(all="ignore"):
            move = groups.prove_move(response, group, fed, proposed)
        if np.isnan(move.radius).any():
            continue
        proved += 1
        change = response.state.times(on_rim(rng, Disc(*move)))
        image = change_in_forcing(response, *sampled(rng, response, group), on_rim(rng, fed), change)
        assert (np.abs(image - proposed) <= move.radius + ROUNDING).all(), terms
    assert proved > 100


@pytest.mark.parametrize("term", ["power", "current", "impedance", "uncertain"])
def test_the_discs_of_a_case_are_mapped_into_themselves(term):
    response = equations_of(Toy.chain(0.2 + 0.3j, power={1: 1e-9})).response
    rng = np.random.default_rng(3)
    power, current, impedance = (np.array([[0j, -0.3 * (term == name)]]) for name in ("power", "current", "impedance"))
    uncertain = np.array([[0j, 0.1 + 0.1j]]) if term == "uncertain" else None
    injections = Injections(power, current, impedance, np.zeros((1, 1)))
    forcing = solve_forcing(response, injections, FINE) + np.array([0, 0.03, 0])
    discs = enclose(response, injections, forcing, uncertain)
    if uncertain is not None:
        power = power + 0.1 * (rng.choice([-1, 1], (SAMPLES, 1)) + rng.choice([-1j, 1j], (SAMPLES, 1))) * [0, 1]
    state = response.state(on_rim(rng, Disc(forcing, discs.forcing_radius)))
    image = forcing_at(response, replace(injections, power=power), state)
    assert (np.abs(image - forcing) <= discs.forcing_radius + ROUNDING).all()


def test_a_case_beyond_collapse_has_no_discs():
    equations = equations_of(LINE)
    injections = equations.injections(Trials.unconnected(np.array([0])))
    forcing = solve_forcing(equations.response, injections, FINE)
    injections.power[0, 1] = -0.75
    discs = enclose(equations.response, injections, forcing, None)
    assert not discs.found.any()
    assert np.isinf(bounds_over(equations, np.array([0]), None, discs).excess).all()


@pytest.mark.parametrize("toy", [LINE, GEN, RING], ids=["line", "gen", "ring"])
@pytest.mark.parametrize("error", [0.0, 0.01])
def test_the_rows_hold_at_the_true_solution_even_from_a_wrong_forcing(toy, error):
    rng = np.random.default_rng(4)
    extra = 0.05 * (rng.normal(size=(toy.buses, 12)) + 1j * rng.normal(size=(toy.buses, 12)))
    equations = equations_of(toy, extra)
    cases = np.arange(12)
    injections = equations.injections(Trials.unconnected(cases))
    forcing = solve_forcing(equations.response, injections, FINE)
    forcing += error * np.exp(2j * np.pi * rng.random(forcing.shape))
    excess = bounds_over(equations, cases, None, enclose(equations.response, injections, forcing, None)).excess
    true = true_rows(toy, extra)
    assert (true <= excess + 1e-11).all()
    assert (excess - true).max() < 1e-9 + 100 * error


def true_rows(toy, extra):
    measured = toy.formulation.problem.quantities.measured
    return toy.rows() @ np.array([np.append(toy.solve(own).y[:measured], toy.u()) for own in extra.T]).T


@pytest.mark.parametrize("radius", [0.05, 0.05j, 0.002 + 0.002j, 0.002])
@pytest.mark.parametrize(("toy", "shift"), [(LINE, 0.0), (LINE, 0.15), (Toy.chain(0.1j), 0.0), (RING, 0.1)])
def test_the_rows_hold_in_every_corner_of_the_uncertain_demand(toy, shift, radius):
    at_bus = np.eye(toy.buses)[1]
    equations = equations_of(toy, np.outer(at_bus, shift * np.array([1, -1, 1j, -1j])), radius * at_bus + 0j)
    cases = np.arange(4)
    injections = equations.injections(Trials.unconnected(cases))
    forcing = solve_forcing(equations.response, injections, FINE)
    discs = enclose(equations.response, injections, forcing, equations.uncertain_radius(cases))
    excess = bounds_over(equations, cases, None, discs).excess
    assert discs.found.all()
    for corner in {p * radius.real + q * radius.imag for p in (-1, 1) for q in (-1j, 1j)}:
        extra = np.outer(at_bus, shift * np.array([1, -1, 1j, -1j]) + 0.5 * radius + corner)
        assert (true_rows(toy, extra) <= excess + 1e-11).all()


def test_merged_discs_hold_those_of_their_members():
    rng = np.random.default_rng(5)
    members = Disc(rng.normal(size=(7, 3)) + 1j * rng.normal(size=(7, 3)), rng.random((7, 3)))
    merged = members.merge(4)
    group = np.arange(7) // 4
    assert (np.abs(members.centre - merged.centre[group]) + members.radius <= merged.radius[group] + ROUNDING).all()


@pytest.mark.parametrize("sizes", list(itertools.product((0.0, 0.2), repeat=3)))
def test_the_change_in_a_quantity_is_bounded_over_a_group(sizes):
    spread, size, radius = sizes
    response = equations_of(LINE).response
    rng = np.random.default_rng(6)
    centre = response.phasors.offset[None, :]
    phasors = Disc(centre, np.full(centre.shape, spread))
    move = groups.Move(np.array([[0j, size, 0]]), np.array([[0, radius, 0]]))
    change, change_radius = groups.measured_change(response, phasors, move)
    before = on_rim(rng, phasors)
    after = before + response.phasors.times(on_rim(rng, Disc(*move)))
    assert (np.abs(response.measured(after) - response.measured(before) - change) <= change_radius + ROUNDING).all()


def group_of(equations, easing=None, error=0.0):
    cases = np.arange(len(equations.series))
    injections = equations.injections(Trials.unconnected(cases))
    forcing = solve_forcing(equations.response, injections, FINE) + error
    discs = enclose(equations.response, injections, forcing, equations.uncertain_radius(cases))
    return single_cases(equations, cases, discs, easing).merge(len(cases))


@pytest.mark.parametrize("toy", [LINE, GEN, RING], ids=["line", "gen", "ring"])
@pytest.mark.parametrize("power", [-0.1, 0.05 + 0.02j])
def test_the_rows_of_a_group_hold_in_each_of_its_cases(toy, power):
    rng = np.random.default_rng(7)
    extra = 0.01 * (rng.normal(size=(toy.buses, 6)) + 1j * rng.normal(size=(toy.buses, 6)))
    equations = equations_of(toy, extra)
    at_bus = np.eye(toy.buses)[1]
    fed = -power * at_bus[None, equations.response.ports] + 0j
    excess, solved = groups.excess_with(equations, group_of(equations), Disc(fed, 0.1 * np.abs(fed)))
    true = np.hstack([true_rows(toy, extra + share * power * at_bus[:, None]) for share in (0.9, 1.1)])
    assert solved.all()
    assert (true <= excess + 1e-11).all()
    assert (excess[:, 0] - true.max(axis=1)).max() < 0.1


def test_a_group_holds_the_uncertain_demand_and_the_discs_of_its_cases():
    exact = equations_of(LINE)
    truth = group_of(exact)
    rough = group_of(exact, error=0.01)
    for part in ("state", "phasors"):
        disc = getattr(rough, part)
        assert (np.abs(getattr(truth, part).centre - disc.centre) <= disc.radius + 1e-10).all()
    assert group_of(equations_of(LINE, radius=np.array([0, 0.03 + 0.04j]))).power.radius[0, 1] == pytest.approx(0.05)


def test_a_group_is_not_cleared_beyond_collapse():
    equations = equations_of(LINE)
    assert np.isinf(groups.worst_with(equations, group_of(equations), Disc.exact(np.array([[0j, -1.0]]))))


def test_the_easing_of_a_ratio_follows_its_denominator():
    """The row is 0 v0 + 0 v1 - easing v1, so all of its change is that of the easing."""
    equations = equations_of(LINE)
    problem = equations.problem
    limits = with_limits(LINE.formulation, np.eye(problem.quantities.size)[:2].sum(axis=0)[None], 0.0).problem.limits
    limits = replace(limits, C=1e-300 * limits.C, kind=np.array([LimitKind.UNBALANCE]))
    equations = replace(equations, series=replace(equations.series, problem=replace(problem, limits=limits)))
    easing = np.ones((1, 4))
    for error in (0.01, -0.01):
        assert group_of(equations, easing, error).excess >= -LINE.solve().y[1]
    excess, _ = groups.excess_with(equations, group_of(equations, easing), Disc.exact(np.array([[0j, -0.1]])))
    assert excess >= -LINE.solve(np.array([0, 0.1])).y[1] - 1e-11
