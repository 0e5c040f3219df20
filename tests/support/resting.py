"""A judge of resting states that shares no equations with the power flows."""

import numpy as np


def unrest(point):
    """How far a point is from a resting state, by the admittance matrix at its taps. It is about 0 for a solution."""
    problem = point.problem
    network = problem.network
    at = problem.quantities
    layout = problem.units.layout
    regulators = network.regulators
    factors = point.tap_factors
    frozen = network.frozen_at(factors)
    V = point.V
    vm = np.abs(V)
    demand = problem.demand
    drawn = demand.power + problem.units.demand @ point.u + demand.impedance * vm**2 + problem.law.power(vm, point.u)
    drawn[network.held] -= 1j * point.y[at.Q]
    drawn[network.held[: len(at.P)]] -= point.y[at.P]
    mismatch = (V * (frozen.admittance @ V).conj() + drawn) * network.base_mva
    currents = (np.abs(frozen.end_currents @ V) ** 2 - point.y[at.l]) * network.base_mva**2

    too_high = (vm[regulators.bus] ** 2 - point.u[layout.targets]) * np.where(regulators.raises, 1, -1)
    of_taps = np.median([factors - regulators.most, too_high, factors - regulators.least], axis=0)
    least, most = problem.reactive_range or (-np.inf, np.inf)
    too_high = vm[network.held] ** 2 - point.u[layout.held]
    of_gens = np.median([point.y[at.Q] - most, too_high, point.y[at.Q] - least], axis=0)
    return np.abs(np.concatenate([mismatch, currents, of_taps, of_gens])).max()
