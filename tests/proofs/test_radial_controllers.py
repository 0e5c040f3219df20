"""Each term of the radial proofs with controllers. The true states are power flows that `unrest` has judged."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from pp_polyrestrict._equations.choice import formulate
from pp_polyrestrict._equations.radial.linearisation import KinkedLinearisation
from pp_polyrestrict._model.arrays import sparse
from pp_polyrestrict._model.curve import Interval
from pp_polyrestrict._model.demand import UncertainDemand
from pp_polyrestrict._model.limits import TOLERANCE, LimitKind
from pp_polyrestrict._model.stack import stack
from pp_polyrestrict._proofs import SetpointBox, has_solution, prove_range, proved_excess
from pp_polyrestrict._proofs.radial import bands, kinked_box, multipliers, ranges
from pp_polyrestrict._proofs.radial.box import enclose
from pp_polyrestrict._proofs.radial.breaches import States, whole_breaches
from pp_polyrestrict._proofs.radial.kinked_box import enclose_kinked, with_bands
from pp_polyrestrict._proofs.radial.outlines import outline_between, outline_over

from ..support.regulated_trees import changed, controlled_equations, cos_phi_of_u, some_setpoints, with_gain
from ..support.resting import unrest

NETS = {
    "parallel": ("parallel", 0),
    "three_windings": ("three_windings", 1),
    "in_a_row": ("in_a_row", 1, 0.03, cos_phi_of_u),
}


class Case:
    """A box of set-points with its bands, an uncertain load if asked for, and the true states on a grid over those."""

    def __init__(self, name, width, gain=1.0, uncertain=False):
        equations = with_gain(controlled_equations(*NETS[name]), gain)
        problem = equations.problem
        units = problem.units
        self.extras = [np.zeros(len(problem.network), complex)]
        if uncertain:
            at_end = (np.arange(len(problem.network)) == len(problem.network) - 1) / problem.network.base_mva
            self.extras = [(0.4 - 0.2j + a + b) * at_end for a in (-0.3, 0.3) for b in (-0.2j, 0.2j)]
            radius = problem.uncertain.voltage_radius
            equations = changed(
                equations, uncertain=UncertainDemand((0.4 - 0.2j) * at_end, (0.3 + 0.2j) * at_end, radius)
            )
        self.equations = equations
        self.point = equations.power_flow(some_setpoints(equations, 1))
        p = units.layout.p[: 2 if width else 0]
        self.box = SetpointBox(self.point.u, units.directions(p), -width * self.point.u[p], width * units.upper[p] / 2)
        self.banded = with_bands(problem, self.box)
        grid = itertools.product(*np.linspace(self.banded.low, self.banded.high, 3 if width else 7).T)
        u = np.column_stack([self.banded.at(np.array(t)) for t in grid])
        self.solutions = [
            p for extra in self.extras for p in equations.under(problem.with_demand(extra)).points(u, self.point)
        ]
        assert max(map(unrest, self.solutions[::9])) < 1e-8
        self.x = np.array([solution.x for solution in self.solutions])
        self.worst = np.max([solution.values for solution in self.solutions], axis=0)

    def with_limits_short_by(self, short_by):
        limits = self.equations.problem.limits
        return changed(self.equations, limits=replace(limits, bound=limits.bound + self.worst - short_by))

    @functools.cached_property
    def exact_states(self):
        return States((self.x.max(axis=0) + self.x.min(axis=0)) / 2, np.ptp(self.x, axis=0) / 2 + 1e-12)

    def disturbed(self, seed):
        """An anchor that is no solution, at a corner of the box or, for an odd seed, within it."""
        solution = self.point if seed % 2 else self.solutions[-1]
        noise = np.random.default_rng(seed).normal(size=len(solution.x))
        return KinkedLinearisation(self.equations, solution.u, solution.x + 2e-3 * self.equations.state_scale * noise)


case_of = functools.cache(Case)
CASES = [
    ("parallel", 0.0, 1.0, False),
    ("parallel", 0.6, 0.0, True),
    ("three_windings", 0.0, 0.3, True),
    ("three_windings", 0.5, 1.0, False),
    ("in_a_row", 0.35, 0.5, False),
]


@pytest.fixture(params=CASES, ids=str)
def case(request):
    return case_of(*request.param)


@pytest.mark.parametrize("seed", [None, 0])
def test_the_box_holds_every_solution_even_around_an_anchor_that_is_off(case, seed):
    anchor = case.point.linearisation if seed is None else case.disturbed(seed)
    box = enclose_kinked(anchor, case.banded).box
    assert (abs(case.x - anchor.x - box.centre) <= box.radius + 1e-10).all()


def test_the_box_grows_for_the_kinks_remainders_even_where_those_of_the_currents_are_nothing(monkeypatch):
    case = case_of(*CASES[3])
    anchor = case.point.linearisation
    monkeypatch.setattr(kinked_box, "largest_remainder", lambda xi, least_v: 0 * least_v)
    anchor, box, outline = enclose_kinked(anchor, case.banded)
    G = case.equations.kinks.G
    ends_of_r = itertools.product(*zip(*outline.remainders(anchor.slopes), strict=True))
    ends_of_t = itertools.product(*zip(case.banded.low, case.banded.high, strict=True))
    for r, t in itertools.product(ends_of_r, list(ends_of_t)):
        dx = anchor.lu.solve(anchor.B @ (case.banded.at(np.array(t)) - anchor.u) + G @ r)
        assert (abs(dx - box.centre) <= box.radius + 1e-9).all()


def test_the_box_of_a_plain_net_refuses_controllers(case):
    assert enclose(case.point.linearisation, case.point.u) is None


def test_the_outline_holds_each_kinks_remainder_for_any_slopes(case):
    anchor = case.disturbed(1)
    kinks = case.equations.kinks
    slopes = anchor.slopes + np.random.default_rng(0).normal(size=len(kinks)) / kinks.leverage
    low, high = outline_over(anchor, case.banded, case.exact_states).remainders(slopes)
    for solution in case.solutions:
        own = solution.linearisation
        r = own.sizes * (own.shapes - anchor.shapes) - slopes * (own.arguments - anchor.arguments)
        assert (low <= r + 1e-13).all() and (r <= high + 1e-13).all()


@pytest.mark.parametrize("name, radius", [("parallel", 0.004), ("parallel", 0.2), ("in_a_row", 0.05)])
def test_the_outline_holds_the_graph_between_its_points(name, radius):
    equations = controlled_equations(*NETS[name])
    anchor = equations.power_flow(some_setpoints(equations, 1)).linearisation
    ends = Interval(anchor.arguments - radius, anchor.arguments + radius)
    outline = outline_between(anchor, SetpointBox.only(anchor.u), ends)
    run = np.linspace(-radius, radius, 301)
    rise = np.array([anchor.sizes * (equations.kinks.shapes(anchor.arguments + d) - anchor.shapes) for d in run]).T
    for slopes in (outline.chords, *np.array(outline.touching(np.zeros((len(rise), 1))))[:, :, 0]):
        r = rise - np.outer(slopes, run)
        low, high = outline.remainders(slopes)
        assert (low <= r.min(axis=1) + 1e-14).all() and (r.max(axis=1) <= high + 1e-14).all()
        highest = outline.highest(np.tile([1.0, -1.0], (len(r), 1)), np.outer(slopes, [-1.0, 1.0]))
        np.testing.assert_allclose(highest, np.column_stack([high, -low]), atol=1e-14)


def test_the_chord_in_a_curves_size_lies_above_the_product_of_its_changes():
    case = case_of(*CASES[4])
    outline = outline_over(case.point.linearisation, case.banded, case.exact_states)
    weights = np.tile([1.0, -1.0], (len(outline.run), 1))
    slope, intercept = outline.above_products(weights)
    for size, shape in itertools.product(np.linspace(*outline.size_change, 5), outline.shape_change):
        assert (weights * (size * shape)[:, None] <= intercept + slope * size[:, None] + 1e-14).all()


def test_wrong_factors_prove_nothing():
    case = case_of(*CASES[0])
    anchor = replace(case.point.linearisation)
    box = enclose_kinked(anchor, case.banded).box
    widening = np.zeros(len(anchor.x))
    still = replace(box, centre=0 * box.centre, radius=kinked_box._Triangles(anchor).radius(1e-9 * box.radius + 1e-15))
    assert kinked_box._Triangles(anchor).maps_into_itself(still, widening, widening)
    assert not kinked_box._Triangles(anchor).maps_into_itself(still, 1e-6 * box.radius, widening)
    assert not kinked_box._Triangles(anchor).maps_into_itself(still, widening, 1e-6 * box.radius)

    other = replace(anchor, chords=anchor.slopes + 5 / case.equations.kinks.leverage)
    vars(anchor.lu)["triangles"] = other.lu.triangles
    triangles = kinked_box._Triangles(anchor)
    assert not triangles.maps_into_itself(replace(still, radius=triangles.radius(box.radius)), widening, widening)


def test_a_rest_that_its_curves_push_away_from_is_not_proved():
    equations = changed(controlled_equations(*NETS["parallel"]), uncertain=None)
    stable = equations.power_flow(equations.problem.units.upper * 1.0)
    kinks = equations.kinks
    assert stable.linearisation.slopes[: len(kinks.droop_node)].any() and has_solution(stable)

    # The curves are turned over and made steep. A constant demand makes up for that at this state.
    turned = with_gain(equations, -30.0)
    vm = abs(stable.V)
    extra = equations.problem.law.power(vm, stable.u) - turned.problem.law.power(vm, stable.u)
    unstable = stable.under(turned.problem.with_demand(extra))
    assert unrest(unstable) < 1e-8 and not has_solution(unstable)


@pytest.mark.parametrize("rounds", [1, 2, 40])
@pytest.mark.parametrize("seed", range(2))
def test_each_round_of_the_second_bound_lies_above_every_solution(case, seed, rounds, monkeypatch):
    monkeypatch.setattr(multipliers, "_MAX_ROUNDS", rounds)
    equations = case.with_limits_short_by(0.0)
    limits = equations.problem.limits
    rows = np.arange(len(limits))
    terms = sparse(
        [(rows, equations.problem.quantities.u[0], 0.02 * seed / equations.problem.unit_scale[0])], limits.C.shape
    )
    equations = changed(equations, limits=replace(limits, C=limits.C + terms))
    anchor = replace(case.disturbed(seed), equations=equations)
    outline = outline_over(anchor, case.banded, case.exact_states)
    anchor = replace(anchor, chords=outline.chords)
    around = multipliers.KinkedSubstitution(
        anchor, case.banded, anchor.B @ case.banded.directions, case.exact_states, outline
    )
    found = around.linear_bounds(whole_breaches(rows, equations.row_node, case.exact_states))

    at_highest = np.where(found.slopes > 0, case.banded.high, case.banded.low)
    directions = case.banded.directions.toarray()
    for solution in case.solutions:
        t = np.linalg.lstsq(directions, solution.u - case.banded.origin, rcond=None)[0]
        bound = found.highest + (found.slopes * (t - at_highest)).sum(axis=1)
        assert (equations.problem.limits.excess(solution.y) <= bound + 1e-11).all()


@pytest.mark.slow
def test_a_proof_bounds_every_row_with_its_limit_just_short_of_the_worst_case(case, monkeypatch):
    monkeypatch.setattr(bands, "_MOST_PROOFS", 6)
    equations = case.with_limits_short_by(1e-5)
    if len(case.box.low):
        hints = [equations.power_flow(case.box.at(t)) for t in (case.box.low, case.box.high)]
        excess = prove_range(equations, case.box, hints)
    else:
        excess = proved_excess(case.point.under(equations.problem))
    assert (excess >= 1e-5 - TOLERANCE).all()


def test_each_half_of_a_band_inherits_a_bound_that_holds_on_it():
    case = case_of(*CASES[0])
    point = case.point.under(case.with_limits_short_by(1e-5).problem)
    whole = bands._prove(point, case.banded)
    for half in bands._halves(point, whole):
        u = np.column_stack([half.at(t) for t in np.linspace(half.low, half.high, 4)])
        worst = np.max([solution.values for solution in point.formulation.points(u, point)], axis=0)
        inherited = whole.within(half).excess
        assert (worst <= inherited + 1e-11).all() and (inherited < whole.excess - 1e-3).any()


def test_narrowed_states_still_hold_every_solution_and_are_close_to_them():
    case = case_of(*CASES[3])
    test = ranges._KinkedRangeTest(case.equations, case.banded, [])
    anchor, box = test._enclose()
    states = States(anchor.x + box.centre, box.radius)
    entries = case.equations.feeder.blocks[1:3, np.unique(case.equations.kinks.droop_node)].ravel()
    for _ in range(3):
        states = test._narrowed(states, entries)
    assert (abs(case.x - states.centre) <= states.radius + 1e-12).all()
    assert states.radius[entries].sum() < 0.7 * box.radius[entries].sum()


@pytest.mark.parametrize("name", ["parallel", "three_windings"])
@pytest.mark.slow
def test_a_point_is_proved_close_to_its_worst_case_over_the_band_at_a_high_loop_gain(name):
    case = case_of(name, 0.0, 1.0, False)
    equations = case.with_limits_short_by(0.0)
    excess = proved_excess(case.point.under(equations.problem))
    is_loading = equations.problem.limits.kind == LimitKind.LOADING
    assert excess[~is_loading].max() < 1e-4 and excess[is_loading].max() < 1e-3


@pytest.mark.slow
def test_the_cases_of_a_stack_are_proved_together_as_tightly_as_apart():
    cases = [case_of(name, 0.0, 1.0, False) for name in ("parallel", "three_windings")]
    both = stack([case.with_limits_short_by(1e-5).problem for case in cases], shared=False)
    point = formulate(both.problem).power_flow(both.u_entries.join([case.point.u for case in cases]))
    excess = bands.prove_with_controllers(point)
    assert (excess >= 1e-5 - TOLERANCE).all() and excess.max() < 1e-3
