"""Series around a problem, and a judge that takes their cases one by one, on the equations of a single point."""

from dataclasses import replace
from functools import cache

import numpy as np

from pp_polyrestrict._adapter import Purpose, read_net
from pp_polyrestrict._equations.choice import formulation_for
from pp_polyrestrict._model.demand import Demand, UncertainDemand
from pp_polyrestrict._model.rules import Rules
from pp_polyrestrict._model.series import Series
from pp_polyrestrict._search.hosting.request import Request

from . import unbalanced
from .random_nets import random_meshed_net, random_net

NETS = {"radial": random_net, "meshed": random_meshed_net, "phases": unbalanced.random_net}


@cache
def reading_of(kind, seed):
    purpose = Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False, three_phase=kind == "phases")
    return read_net(NETS[kind](seed), purpose)


def series_around(problem, u, count, seed=0, spread=0.2, uncertainty=0.0):
    """The demand follows two daily curves and some noise, and the held voltages move a little."""
    rng = np.random.default_rng(seed)
    demand = problem.demand
    ports = len(demand.power)
    swing = rng.uniform(0, 0.5, (ports, 2)) @ rng.uniform(-1, 1, (2, count)) + rng.uniform(-0.1, 0.1, (ports, count))
    factor = 1 + spread * swing
    power = demand.power[:, None] * factor
    held_v = u[problem.units.layout.v, None] * (1 + spread * rng.uniform(-0.01, 0.01, count))
    radius = uncertainty * (np.abs(power.real) + 1j * np.abs(power.imag))
    return Series(
        problem,
        Demand(power, demand.current[:, None] * factor, demand.impedance[:, None] * factor),
        held_v=held_v,
        uncertain=UncertainDemand(0.1 * radius, radius) if uncertainty else None,
    )


def request_on(reading, count, rules=None, nodes=(-1,), sign=-1.0, shape=None, **varied):
    """A plant at each of these nodes, on one phase if there are three."""
    rules = rules or Rules()
    problem = reading.problem
    network = problem.network
    rows = rules.rows(problem, {node: node for node in range(len(network))})
    series = series_around(replace(problem, limits=rows), reading.present, count, **varied)
    shares = sign * np.eye(len(network.phase_names), dtype=complex)[0]
    demands = network.connection(np.arange(len(network))[list(nodes)], shares)
    return Request(series, reading.present, rules, demands, shape)


class Judge:
    """Each case of a request by Newton's method or by sweeps, under the limits that the rules give one point."""

    def __init__(self, request):
        series = request.series
        formulate = formulation_for(series.problem.network)
        u = series.setpoints(request.u, np.arange(len(series)))
        self.demands = request.demands.toarray()
        self.bases = [formulate(series.case(k)).power_flow(u[:, k]) for k in range(len(series))]
        self.limits = [request.rules.limits_at(base.problem.limits, base.y) for base in self.bases]

    def rows(self, case, extra):
        """The excess of each row, for each column of extra demand."""
        base = self.bases[case]
        return self.limits[case].excess(base.formulation.power_flows(base.u[:, None], extra, base)[1])

    def worst(self, powers):
        """The worst row for powers that are given as connections by cases."""
        each = [self.rows(case, self.demands.T * own).max(axis=0) for case, own in enumerate(powers.T)]
        return np.array(each).T
