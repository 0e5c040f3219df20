"""The parts into which a balanced network falls without its slacks. None of them feels another."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._model.arrays import Indices, Mask, absolute, row_of_entries, sparse, take
from ..._model.network import Network
from ..._model.problem import Problem
from .box import PowerBox


def is_plain(problem: Problem) -> bool:
    """Whether each bus is one port, and the slacks hold their voltages whatever happens."""
    return problem.network.phases is None and not (problem.has_controllers or problem.voltage_spread.any())


def islands_of(network: Network) -> Indices:
    """For each bus, a number that it shares with all that branches join it to."""
    return _components(network, np.ones(len(network.branches), bool))


def feeders_of(network: Network) -> Indices:
    """Likewise, but by paths that pass no slack. A slack has -1."""
    is_slack = np.isin(np.arange(len(network)), network.tree.roots)
    start, end = network.branches.ends
    return np.where(is_slack, -1, _components(network, ~(is_slack[start] | is_slack[end])))


def _components(network: Network, branches: Mask) -> Indices:
    start, end = network.branches.ends[:, branches]
    return connected_components(sparse([(start, end, 1.0)], (len(network), len(network))), directed=False)[1]


def with_rows(box: PowerBox, rows: Indices) -> PowerBox:
    """The same box, for a problem that has these limit rows alone."""
    problem = replace(box.problem, limits=box.problem.limits.subset(rows))
    return replace(box, middle=replace(box.middle, problem=problem))


def split_off_feeder(box: PowerBox, bus: int) -> list[tuple[Indices, PowerBox]]:
    """(W5) The rows and the box of this bus's feeder, and those of all the others. Neither if a row spans both.

    Each box has the entries of t that move a power in its feeders or a set-point in its rows. The rest stay at 0.
    """
    problem = box.problem
    if not is_plain(problem):
        return []
    feeder = feeders_of(problem.network)
    C = problem.limits.C
    is_measured = C.indices < problem.quantities.measured
    term_row = row_of_entries(C)[is_measured]
    term_feeder = _feeder_of_entries(problem.network, feeder)[C.indices[is_measured]]
    is_own = term_feeder == feeder[bus]
    own_rows = np.unique(term_row[is_own])
    if (term_feeder < 0).any() or np.isin(term_row[~is_own], own_rows).any():
        return []

    other_rows = np.setdiff1d(np.arange(C.shape[0]), own_rows)
    parts = []
    for rows, buses in ((own_rows, feeder == feeder[bus]), (other_rows, feeder != feeder[bus])):
        in_rows = absolute(take(problem.limits_on_setpoints, rows)) @ absolute(box.directions.moves)
        matters = take(box.directions.demand, np.flatnonzero(buses)).getnnz(axis=0) + in_rows.getnnz(axis=0) > 0
        if matters.all() or not matters.any():
            return []
        parts.append((rows, with_rows(box.part(np.zeros(len(matters)), 1.0 * matters), rows)))
    return parts


def _feeder_of_entries(network: Network, feeder: Indices) -> Indices:
    """For each measured entry of y. A slack's exchange depends on all of its feeders, and has -1."""
    of_branches = feeder[network.branches.ends].max(axis=0, initial=-1)
    at_held = feeder[network.held]
    return np.concatenate([feeder, of_branches, of_branches, at_held[: len(network.tree.roots)], at_held])
