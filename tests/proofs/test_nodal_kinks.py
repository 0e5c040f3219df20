"""Each term of the nodal proofs with controllers, held against the true solutions on both sides of the kinks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._model.curve import Curve, Interval
from pp_polyrestrict._proofs import has_solution, prove_range, proved_excess
from pp_polyrestrict._proofs.nodal import ties as ties_module
from pp_polyrestrict._proofs.nodal.box import box_around, directions_of
from pp_polyrestrict._proofs.nodal.discs import enclose
from pp_polyrestrict._proofs.nodal.expansion import Expansion
from pp_polyrestrict._proofs.nodal.functions import LinearFunctions, Phasors
from pp_polyrestrict._proofs.nodal.inverse import comparison_bound
from pp_polyrestrict._proofs.nodal.kinks import Multipliers
from pp_polyrestrict._proofs.nodal.opening import Opening, open_kinks
from pp_polyrestrict._proofs.nodal.point import prove_range_by_discs
from pp_polyrestrict._proofs.nodal.response import Response
from pp_polyrestrict._proofs.nodal.ties import Ties

from ..support.circuits import Toy, grid_points, with_limits
from ..support.controlled_circuits import KINKED, ROUNDING, Controlled, holds, ramp, true_kinks
from ..support.regulated_rings import RINGS, at_its_limits, box_of, read_ring, regulated_ring, samples, solve
from ..support.regulated_trees import cos_phi_of_u, q_of_u

each_case = pytest.mark.parametrize("name", KINKED)


def moves_of(case):
    return sp.csr_matrix(case.columns[:, : len(case.moves)])


@cache
def opened(name):
    case = KINKED[name]
    entries = np.arange(case.formulation.problem.quantities.measured)
    return open_kinks(Response(box_around(case.middle.equations, moves_of(case)), case.middle.state, entries))


def in_opening(opening, t, point):
    """A solution's entries of t in the opened box, and its phasors."""
    departures = true_kinks(opening.kinks, point)[1]
    radius = opening.departures.radius
    s = (departures - opening.departures.middle)[radius > 0] / radius[radius > 0]
    phasors = point.formulation.circuit.phasors(*point.state)[opening.expansion.response.entries]
    return np.append(t, s), phasors


@each_case
def test_an_opening_holds_each_true_solution(name):
    case = KINKED[name]
    first = Ties.of(opened(name))
    assert len(first.open)
    for ties in filter(None, (first, first.narrowed())):
        opening = ties.opening
        expansion = opening.expansion
        phasors = Phasors.of(expansion, np.arange(len(expansion.response.entries)))
        for t, point in zip(case.t, case.solutions, strict=True):
            arguments, departures = true_kinks(opening.kinks, point)
            assert holds(opening.departures, departures)
            assert holds(opening.kinks.graphs(Interval(arguments, arguments).widened(0.01)).range, departures)
            assert holds(ties.argument_range, arguments)
            linear = opening.linear
            assert holds(
                linear.error, arguments - linear.constant - linear.on_t @ t - linear.on_departures @ departures
            )

            t, true = in_opening(opening, t, point)
            signs = np.array([[1.0], [-1.0]]) * np.ones(len(ties.open))
            above = ties._above(phasors, Multipliers(0 * signs, signs, 0 * signs))
            bounds = (above.on_phasors @ true).real + above.on_t @ t + above.constant
            assert (signs @ arguments[ties.open] <= bounds + ROUNDING).all()
            smooth = expansion.response.box.part(t, 0 * t).middle
            assert np.abs(smooth.mismatch(point.state)).max() < ROUNDING
            assert np.abs(smooth.held_mismatch(point.state)).max() < ROUNDING
            assert expansion.encloses(smooth.jacobian(point.state))
            assert (np.abs(true - phasors.middle - phasors.first_order @ t) <= expansion.phasor_error + ROUNDING).all()


@each_case
def test_any_multipliers_give_functions_that_are_no_lower(name):
    case = KINKED[name]
    ties = Ties.of(opened(name))
    expansion = ties.opening.expansion
    phasors = Phasors.of(expansion, np.arange(len(expansion.response.entries)))
    count = 200
    multipliers = np.random.default_rng(0).normal(size=(3, count, len(ties.open))) ** 3
    no_terms = (sp.csr_matrix((count, width)) for width in phasors.first_order.shape)
    slack = ties.with_slack(
        phasors, LinearFunctions(np.arange(count), *no_terms, np.zeros(count)), Multipliers(*multipliers)
    )
    for t, point in zip(case.t, case.solutions, strict=True):
        t, true = in_opening(ties.opening, t, point)
        assert ((slack.on_phasors @ true).real + slack.on_t @ t + slack.constant >= -1e-8).all()


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "steep")) for name in KINKED])
def test_the_last_voltage_is_bounded_closely_over_the_box(name):
    case = KINKED[name]
    formulation, span = at_its_limits(case.middle, np.array([point.u for point in case.solutions]).T)
    limits = formulation.problem.limits
    rows = case.toy.buses - 1 + np.array([0, formulation.problem.quantities.measured])
    excess = prove_range(formulation.under(replace(formulation.problem, limits=limits.subset(rows))), case.box)
    assert (excess >= 1e-7 - ROUNDING).all()
    assert (excess < 0.03 * span[rows]).all()


@pytest.mark.slow
@each_case
def test_every_quantity_is_covered_over_the_box(name):
    case = KINKED[name]
    formulation, _ = at_its_limits(case.middle, np.array([point.u for point in case.solutions]).T)
    assert (prove_range(formulation, case.box) >= 1e-7 - ROUNDING).all()


def test_both_sides_of_a_split_are_kept():
    """The tilts move the lowest voltage from one corner to another, on either side of the tap's end."""
    case = KINKED["tap_runs_out"]
    ties = Ties.of(opened("tap_runs_out"))
    phasors = Phasors.of(ties.opening.expansion, np.arange(len(ties.opening.expansion.response.entries)))
    tilts = np.pad(0.008 * grid_points(2), ((0, 0), (0, 1)))
    count = len(tilts)
    lowest = sp.csr_matrix(-np.eye(len(phasors.which))[[2] * count] + 0j)
    functions = LinearFunctions(np.arange(count), lowest, sp.csr_matrix(tilts), np.full(count, 2.0))
    tied = ties.tie(phasors, functions)
    assert len(tied.group) > count
    for t, point in zip(case.t, case.solutions, strict=True):
        t, true = in_opening(ties.opening, t, point)
        before, after = ((own.on_phasors @ true).real + own.on_t @ t + own.constant for own in (functions, tied))
        assert all(after[tied.group == k].max() >= before[k] - ROUNDING for k in range(count))


def test_a_coarse_graph_covers_each_knot_of_its_curve():
    kinks = opened("arc").kinks
    x = KINKED["arc"].curve.x
    graphs = kinks.graphs(Interval(x[:1], x[-1:]))
    assert graphs.argument.size < len(x) / 4
    departure = KINKED["arc"].curve(x) - kinks.curve_slope * (x - kinks.at_anchor)
    weights = np.array([[1.0, -slope, 0.0] for slope in np.linspace(-10, 20, 61)]).T[:, :, None]
    true = (departure + weights[1] * x).max(axis=1)
    assert (graphs.support(Multipliers(*weights)) >= true - 1e-13).all()
    assert graphs.range.high >= departure.max() - 1e-13


def test_departures_that_are_too_narrow_do_not_close():
    opening = opened("steep")
    assert opening.closes
    for narrow in (opening.departures._replace(low=np.zeros(1)), opening.departures._replace(high=np.zeros(1))):
        assert not replace(opening, departures=narrow).closes


def test_no_box_is_proved_unless_it_closes(monkeypatch):
    monkeypatch.setattr(Opening, "wider_departures", lambda self: Interval(np.array([-1e-3]), np.array([1e-3])))
    assert opened.__wrapped__("steep") is None


@pytest.mark.parametrize(("step", "failure"), [("slope_error", None), ("encloses", lambda *_: False)])
def test_only_the_same_solutions_are_narrowed(step, failure, monkeypatch):
    monkeypatch.setattr(ties_module, "_WORTH_NARROWING", 2.0)
    ties = Ties.of(opened("steep"))
    assert ties.narrowed() is not None
    ties = Ties.of(opened.__wrapped__("steep"))
    monkeypatch.setattr(Expansion, step, failure)
    assert ties.narrowed() is None


def test_another_tap_or_current_is_not_taken_for_the_enclosed_one():
    expansion = opened("tap_runs_out").expansion
    own = expansion.response.jacobian
    assert expansion.encloses(own)
    short = replace(expansion, most=expansion.most._replace(xi=expansion.most.xi + 10))
    assert not short.encloses(replace(own, taps=own.taps + 0.2))
    far = replace(expansion, most=expansion.most._replace(d=expansion.most.d + 10))
    assert not far.encloses(replace(own, taps=own.taps + 0.2))


def test_a_gen_that_lets_its_voltage_go_cannot_prevent_a_collapse():
    """Behind a reactance of 1, a net reactive load has a solution up to 1 / 4."""

    def anchor(load):
        case = Controlled(Toy.chain(1j, power={1: 1j * load}, gens={1: 1.0}), [], reactive=(-0.1, 0.1))
        y = np.zeros(case.formulation.problem.quantities.size)
        y[case.formulation.problem.quantities.Q[1]] = 0.09
        return case.middle or case.formulation.point_at(case.u, np.ones(2, complex), y)

    assert abs(anchor(0.3).V[1]) == pytest.approx(0.5 + np.sqrt(0.05))
    assert has_solution(anchor(0.3))
    assert not has_solution(anchor(0.36))


@pytest.mark.parametrize("reactive", [(0.0, 0.1), (-0.1, 0.0), (0.0, 0.0)])
def test_a_point_right_at_a_kink_is_proved(reactive):
    case = Controlled(Toy.chain(0.1j, 0.1j, gens={1: 1.0}), [], ramp(1.0, 1.01, 0.3), reactive=reactive)
    point = with_limits(case.formulation, np.eye(1, case.formulation.problem.quantities.size, 2), 1.0).power_flow(
        case.u
    )
    assert abs(proved_excess(point).item()) < 1e-9


@each_case
@pytest.mark.parametrize("share", [0.1, 1.0])
def test_the_discs_hold_the_true_solutions_or_prove_nothing(name, share):
    case = KINKED[name]
    u = case.u[:, None] + case.columns @ case.t.T * share
    formulation, _ = at_its_limits(case.middle, u)
    problem = formulation.problem
    if case.bands:
        problem = replace(problem, uncertain=problem.uncertain.mapped(lambda values: share * values))
    excess = prove_range_by_discs(case.middle.under(problem), share * moves_of(case))
    assert excess is None or (excess >= 1e-7 - ROUNDING).all()
    assert excess is not None or share == 1 or name in ("steep", "small_gen", "arc", "power_factor")


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(RINGS)))
def test_seeded_rings_are_covered_across_their_bands(seed, kind):
    point = solve(read_ring(regulated_ring(seed, kind, 0.02, model=cos_phi_of_u if seed % 3 == 1 else q_of_u)))
    box = box_of(point, 0.7)
    formulation, _ = at_its_limits(point, samples(point, box, levels=3))
    assert (prove_range(formulation, box, [point]) >= 1e-7 - ROUNDING).all()


def test_the_discs_refuse_a_gen_that_may_leave_its_end():
    toy = Toy.chain(0.1j, power={1: 0.1j}, gens={1: 1.0})
    for half_width, is_proved in ((0.03, True), (0.06, False)):
        case = Controlled(toy, [(1, "q", half_width)], reactive=(-0.1, 0.05))
        assert (prove_range_by_discs(case.middle, moves_of(case)) is not None) == is_proved


def test_the_discs_take_a_departure_at_the_voltage_that_it_meets():
    """The curve feeds in 0.01 at about 0.95 pu, which has the current of 0.01 / 0.95 at the anchor's 1 pu."""
    case = Controlled(Toy.chain(0.1j, 0.001j), [(1, "q", 0.5)], Curve(np.array([0.98, 0.99]), np.array([-0.01, 0.0])))
    anchor = case.middle
    discs = enclose(anchor, directions_of(anchor.problem, moves_of(case)), comparison_bound(anchor.jacobian))
    assert discs.port_forcing[2] >= 0.01 / abs(case.solutions[-1].V[2])
