"""Prove many like trials at once where no Jacobian serves them all: as one problem whose demand is uncertain.

That is the way for a net with controllers. A hull that fails is halved, and what is left is proved trial by trial.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._equations.interface import Point
from ..._equations.series.equations import SeriesEquations, Trials
from ..._equations.series.likeness import halve_by_likeness, traits_of_trials
from ..._model.arrays import Reals
from ..._model.demand import UncertainDemand
from ..._model.hull import alike_cases, hull
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem
from ..._model.series import Series
from ..point import prove_point, within_limits
from .rows import Easing, WorstRows, ratio_rows

_LEAST_MEMBERS = 3  # a hull's proof costs more than that of one trial, and may fail
_MOST_MEMBERS = 4096  # more are hardly ever alike enough, and their arrays are large


def clear_by_hulls(
    equations: SeriesEquations, trials: Trials, easing_in: Easing, is_late: Callable[[], bool]
) -> WorstRows:
    """The worst row of each trial that a hull proves to keep its limits. Any other is left unknown."""
    worst = WorstRows.unknown(len(trials))
    if equations.is_smooth or len(trials) < _LEAST_MEMBERS or len(ratio_rows(equations.problem.limits)):
        return worst
    traits = traits_of_trials(equations, trials)
    waiting = [np.flatnonzero(trials.connection == connection) for connection in np.unique(trials.connection)]
    while waiting and not is_late():
        members = waiting.pop()
        if len(members) < _LEAST_MEMBERS:
            continue
        excess = None if len(members) > _MOST_MEMBERS else _prove_hull(equations, trials[members], easing_in)
        if excess is None or not within_limits(excess):
            waiting += [members[half] for half in halve_by_likeness(traits[members])]
        else:
            worst.excess[members] = excess.max(initial=-np.inf)
            worst.row[members] = excess.argmax() if len(excess) else -1
    return worst


def _prove_hull(equations: SeriesEquations, trials: Trials, easing_in: Easing) -> Reals | None:
    point = hull_point(equations, trials, easing_in(trials.case))
    return None if point is None or (point.values > TOLERANCE).any() else prove_point(point)


def hull_point(equations: SeriesEquations, trials: Trials, easing: Reals | None) -> Point | None:
    """(H1) The power flow of a problem whose uncertainty holds each of these trials of one connection.

    Its limits are the tightest of any. The result is None if the cases' voltage-dependent loads differ.
    """
    series = _with_connection(equations, trials, easing)
    if len(alike_cases(series)) > 1:
        return None
    problem = _with_droop(equations, trials, hull(series))

    entries = problem.units.layout.v
    setpoints = equations.series.setpoints(equations.u, trials.case)
    lowest = setpoints.min(axis=1)
    highest = setpoints.max(axis=1)
    voltage_radius = (problem.voltage_spread + (highest - lowest) / 2)[entries]
    uncertain = replace(_uncertain(problem), voltage_radius=voltage_radius if voltage_radius.any() else None)
    return equations.solve(replace(problem, uncertain=uncertain), (lowest + highest) / 2)


def _with_connection(equations: SeriesEquations, trials: Trials, easing: Reals | None) -> Series:
    """A case for each trial, with the constant power of its connection, its own bounds, and no held voltages."""
    series = equations.series.subset(trials.case)
    bound = series.bound
    if easing is not None:
        bound = easing + (series.problem.limits.bound[:, None] if bound is None else bound)
    demand = replace(series.demand, power=series.demand.power + equations.extra_demand(trials))
    return replace(series, demand=demand, held_v=None, bound=bound)


def _with_droop(equations: SeriesEquations, trials: Trials, problem: Problem) -> Problem:
    """(H2) The new plant's droop has the middle of its sizes. What any size adds to that is an uncertain Q."""
    plant = equations.plant
    if plant is None:
        return problem
    sizes = plant.curve.droop_size(trials.power, plant.ratings(trials.case, trials.power))
    demand = equations.demand_of(trials.connection[0])
    spread = np.ptp(sizes) / 2 * np.abs(plant.curve.curve.y).max()
    uncertain = _uncertain(problem)
    uncertain = replace(uncertain, radius=uncertain.radius + 1j * spread * np.abs(demand.real))
    return plant.curve.with_droop(replace(problem, uncertain=uncertain), demand, (sizes.min() + sizes.max()) / 2)


def _uncertain(problem: Problem) -> UncertainDemand:
    nothing = np.zeros_like(problem.demand.power)
    return problem.uncertain or UncertainDemand(nothing, nothing)
