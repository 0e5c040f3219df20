"""Whatever either solver says, every point that a search hands back keeps the limits in pp.runpp."""

from collections import Counter

import numpy as np
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._search.program import conic_form, dense_form
from pp_polyrestrict._search.solvers import active_set, substitution

from ..support import feeders
from ..support.horizons import add_battery, two_bus
from ..support.judge import confirmed

LIES = {
    "too_far": lambda x, rng: 1.3 * x,
    "noisy": lambda x, rng: x + rng.normal(0.0, 0.05, len(x)),
}


def make_solvers_lie(monkeypatch, lie):
    """Falsify each answer after its back end has checked it. Returns the count of each solver's lies."""
    lies = Counter()
    rng = np.random.default_rng(0)

    def patch(module, function, solver, field):
        honest = getattr(module, function)

        def lying(*arguments):
            found = honest(*arguments)
            if found is not None:
                lies[solver] += 1
                getattr(found, field)[:] = lie(getattr(found, field), rng)
            return found

        monkeypatch.setattr(module, function, lying)

    patch(dense_form, "minimise_dense", "daqp", "z")
    patch(conic_form, "minimise", "clarabel", "x")
    patch(substitution, "minimise", "clarabel", "x")
    return lies


def idle_study(builder, kind):
    net = feeders.study(builder, kind)
    net.sgen["p_mw"] = 0.0
    return net


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize(
    ("builder", "kind", "solver"),
    [
        (feeders.FEEDERS["case33bw"], "curtailment", "daqp"),
        (feeders.MESHES["case33bw_closed"], "charging", "clarabel"),
    ],
    ids=["dense", "sparse"],
)
def test_a_lying_solver_cannot_break_a_limit(builder, kind, solver, lie, monkeypatch):
    lies = make_solvers_lie(monkeypatch, LIES[lie])
    net = idle_study(builder, kind)
    result = pr.runopp(net, max_iterations=10)
    assert lies[solver] >= 3
    assert result.cost < 0
    for iterate in result.iterates:
        confirmed(net, iterate, in_place=True)


def test_daqp_cannot_pass_off_a_point_that_breaks_its_rows(monkeypatch):
    """The back end's own check notices, and the interior-point method then finds the same optimum."""
    net = idle_study(feeders.FEEDERS["case33bw"], "curtailment")
    honest = active_set.daqp.solve
    calls = []

    def ignoring_the_rows(quadratic, linear, rows, upper, lower, **options):
        calls.append(len(rows))
        return honest(
            quadratic, linear, rows, np.append(upper[: len(linear)], np.full(len(rows), 1e9)), lower, **options
        )

    monkeypatch.setattr(active_set.daqp, "solve", ignoring_the_rows)
    result = pr.runopp(net)
    assert max(calls) > 0
    assert result.cost == pytest.approx(feeders.REFERENCE["cost"]["case33bw/curtailment"], rel=2e-3)
    confirmed(net, result.setpoints)


@pytest.mark.parametrize("lie", LIES)
def test_a_lying_solver_cannot_break_a_schedule(lie, monkeypatch):
    """The line limits the charging, and the energy the discharging."""
    lies = make_solvers_lie(monkeypatch, LIES[lie])
    case = two_bus([10, 90, 20, 80], max_i_ka=0.1)
    add_battery(case.net, 1, 1.0, 1.0, 20.0, min_e_mwh=0.1, efficiency_percent=90.0)
    plan = case.schedule(cross_check_every=0)
    assert lies["clarabel"] >= 3
    case.confirm(plan)
