"""The hulls that prove a series with controllers, against the power flow of each trial on its own."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pp_polyrestrict._equations.series.equations import SeriesEquations, Trials
from pp_polyrestrict._model.curve import Curve
from pp_polyrestrict._model.demand import Demand, UncertainDemand
from pp_polyrestrict._model.plant import CurveKind, PlantCurve, PlantInSeries
from pp_polyrestrict._model.series import Series
from pp_polyrestrict._proofs.series.hulls import clear_by_hulls
from pp_polyrestrict._proofs.series.trials import never_late

from ..support.circuits import Toy, limit_rows

CASES = 16
RAMP = np.linspace(0.0, 1.0, CASES)
FEEDS_Q = Curve(np.array([0.0, 2.0]), np.array([0.5, 1.0]))


def far_voltages(varied):
    """Equations in which one thing raises the far end's squared voltage from case to case, and the trials."""
    toy = Toy.chain(0.02 + 0.1j)
    problem = toy.formulation.problem
    rise = {name: RAMP * (name == varied) for name in ("demand", "slack", "band", "power", "droop", "fixed q")}
    nothing = np.zeros((2, 1), complex)
    series = Series(
        problem,
        Demand(np.outer([0, -0.1j], rise["demand"]), nothing, nothing),
        held_v=1 + 0.02 * rise["slack"][None, :],
        uncertain=UncertainDemand(nothing, nothing, 0.02 * rise["band"][None, :]),
    )
    kind = CurveKind.BY_POWER if varied == "fixed q" else CurveKind.BY_VOLTAGE
    power = 1e-3 + 0.3 * rise["power"]
    rating = 1e-3 + 0.1 * (rise["droop"] + rise["fixed q"])
    plant = PlantInSeries(PlantCurve(FEEDS_Q, kind), power / rating)
    equations = SeriesEquations(series, toy.u(), sp.csr_matrix([[0.0, -1 + 0j]]), plant=plant)
    trials = Trials(np.arange(CASES), np.zeros(CASES, int), power)
    return equations, trials, equations.power_flows(trials)[problem.quantities.v[1]] + 0.02 * rise["band"]


def cleared(equations, trials, bound, easing=None):
    problem = equations.problem
    row = sp.identity(problem.quantities.size, format="csr")[problem.quantities.v[1:]]
    series = replace(equations.series, problem=replace(problem, limits=limit_rows(row, bound)))
    worst = clear_by_hulls(
        replace(equations, series=series), trials, lambda cases: easing and easing[0][None, cases], never_late
    )
    return worst.excess < np.inf


@pytest.mark.parametrize("varied", ["demand", "slack", "band", "power", "droop", "fixed q"])
def test_a_hull_clears_the_trials_far_from_a_limit_and_none_beyond_it(varied):
    equations, trials, v = far_voltages(varied)
    assert (np.diff(v) > 1e-4).all()
    is_clear = cleared(equations, trials, (v[-1] + v[-2]) / 2)
    assert is_clear[: CASES // 2].all() or varied == "band"
    assert not is_clear[-1]
    assert cleared(equations, trials, v[-1] + 0.01).all()


def test_a_hull_keeps_the_tightest_limit_of_its_cases():
    equations, trials, v = far_voltages(None)
    easing = np.where(np.arange(CASES) == 5, 0.0, 0.1)
    is_clear = cleared(equations, trials, v[0] - 0.01, [easing])
    assert is_clear.any()
    assert not is_clear[5]
