"""The power flow on the admittance matrix: Newton's method, keeping a Jacobian for as long as it serves."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._model.arrays import Array, sum_at
from ..._model.problem import Problem
from .equations import Circuit, Jacobian

_MAX_ITERATIONS = 60
_MAX_JACOBIANS = 15
_SETTLED_PU = 1e-13
_NEAR_PU = 0.1  # an old Jacobian serves only for steps up to this


def fed_power(problem: Problem, drawn: Array, W: Array, exchange: Array) -> Array:
    """s at each port, less what constant impedances draw. `drawn` is the demand that is of constant power."""
    fed = -drawn - (problem.demand.current * np.abs(W).T).T
    fed[problem.network.held] += exchange
    return fed


def mismatch(circuit: Circuit, problem: Problem, drawn: Array, V: Array, exchange: Array) -> Array:
    """The current into each node that nothing takes up."""
    W = problem.network.ports @ V
    currents = (fed_power(problem, drawn, W, exchange) / W).conj() - (problem.demand.impedance.conj() * W.T).T
    return circuit.into_nodes @ currents - problem.network.admittance @ V


def cold_start(circuit: Circuit, problem: Problem, u: Array, drawn: Array) -> tuple[Array, Array]:
    """Flat magnitudes, and the angles of a DC power flow."""
    network, buses = problem.network, len(problem.network)
    angle = np.angle(network.ratio)
    own = np.flatnonzero(network.branches.ends[0] < buses)
    (start, end), weight = network.branches.ends[:, own], 1 / np.abs(network.branches.impedance[0, own])
    across = np.angle(network.ratio[start] / network.ratio[end] / network.branches.tap[own])
    if len(free := network.tree.children):
        links = (np.repeat([1.0, -1.0], len(own)), (np.tile(np.arange(len(own)), 2), np.append(start, end)))
        incidence = sp.csc_matrix(links, (len(own), buses))[:, free]
        power = sum_at(network.port_bus, (drawn + problem.demand.current + problem.demand.impedance).real, buses)
        surplus = -(power + network.shunt[:buses].real)[free] - incidence.T @ (weight * across)
        angle[free] += splu((incidence.T @ sp.diags(weight) @ incidence).tocsc()).solve(surplus)
    V = np.zeros(circuit.nodes, complex)
    V[:buses] = np.sqrt(problem.units.held_v(u)).mean() * np.exp(1j * angle)
    return V, np.zeros(len(network.held), complex)


def _moved(circuit: Circuit, V: Array, change: Array, held_vm: Array) -> Array:
    """Magnitudes and angles move apart, which copes better with a large turn than a straight line does."""
    buses, V = len(circuit.network), V.copy()
    d = change[:buses] / V[:buses]
    V[:buses] *= (1 + d.real) * np.exp(1j * d.imag)
    V[buses:] += change[buses : circuit.nodes]
    V[circuit.held_node] *= held_vm / np.abs(V[circuit.held_node])
    return V


def _jacobian(circuit: Circuit, problem: Problem, drawn: Array, V: Array, exchange: Array) -> Jacobian:
    W = problem.network.ports @ V
    if problem.network.phases is not None:
        return Jacobian(circuit, V, fed_power(problem, drawn, W, exchange), problem.demand)
    # With the power that the network takes, this is the polar Newton method, which finds its way from further off.
    taken = V * (problem.network.admittance @ V).conj() + problem.demand.impedance * np.abs(V) ** 2
    return Jacobian(circuit, V, taken, problem.demand)


def newton(
    circuit: Circuit, problem: Problem, u: Array, drawn: Array, V: Array, exchange: Array, jacobian: Jacobian | None
) -> tuple[Array, Array] | None:
    """The voltages and the exchange, from this start. None if they do not settle."""
    held_vm, last, jacobians = np.sqrt(problem.units.held_v(u)), np.inf, 0
    V = _moved(circuit, V, 0 * V, held_vm)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            fresh = jacobian is None
            jacobian = jacobian or _jacobian(circuit, problem, drawn, V, exchange)
            jacobians += fresh
            try:
                z = jacobian.solve(mismatch(circuit, problem, drawn, V, exchange))
            except RuntimeError:
                return None
            change = np.abs(z[: circuit.nodes]).max()
            if not fresh and change > np.clip(0.3 * last, 1e-9, _NEAR_PU):
                jacobian = None
                continue
            if not change < 10.0 or jacobians > _MAX_JACOBIANS:
                return None
            V, exchange = _moved(circuit, V, z, held_vm), exchange + circuit.exchange(z)
            # Beside short lines, rounding ends the progress a little sooner.
            if change < _SETTLED_PU or 0.5 * last <= change < 1e-9:
                return V, exchange
            last = change
    return None


def chords(problem: Problem, u: Array, drawn: Array, exchange: Array, jacobian: Jacobian) -> tuple[Array, Array]:
    """One power flow for each column, all from one solution and with its Jacobian. NaN where that does not settle."""
    circuit, count = jacobian.circuit, drawn.shape[1]
    held_vm = np.broadcast_to(np.sqrt(problem.units.held_v(u)), (len(exchange), count))
    V, exchange = np.repeat(jacobian.V[:, None], count, axis=1), np.repeat(exchange[:, None], count, axis=1)
    V, going, settled, last = _moved(circuit, V, 0 * V, held_vm), np.arange(count), np.zeros(count, bool), np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            z = jacobian.solve(mismatch(circuit, problem, drawn[:, going], V[:, going], exchange[:, going]))
            V[:, going] = _moved(circuit, V[:, going], z, held_vm[:, going])
            exchange[:, going] += circuit.exchange(z)
            change = np.abs(z[: circuit.nodes]).max(axis=0)
            settled[going] = (change < 10 * _SETTLED_PU) | ((change < 1e-10) & (change >= 0.8 * last))
            keep = ~settled[going] & (change < 0.8 * last)
            going, last = going[keep], change[keep]
            if not len(going):
                break
    return np.where(settled, V, np.nan), np.where(settled, exchange, np.nan)
