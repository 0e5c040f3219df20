"""The claims on a series, against its cases taken one by one."""

from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._equations.series import equations as series_equations
from pp_polyrestrict._equations.series import forcing
from pp_polyrestrict._equations.series.equations import SeriesEquations, Trials
from pp_polyrestrict._model.demand import Demand
from pp_polyrestrict._model.limits import TOLERANCE
from pp_polyrestrict._model.rules import Rules
from pp_polyrestrict._model.series import Series
from pp_polyrestrict._proofs import ConnectionsInSeries, DispatchInSeries, NotProved, certify, proved_excess
from pp_polyrestrict._proofs.series import baseline, rows
from pp_polyrestrict._proofs.series.screening import Screen
from pp_polyrestrict._search.hosting.request import Bench, Request

from ..support.circuits import Toy, with_limits
from ..support.series import Judge, reading_of, request_on

KINDS = [("radial", 3), ("meshed", 0), ("meshed", 2), ("phases", 1)]
LINE = Toy.chain(0.2 + 0.3j)
FIRST = np.array([0])


def line_request(loads, least_v=0.8, rules=None, sign=1.0):
    """A load at the end of a line, whose squared voltage has a minimum, and a connection at each end."""
    rules = rules or Rules()
    row = -np.eye(LINE.formulation.problem.quantities.size)[1:2]
    problem = with_limits(LINE.formulation, row, -least_v).problem
    problem = replace(problem, limits=rules.rows(problem, {1: 1}))
    nothing = np.zeros((2, 1), complex)
    series = Series(problem, Demand(np.outer([0j, 1], loads), nothing, nothing))
    return Request(series, LINE.u(), rules, problem.network.connection(np.array([1, 0]), np.array([sign + 0j])))


def count_single_proofs(monkeypatch):
    calls = []
    prove_point = rows.prove_point
    monkeypatch.setattr(rows, "prove_point", lambda point: calls.append(point) or prove_point(point))
    return calls


@pytest.mark.parametrize(("kind", "seed"), KINDS)
@pytest.mark.parametrize("is_dense", [True, False])
def test_a_dispatch_is_broken_in_just_the_cases_that_break_it(kind, seed, is_dense, monkeypatch):
    if not is_dense:
        monkeypatch.setattr(series_equations, "_LARGEST_RESPONSE", 0)
    request = request_on(reading_of(kind, seed), 12, spread=0.5)
    bases = Judge(request).bases
    values = np.array([base.values for base in bases]).T
    margin = np.where(np.arange(12) % 3, 1e-7, -1e-7)
    series = replace(request.series, bound=request.series.problem.limits.bound[:, None] + values.max(axis=0) + margin)
    single_proofs = count_single_proofs(monkeypatch)

    claim = DispatchInSeries(series, request.u)
    assert sorted(claim.broken) == [0, 3, 6, 9]
    assert (claim.worst.excess >= -margin - TOLERANCE / 100).all()
    assert (claim.worst.excess <= -margin + 1e-7).all()
    assert np.allclose(values[claim.worst.row, np.arange(12)], values.max(axis=0))
    assert len(single_proofs) == (0 if is_dense else 12)
    with pytest.raises(NotProved, match="case"):
        certify(series.stack, claim)
    rest = series.subset(np.flatnonzero(margin > 0))
    certify(rest.stack, DispatchInSeries(rest, request.u))


def test_a_dispatch_is_refused_without_a_solution_beyond_its_units_or_for_another_problem():
    series = line_request([0.1, 0.2, 0.3, 5.0, 0.45]).series
    claim = DispatchInSeries(series, LINE.u())
    assert claim.broken.tolist() == [3, 4]
    assert claim.worst.row.tolist() == [0, 0, 0, -1, 0]
    good = series.subset(np.arange(3))
    with pytest.raises(NotProved, match="unit"):
        certify(good.stack, DispatchInSeries(good, LINE.u(np.array([0.6, 0.0]))))
    with pytest.raises(NotProved, match="another problem"):
        certify(line_request([0.1]).series.stack, DispatchInSeries(good, LINE.u()))


@pytest.mark.parametrize(("kind", "seed"), KINDS[:2])
def test_uncertain_cases_that_the_discs_leave_open_get_the_proof_of_a_point(kind, seed):
    request = request_on(reading_of(kind, seed), 6, uncertainty=0.1)
    worst = np.array([proved_excess(base).max() for base in Judge(request).bases])
    bound = request.series.problem.limits.bound[:, None] + worst + np.where(np.arange(6) % 2, 1e-7, -1e-3)
    assert sorted(DispatchInSeries(replace(request.series, bound=bound), request.u).broken) == [0, 2, 4]


@pytest.mark.parametrize(("kind", "seed"), KINDS)
def test_the_screen_finds_every_breach_and_solves_few_cases(kind, seed, monkeypatch):
    request = request_on(reading_of(kind, seed), 100, Rules(no_worse=True, allowance=0.002), nodes=(-1, 4))
    bench = Bench(request, 0)
    judge = Judge(request)
    powers = np.outer(bench.typical_size, np.linspace(0.0, 1.0, 100) ** 8)
    bench = Bench(replace(request, shape=powers[0]), 0)
    solved = []
    monkeypatch.setattr(
        "pp_polyrestrict._proofs.series.trials.prove_trials",
        lambda *given: solved.append(given[1]) or rows.prove_trials(*given),
    )

    breaches = Screen(bench.baseline).breaches(np.arange(2), powers).trials
    is_broken = ~(judge.worst(powers) <= TOLERANCE)
    assert is_broken.any()
    assert np.array_equal(np.argwhere(is_broken), np.c_[breaches.connection, breaches.case])
    assert sum(map(len, solved)) < 150


def test_a_group_is_screened_for_the_least_and_the_most_power_of_its_cases():
    for load, sign, powers in ((0.0, 1.0, (0.01, 0.45)), (0.3, -1.0, (0.01, 0.1))):
        request = line_request(np.full(32, load))
        bench = Bench(replace(request, demands=sign * request.demands), 0)
        # The groups are told that each case is broken by a little, which only the larger infeed mends.
        shift = 0.0 if sign > 0 else 0.02 - bench.baseline.worst.max()
        levels = tuple(replace(groups, excess=groups.excess + shift) for groups in bench.baseline.levels)
        screen = Screen(replace(bench.baseline, levels=levels))
        left = screen._left_by_groups(FIRST, np.tile(powers, (1, 16)), np.ones((1, 32), bool))
        assert left.all()


def test_the_gate_refuses_connections_that_are_not_proved():
    request = line_request(np.linspace(0.0, 0.2, 40))
    stack = request.series.stack
    screen = Screen(Bench(request, 0).baseline)
    good = np.full((1, 40), 0.1)
    certify(stack, ConnectionsInSeries(screen, FIRST, good))
    certify(stack, ConnectionsInSeries(screen, np.array([1]), np.inf * good))
    for last, text in ((0.3, "case 39"), (0.3, "case 39"), (np.inf, "some power"), (-0.1, "negative"), (np.nan, "no")):
        with pytest.raises(NotProved, match=text):
            certify(stack, ConnectionsInSeries(screen, FIRST, np.append(good[:, 1:], [[last]], axis=1)))
    with pytest.raises(NotProved, match="another problem"):
        certify(line_request([0.1]).series.stack, ConnectionsInSeries(screen, FIRST, good))

    broken = Bench(line_request(np.linspace(0.0, 0.5, 40)), 0)
    screen = Screen(baseline.prove_baseline(broken.equations, Rules(), broken.traits))
    with pytest.raises(NotProved, match="before"):
        certify(broken.request.series.stack, ConnectionsInSeries(screen, FIRST, 0 * good))


def test_a_screen_that_is_late_proves_nothing_more():
    screen = Screen(Bench(line_request([0.0, 0.1, 0.2]), 0).baseline)
    powers = np.full((1, 3), 0.01)
    assert len(screen.breaches(FIRST, powers, lambda: True).trials) == 3
    assert screen.is_open(FIRST, powers).all()


@pytest.mark.parametrize("rules", [Rules(no_worse=True), Rules(max_voltage_change_pu=0.02)], ids=["worse", "change"])
def test_a_rough_power_flow_sets_no_limit(rules, monkeypatch):
    request = line_request(np.linspace(0.1, 0.3, 8), least_v=0.99 if rules.no_worse else 0.5, rules=rules)
    monkeypatch.setattr(rows, "solve_forcing", lambda *given: forcing.solve_forcing(*given) + 1e-5)
    limits = request.series.problem.limits
    true = np.array([own.bound - limits.bound for own in Judge(request).limits])
    assert np.allclose(Bench(request, 0).baseline.easing, true, rtol=0, atol=TOLERANCE)


def test_a_voltage_that_is_loosely_proved_is_no_reference(monkeypatch):
    bench = Bench(line_request([0.1], rules=Rules(max_voltage_change_pu=0.02)), 0)
    monkeypatch.setattr(rows, "prove_point", lambda point: point.values + 1e-6)
    assert baseline.prove_baseline(bench.equations, bench.request.rules, bench.traits).is_broken.all()


def test_a_connection_far_from_the_mean_case_gets_an_anchor_of_its_own(monkeypatch):
    request = line_request(np.linspace(0.0, 0.01, 20), least_v=0.1, sign=-1.0)
    trials = Trials(np.arange(20), np.zeros(20, int), np.full(20, 2.7))
    single_proofs = count_single_proofs(monkeypatch)
    equations = SeriesEquations(request.series, request.u, request.demands)
    bounds = rows.prove_trials(equations, trials)
    true = LINE.solve(np.array([0, -2.7])).y[1]
    assert bounds.solved.all() and not single_proofs
    assert bounds.y[1, 0] == pytest.approx(true, abs=1e-4)
    assert equations.power_flows(trials)[1, 0] == pytest.approx(true, abs=1e-9)


def test_a_very_short_line_is_left_to_the_proof_of_a_point():
    toy = Toy.chain(0.2 + 0.3j, 1e-9, power={2: 0.1})
    series = Series.of(toy.formulation.problem).subset(np.zeros(8, int))
    assert SeriesEquations(series, toy.u()).response is None
    assert not len(DispatchInSeries(series, toy.u()).broken)
