"""Firm and flexible connections over several series, against the cases taken one by one."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._model.limits import TOLERANCE, LimitKind
from pp_polyrestrict._model.rules import Rules
from pp_polyrestrict._proofs import proved_excess
from pp_polyrestrict._search.hosting import firm, visits
from pp_polyrestrict._search.hosting.brackets import NO_LIMIT, NO_SOLUTION, NO_TIME
from pp_polyrestrict._search.hosting.firm import firm_capacities
from pp_polyrestrict._search.hosting.flexible import flexible_connection
from pp_polyrestrict._search.hosting.request import BrokenCase
from pp_polyrestrict._search.run import Budget

from ..proofs.test_series import KINDS, LINE, line_request
from ..support.series import Judge, reading_of, request_on

BEYOND = 1 + 2e-4
RULES = {
    "plain": Rules(),
    "no worse": Rules(no_worse=True),
    "allowance": Rules(no_worse=True, allowance=0.002),
    "change": Rules(max_voltage_change_pu=0.005),
}


def sun(count):
    return np.maximum(np.sin(np.arange(count) * 0.7), 0.0)


def tightened(reading):
    """Every third limit lies at its present value, so about half of the cases break it."""
    problem = reading.problem
    values = reading.formulation.power_flow(reading.present).values
    is_tight = (np.arange(len(values)) % 3 == 0) & (problem.limits.kind != LimitKind.LOADING)
    limits = replace(problem.limits, bound=problem.limits.bound + np.where(is_tight, values, 0.0))
    return replace(reading, problem=replace(problem, limits=limits))


def request_under(name, kind, seed, count, **others):
    reading = reading_of(kind, seed)
    return request_on(tightened(reading) if RULES[name].no_worse else reading, count, RULES[name], **others)


def check_firm(request):
    found = firm_capacities([request])
    judge = Judge(request)
    shape = np.ones(len(request.series)) if request.shape is None else request.shape
    assert judge.worst(np.outer(found.size, shape)).max() <= TOLERANCE
    for demand, size, row, case in zip(judge.demands, found.size, found.ended_by, found.case, strict=True):
        more = (BEYOND * size + 1e-7 * np.abs(request.series.demand.power).sum()) * shape[case]
        assert row >= 0 and judge.rows(case, more * demand[:, None])[row, 0] > 0


@pytest.mark.parametrize(("name", "kind", "seed"), [(name, *kind) for name, kind in zip(RULES, KINDS, strict=True)])
def test_a_firm_size_holds_in_every_case_and_more_breaks_the_named_row(name, kind, seed):
    check_firm(request_under(name, kind, seed, 50, nodes=(-1, 3), shape=sun(50)))


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("kind", "seed"), [("radial", 6), ("meshed", 1), ("meshed", 3), ("phases", 0)])
def test_firm_sizes_of_loads_under_every_rule(name, kind, seed):
    check_firm(request_under(name, kind, seed, 5 if seed == 3 else 80, nodes=(-1, 2, 5), sign=1.0))


def test_a_case_that_nothing_marks_out_is_found_by_the_screen(monkeypatch):
    monkeypatch.setattr(firm, "_extreme_cases", lambda bench: np.array([0]))
    found = firm_capacities([line_request(np.append(np.linspace(0.0, 0.1, 299), 0.11))])
    assert found.case.tolist() == [299, -1]
    assert found.ended_by.tolist() == [0, NO_LIMIT]
    assert LINE.solve(np.array([0, 0.11 + found.size[0]])).y[1] == pytest.approx(0.8, abs=3e-5)
    assert found.size[1] == np.inf


def test_without_a_limit_the_size_ends_just_short_of_collapse():
    """A line of impedance z carries at most 1 / (2 (|z| + r)) to a load with no Q."""
    found = firm_capacities([line_request([0.0, 0.05, 0.1, 0.02], least_v=0.0)])
    most = 1 / (2 * (abs(0.2 + 0.3j) + 0.2)) - 0.1
    assert (found.ended_by[0], found.case[0]) == (NO_SOLUTION, 2)
    assert 0.9 * most < found.size[0] < most


@pytest.mark.parametrize(("name", "kind", "seed"), [("allowance", "phases", 1), ("change", "meshed", 0)])
def test_each_step_gets_what_it_wants_or_what_its_limit_leaves(name, kind, seed):
    request = request_under(name, kind, seed, 40, shape=sun(40))
    size = 1.5 * firm_capacities([request]).size[0]
    found = flexible_connection([request], size)
    judge = Judge(request)
    is_cut = found.ended_by != NO_LIMIT
    assert found.firm.size[0] == pytest.approx(size / 1.5)
    assert 0 < is_cut.sum() < 20
    assert np.array_equal(found.power[~is_cut], size * request.shape[~is_cut])
    assert judge.worst(found.power[None]).max() <= TOLERANCE
    for step in np.flatnonzero(is_cut):
        assert judge.rows(step, BEYOND * found.power[step] * judge.demands.T)[found.ended_by[step], 0] > 0


def test_uncertain_demand_is_kept_at_its_proved_worst_and_the_change_at_its_nominal_value():
    reading = reading_of("radial", 1)
    request = request_on(reading, 20, uncertainty=0.1)
    size = firm_capacities([request]).size[0]
    demand = request.demands.toarray()[0]

    def worst(base, power):
        return proved_excess(base.formulation.under(base.problem.with_demand(power * demand)).power_flow(base.u)).max()

    bases = Judge(request).bases
    assert max(worst(base, 0.995 * size) for base in bases) <= TOLERANCE
    assert max(worst(base, BEYOND * size) for base in bases) > 0

    both, nominal = (
        firm_capacities([request_on(reading, 20, RULES["change"], uncertainty=share)]) for share in (0.1, 0.0)
    )
    assert both.size[0] == nominal.size[0] < size
    assert both.ended_by[0] == nominal.ended_by[0] >= len(reading.problem.limits)


def through_pickles(function, tasks):
    return [pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(task))))) for task in list(tasks)]


def test_the_least_size_is_proved_in_every_request(monkeypatch):
    requests = [line_request([0.0, load]) for load in (0.1, 0.2, 0.15, 0.3)]
    requests[3] = replace(requests[3], demands=sp.csr_matrix((2, 2), dtype=complex))  # it cuts both off
    claims = []
    certify = firm.certify
    monkeypatch.setattr(firm, "certify", lambda stack, claim: claims.append((stack, claim)) or certify(stack, claim))
    shares = []
    found = firm_capacities(requests, on_progress=shares.append)

    assert (found.request.tolist(), found.case.tolist()) == ([1, -1], [1, -1])
    for request in requests[:3]:
        assert [claim for stack, claim in claims if stack is request.series.stack][-1].powers[0, 0] == found.size[0]
    assert shares == sorted(shares) and shares[-1] == 1.0
    monkeypatch.setattr(visits, "_WAVE", 2)
    assert np.allclose(firm_capacities(requests, map_=through_pickles).size, found.size, rtol=1e-4)


def test_a_step_gets_the_least_that_its_requests_allow():
    first = line_request([0.0, 0.3, 0.2])
    second = replace(line_request([0.25, 0.1]), steps=np.array([2, 1]))
    found = flexible_connection([replace(own, demands=own.demands[:1]) for own in (first, second)], 0.3)
    assert found.request.tolist() == [-1, 0, 1]
    assert found.case.tolist() == [-1, 1, 0]
    assert found.power[0] == 0.3
    assert found.power[1] + 0.3 == pytest.approx(found.power[2] + 0.25, rel=1e-4)


def test_a_broken_case_is_named_or_listed():
    requests = [line_request([0.1]), line_request([0.1, 0.45, 0.5, 0.2])]
    with pytest.raises(BrokenCase) as caught:
        firm_capacities(requests)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.request, error.case, error.count) == (1, 2, 2)

    before = firm_capacities([replace(request, rules=Rules(no_worse=True)) for request in requests]).before
    assert not len(before[0].rows)
    assert (before[1].rows.tolist(), before[1].case.tolist(), before[1].count.tolist()) == ([0], [2], [2])
    assert before[1].excess[0] == pytest.approx(0.8 - LINE.solve(np.array([0, 0.5])).y[1])


def test_what_is_left_when_the_time_is_up_gets_nothing():
    request = line_request(np.linspace(0.0, 0.2, 30))
    found = firm_capacities([request], Budget(deadline=0.0))
    assert (found.size.tolist(), found.ended_by.tolist()) == ([0.0, np.inf], [NO_TIME, NO_LIMIT])
    flexible = flexible_connection([replace(request, demands=request.demands[:1])], 0.1, Budget(deadline=0.0))
    assert not flexible.power.any() and (flexible.ended_by == NO_TIME).all()
