"""The expansion that a polytope rests on (P1 and P2), where it is tight: a term that is taken out makes one fail."""

import numpy as np
import pandapower as pp
import pytest

from pp_polyrestrict._proofs.nodal.remainders import NodalExpansion

from ..support.anchors import (
    TIGHT,
    add_unit,
    anchor_of,
    chain,
    excesses,
    expansion_kind,
    held_voltage,
    least_remainders,
    one_unit,
    tight_anchor,
    true_quantities,
)
from ..support.random_nets import set_shares


@pytest.mark.parametrize(("build", "meshed"), TIGHT)
def test_the_expansion_bounds_each_limit(build, meshed):
    """P1 and P2. The rows and the conditions come in different orders, so each is moved onto its bound in turn."""
    anchor = tight_anchor(build, meshed)
    expansion = expansion_kind(anchor)(anchor)
    limits = anchor.problem.limits
    is_circle = np.isin(limits.column, ["max_loading_percent", "max_vm_pu"] if meshed else ["max_loading_percent"])
    order = np.concatenate([np.flatnonzero(~is_circle), np.flatnonzero(is_circle)])
    free = anchor.problem.units.free
    rng = np.random.default_rng(0)
    tested = 0
    for _ in range(60):
        t = np.sign(rng.normal(size=expansion.factors.slope.shape[1]))
        t[: len(free)] = rng.normal(size=len(free)) * anchor.problem.unit_scale[free] * rng.choice([0.03, 0.2, 0.6])
        bound = expansion.remainder_bound(t[:, None])
        h = least_remainders(expansion, bound, t)
        if h is None or excesses(bound.domain, t, h).max() > 0:
            continue
        tested += 1
        true = limits.excess(true_quantities(anchor, t))[order]
        proved = excesses(expansion.limits, t, h)
        # A circle's row is 2 R (|w| - R), where the limit's is |w|^2 - R^2. On a tree, both are times sqrt(v / v^).
        squared_radius = limits.bound[order]
        as_circle = 2 * np.sqrt(np.abs(squared_radius * (true + squared_radius))) - 2 * squared_radius
        if not meshed:
            v = limits.node[order]
            as_circle *= np.sqrt(true_quantities(anchor, t)[v] / anchor.y[v])
        assert (np.where(is_circle[order], as_circle, true) <= proved + 1e-8).all()
    assert tested >= 20


def test_the_remainder_of_a_port_of_constant_current():
    """P2, from the remainder's definition, at a port whose power is zero at the anchor."""
    net = chain(True)
    add_unit(net, 1)
    set_shares(net, pp.create_load(net, 2, 1.0, 0.5, controllable=False), const_i=50.0)
    anchor = anchor_of(net)
    demand = anchor.problem.demand
    anchor = anchor.formulation.under(anchor.problem.with_demand(-demand.power - demand.current)).power_flow(anchor.u)
    expansion = NodalExpansion(anchor)
    c = demand.current[2] * abs(anchor.V[2])
    fed = anchor.jacobian.fed[2]
    bound = expansion.remainder_bound(np.array([[1.0], [0.0]]))
    per_squared_d = bound.weights[1].max()
    d = -bound.domain.circles[0].minus_radius.constant[1] * np.exp(2j * np.pi * np.arange(64) / 64)
    remainder = (fed - c * (np.abs(1 + d) - 1)) / (1 + d) - (fed - fed * d - c * d.real)
    assert 0.95 < (np.abs(remainder) / np.abs(d) ** 2).max() / per_squared_d <= 1 + 1e-9


def test_the_expansion_bounds_the_reactive_power_of_a_held_voltage():
    """P2 for the last factor, where its linear part is zero."""
    anchor = tight_anchor(held_voltage, True)
    expansion = NodalExpansion(anchor)
    factor = expansion.factors[np.array([-1])]
    t = 0.15 * np.array([factor.slope[0, 1], -factor.slope[0, 0]])
    h = least_remainders(expansion, expansion.remainder_bound(0.15 * np.eye(2)), t)
    true = (true_quantities(anchor, t) - anchor.y)[anchor.problem.quantities.Q[-1]]
    assert 1e-4 < abs(true) <= (factor.offset + factor.gain @ h)[0]


@pytest.mark.parametrize("meshed", [False, True])
def test_the_domain_holds_only_states_for_which_the_remainders_are_bounded(meshed):
    """P2 needs v above its floor, or |d| within delta. The weight of the unit's own remainder tells which that is."""
    anchor = anchor_of(one_unit(meshed))
    expansion = expansion_kind(anchor)(anchor)
    bound = expansion.remainder_bound(np.array([[0.05], [0.0]]))
    inside = []
    for p in np.linspace(0.05, 1.0, 20):
        t = np.array([p, 0.0])
        if excesses(bound.domain, t, np.zeros(bound.weights.shape[0])).max() <= 0:
            inside.append(anchor.formulation.power_flow(anchor.problem.units.basis @ t + anchor.u).V[2])
    assert 0 < len(inside) < 10 and min(np.abs(inside)) > 0.93
