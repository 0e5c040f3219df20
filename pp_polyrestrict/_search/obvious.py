"""The time steps that need no search: every unit can be at its cheapest limit. They are solved in arrays."""

from dataclasses import dataclass, replace

import numpy as np

from .._equations.interface import Formulation
from .._model.arrays import Complexes, Indices, Mask, Reals, column_range
from .._model.limits import TOLERANCE
from .._model.steps import Steps
from .._proofs import StepFlows


@dataclass(frozen=True, eq=False)
class ObviousSteps:
    """Some steps whose cheapest set-points seem to keep the limits. `flows` says for which of them that is proved."""

    places: Indices  # among all the steps
    flows: StepFlows
    V: Complexes
    has_choice: Mask


def obvious_steps(formulation: Formulation, steps: Steps) -> ObviousSteps | None:
    """Return None if there are none. The formulation is that of the steps' problem."""
    is_free = steps.upper > steps.lower
    is_free[steps.problem.units.layout.q[steps.problem.units.tied]] = False
    u = _merit_order(steps, is_free)
    places = np.flatnonzero(np.isfinite(u).all(axis=0))
    solved = _power_flows(formulation, steps.series.demand.power[:, places], u[:, places]) if len(places) else None
    if solved is None:
        return None

    V, y = solved
    is_solved = np.isfinite(y).all(axis=0)
    fits = np.flatnonzero(is_solved & (steps.problem.limits.excess(y) <= TOLERANCE).all(axis=0))
    if not len(fits):
        return None
    places = places[fits]
    has_choice = np.count_nonzero(is_free[:, places], axis=0) > 0
    return ObviousSteps(places, StepFlows(steps.subset(places), y[:, fits]), V[:, fits], has_choice)


def _merit_order(steps: Steps, is_free: Mask) -> Reals:
    """Return the optimum of each step if the net had no limits. It is not finite where that is not obvious.

    It is obvious where the cost is linear, is on the set-points alone, and leaves none of them free of a price.
    """
    problem = steps.problem
    units = problem.units
    at = problem.quantities
    _, c1, c2 = steps.coefficients
    on_network = np.diff(column_range(steps.priced, 0, at.measured).indptr) > 0
    is_plain = ~(c2.any(axis=0) | c1[on_network].any(axis=0))

    tied_p = units.layout.p[units.tied]
    tied_q = units.layout.q[units.tied]
    tan_phi = units.tan_phi[units.tied, None]
    slopes = column_range(steps.priced, at.measured, at.size).T @ c1
    slopes[tied_p] += tan_phi * slopes[tied_q]

    u = np.where(slopes < 0, steps.upper, steps.lower)
    u[(is_free & ~(is_plain & (slopes != 0))) | (steps.lower > steps.upper)] = np.nan
    with np.errstate(invalid="ignore"):  # an infinite p may have a factor of 0
        u[tied_q] = tan_phi * u[tied_p]
    return u


def _power_flows(formulation: Formulation, demand: Complexes, u: Reals) -> tuple[Complexes, Reals] | None:
    """Return V and y for each column, from the power flow of the median, which one absurd step does not spoil."""
    problem = formulation.problem
    median = np.median(demand.real, axis=1) + 1j * np.median(demand.imag, axis=1)
    formulation = formulation.under(replace(problem, demand=replace(problem.demand, power=median)))
    near = formulation.power_flow(np.median(u, axis=1))
    return None if near is None else formulation.power_flows(u, demand - median[:, None], near)
