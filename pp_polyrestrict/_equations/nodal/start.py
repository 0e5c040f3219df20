"""Where Newton's method starts if no solution nearby is known."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._model.arrays import Reals, sparse, sum_at
from .equations import Equations, State


def cold_start(equations: Equations) -> State:
    """The start has flat magnitudes, the angles of a DC power flow, and nothing in the other two sequences."""
    network = equations.problem.network
    V = np.zeros(equations.circuit.nodes, complex)
    V[: len(network)] = equations.held_vm.mean() * np.exp(1j * _dc_angles(equations))
    return State(V, np.zeros(len(network.held), complex), np.zeros(len(network.regulators)))


def _dc_angles(equations: Equations) -> Reals:
    """The angle of each bus: what the transformers along the tree give it, and then what the flows add."""
    network = equations.problem.network
    demand = equations.problem.demand
    buses = len(network)
    angle = np.angle(network.ratio)
    free = network.tree.children
    if not len(free):
        return angle

    positive_sequence = np.flatnonzero(network.branches.ends[0] < buses)
    start, end = network.branches.ends[:, positive_sequence]
    susceptance = 1 / np.abs(network.branches.impedance[0, positive_sequence])
    # This is zero along the tree. Across any other branch it drives a flow around a loop or between two slacks.
    shift = np.angle(network.ratio[start] / network.ratio[end] / network.branches.tap[positive_sequence])
    branch = np.arange(len(positive_sequence))
    incidence = sparse([(branch, start, 1.0), (branch, end, -1.0)], (len(branch), buses))[:, free]

    at_one_pu = equations.drawn + demand.current + demand.impedance
    drawn = sum_at(network.port_bus, at_one_pu.real, buses) + network.shunt[:buses].real
    surplus = -drawn[free] - incidence.T @ (susceptance * shift)
    laplacian = incidence.T @ sp.diags(susceptance) @ incidence
    angle[free] += splu(laplacian.tocsc()).solve(surplus)
    return angle
