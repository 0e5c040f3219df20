"""Each term of the nodal polytope with controllers, held against the true solutions on both sides of the kinks."""

import numpy as np
import pytest

from pp_polyrestrict._model.curve import Interval
from pp_polyrestrict._proofs import polytope_around
from pp_polyrestrict._proofs.nodal.region_kinks import Domain
from pp_polyrestrict._proofs.nodal.remainders import NodalExpansion

from ..support.circuits import with_limits
from ..support.controlled_circuits import KINKED, ROUNDING, holds, true_kinks

each_case = pytest.mark.parametrize("name", KINKED)


def inputs_at(expansion, case, t, point):
    """The moves, the bands, and each departure as a share of its range."""
    departures = expansion.kinks.departures(expansion.domain)
    true = true_kinks(expansion.kinks.kinks, point)[1]
    has_width = departures.radius > 0
    s = (true - departures.middle)[has_width] / departures.radius[has_width]
    return np.concatenate([t[:1] * case.half_width, t[1:], s])


def least_remainders(expansion, inputs):
    factors = expansion.factors
    weights = expansion.remainder_bound(inputs[:, None] + 1e-3 * np.array([-1.0, 1.0])).weights
    h = np.zeros(weights.shape[0])
    for _ in range(50):
        h = np.minimum(weights @ (np.abs(factors.slope @ inputs) + factors.offset + factors.gain @ h) ** 2, 1e3)
    return h


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1.0, 1.0])
@each_case
def test_a_polytope_holds_no_point_beyond_a_limit(name, side):
    """The last voltage may go 60 % of the way that it goes to one side."""
    case = KINKED[name]
    problem = case.formulation.problem
    row = side * np.eye(1, problem.quantities.size, case.toy.buses - 1)
    values = np.array([row @ point.y for point in case.solutions]).ravel()
    at_anchor = values[np.abs(case.t[:, 0]) < 0.34].max()
    formulation = with_limits(case.formulation, row, at_anchor + 0.6 * (values.max() - at_anchor) + 2e-3)
    polytope = polytope_around(case.middle.under(formulation.problem))
    u = case.u[:, None] + case.columns[:, :1] * np.linspace(-1, 1, 61)
    held = u[:, [polytope.holds(column) for column in u.T]]
    assert held.shape[1] > 5
    for end in (-1.0, 1.0):
        _, y = formulation.power_flows(held + end * problem.voltage_spread[:, None], None, case.middle)
        assert formulation.problem.limits.excess(y).max() < 1e-8


@each_case
def test_a_polytopes_expansion_holds_each_argument_and_departure(name):
    """K7, for a domain that ends within the box."""
    case = KINKED[name]
    trial = NodalExpansion(case.middle)
    kinks = trial.kinks.kinks
    moves = 0.5 * case.half_width[:, None] * np.array([-1.0, 1.0])
    domain = trial.kinks.domain(trial.arguments, moves, np.zeros(len(kinks)))
    expansion = NodalExpansion(case.middle, domain)
    departures = trial.kinks.departures(domain)
    rows = expansion.limits.flat
    inside = 0
    for t, point in zip(case.t, case.solutions, strict=True):
        arguments, true = true_kinks(kinks, point)
        inputs = inputs_at(expansion, case, t, point)
        size_change = kinks.on_setpoints @ (point.u - case.u)
        is_inside = holds(domain.arguments, arguments - kinks.at_anchor) and holds(domain.sizes, size_change)
        if is_inside:
            assert holds(departures, true)
        elif not holds(departures, true):
            continue
        h = least_remainders(expansion, inputs)
        own = expansion.arguments
        linear = kinks.at_anchor + (own.constant + own.slope @ inputs).real
        assert (np.abs(arguments - linear) <= own.gain @ h + ROUNDING).all()
        assert is_inside or (rows.constant + rows.slope @ inputs + rows.gain @ h).max() > 0
        inside += is_inside
    assert inside


def test_a_domain_ends_where_the_size_of_a_curve_does():
    case = KINKED["power_factor"]
    wide = Interval(np.array([-1.0]), np.array([1.0]))
    domain = Domain(wide, Interval(np.array([-0.1]), np.array([0.05])))
    expansion = NodalExpansion(case.middle, domain)
    rows = expansion.limits.flat
    assert [(rows.constant + rows.slope[:, 0] * p).max() > 0 for p in (-0.06, -0.04, 0.09, 0.11)] == [1, 0, 0, 1]
    # A voltage that only turns by dV has its modulus |dV|^2 / 2 |V| above its tangent.
    assert expansion.arguments.gain[0, -1] == pytest.approx(0.5 / abs(case.middle.V[1]))


@pytest.mark.parametrize("name", [name for name, case in KINKED.items() if case.winding])
def test_the_factors_hold_both_parts_of_what_a_tap_multiplies(name):
    """P2 for a winding's products. Their sigma is minus the conjugate of the change in its voltage and its current."""
    case = KINKED[name]
    trial = NodalExpansion(case.middle)
    moves = case.half_width[:, None] * np.array([-1.0, 1.0])
    domain = trial.kinks.domain(trial.arguments, moves, np.zeros(len(trial.kinks.kinks)))
    expansion = NodalExpansion(case.middle, domain)
    factors = expansion.factors
    windings = case.formulation.circuit.windings
    ports = expansion._places.ports
    product = ports[expansion._powered] - case.toy.buses  # a slack's voltage never changes, and has no factor
    real_parts = len(ports) + np.flatnonzero(product >= 0)
    own = factors[np.append(real_parts, real_parts + len(factors.offset) // 2)]

    def multiplicands(point):
        return windings.multiplicands @ windings.extended(point.V, point.state.taps)

    for t, point in zip(case.t, case.solutions, strict=True):
        inputs = inputs_at(expansion, case, t, point)
        sigma = -(multiplicands(point) - multiplicands(case.middle))[product[product >= 0]].conj()
        beyond_linear = np.append(sigma.real, sigma.imag) - own.slope @ inputs
        assert (np.abs(beyond_linear) <= own.offset + own.gain @ least_remainders(expansion, inputs) + ROUNDING).all()
