"""The model of a step on the admittance matrix, with the branches' currents as unknowns beside the voltages.

A line of centimetres then only has a small coefficient, where the admittance matrix would have a huge one. The nodes
that the network reduction does not keep are solved out, together with the branches that feed them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._model.arrays import Array, Sparse, picking, scaled, sparse, stacked, widened
from ..._model.problem import Problem
from ..interface import StepModel
from .equations import Jacobian


def step_model(problem: Problem, jacobian: Jacobian, size: float) -> StepModel:
    """The variables are the changes in the free set-points, the exchange, and the kept voltages and currents."""
    network, units, circuit, at = problem.network, problem.units, jacobian.circuit, problem.quantities
    nodes, buses, branches = circuit.nodes, len(network), network.branches
    is_kept = np.zeros(buses, bool)
    is_kept[problem.reduction.kept] = True
    kept = np.repeat(np.append(np.tile(is_kept, nodes // buses), is_kept[network.branch_bus]), 2)
    current_scale = np.minimum(problem.flow_scale[network.branch_bus], 1 / np.abs(branches.impedance[0]))
    scale = size * np.repeat(np.append(np.full(nodes, 0.05), current_scale), 2)
    exchange_scale = size * problem.quantity_scale[np.append(at.P, at.Q)]
    first = len(units.free) + len(exchange_scale)
    width = first + int(kept.sum())

    du = widened(scaled(units.basis, columns=size * problem.unit_scale[units.free]), width)
    exchange = picking(len(units.free) + np.arange(len(exchange_scale)), width, exchange_scale)
    system = scaled(_system(problem, jacobian), columns=scale)
    state = scaled(_expansion(system, kept, first), scale)
    pairs = np.arange(len(scale))
    phasors = sparse([(pairs // 2, pairs, np.where(pairs % 2, 1j, 1))], (len(scale) // 2, len(scale))) @ state
    dV, series = phasors[:nodes], phasors[nodes:]

    held = np.append(network.held[: len(at.P)], network.held)
    fed = sparse(
        [(held, np.arange(len(held)), np.append(np.ones(len(at.P)), np.full(len(at.Q), 1j)))],
        (len(jacobian.W), len(held)),
    )
    fed = circuit.into_nodes @ scaled(fed @ exchange - units.demand @ du, 1 / jacobian.W).conj()
    entries = fed.tocoo()
    rows = 2 * entries.row
    fed = sparse(
        [(rows, entries.col, entries.data.real), (rows + 1, entries.col, entries.data.imag)], (len(scale), width)
    )
    balance = scaled(system[kept], columns=1 / scale) @ state - fed[kept]
    d = scaled(dV[circuit.held_node], 1 / jacobian.V[circuit.held_node])
    magnitude = 2 * d.real - scaled(du[units.layout.held], np.abs(jacobian.V[circuit.held_node]) ** -2)
    equal = stacked([balance, magnitude, d[: len(at.P)].imag], width)
    equal = scaled(equal, 1 / np.maximum.reduceat(np.abs(equal.data), equal.indptr[:-1]))

    (a, b), ends = branches.end_terms, np.arange(2 * len(branches)).reshape(2, -1)
    currents = sparse([(ends, branches.ends, a), (ends, nodes + ends[0], b)], (ends.size, phasors.shape[0])) @ phasors
    phases = network.phases
    meters = stacked([dV, currents] if phases is None else [phases.voltages @ dV, phases.currents @ currents], width)
    measured = circuit.meters @ jacobian.V
    change = stacked([scaled(meters, 2 * measured.conj()).real, exchange, du], width)
    # A voltage of about 1 pu mostly turns, which a straight line would mistake for growth.
    bends = np.concatenate([np.abs(measured[at.v]) < 0.5, np.ones(len(at.l)), np.zeros(at.size - len(measured))])

    def squares(k: Array) -> Sparse:
        return picking(np.minimum(k, len(measured) - 1), len(measured), bends[k]) @ meters

    return StepModel(change, [(equal, np.zeros(equal.shape[0]))], [], squares, series, meters)


def _system(problem: Problem, jacobian: Jacobian) -> Sparse:
    """Each node's current balance and each branch's voltage drop, with real and imaginary parts side by side."""
    branches, nodes = problem.network.branches, jacobian.circuit.nodes
    (a, b), (port, i, j, same, crossed) = jacobian.port_terms, jacobian.circuit.port_pairs
    (on_voltage, on_current), (start, end) = branches.end_terms, branches.ends
    k, every, on_a, on_b = nodes + np.arange(len(branches)), np.arange(nodes), a[port] != 0, b[port] != 0
    terms = [
        (every, every, problem.network.shunt),
        *((side, side, term) for side, term in zip(branches.ends, on_voltage, strict=True)),
        *((side, k, term) for side, term in zip(branches.ends, on_current, strict=True)),
        (i[on_a], j[on_a], (a[port] * same)[on_a]),
        (k, start, -1 / branches.tap),
        (k, end, np.ones(len(k))),
        (k, k, branches.impedance[0]),
        (i[on_b], j[on_b], (b[port] * crossed)[on_b]),
    ]
    rows, columns, values = (np.concatenate(parts) for parts in zip(*terms, strict=True))
    sign = np.where(np.arange(len(rows)) < len(rows) - on_b.sum(), 1.0, -1.0)  # the last terms act on a conjugate
    rows, columns = 2 * rows, 2 * columns
    entries = [
        *((rows, columns, values.real), (rows, columns + 1, -sign * values.imag)),
        *((rows + 1, columns, values.imag), (rows + 1, columns + 1, sign * values.real)),
    ]
    return sparse(entries, (2 * (nodes + len(k)),) * 2)


def _expansion(system: Sparse, kept: Array, first: int) -> Sparse:
    """All unknowns as rows on the kept ones, which are the columns from `first` on."""
    gone, own = np.flatnonzero(~kept), np.flatnonzero(kept)
    entries = [(own, first + np.arange(len(own)), np.ones(len(own)))]
    if len(gone):
        rows = system[gone]
        inner, links = rows[:, gone], rows[:, own].tocoo()
        count, part = connected_components(
            sp.csr_matrix((np.ones(inner.nnz), inner.indices, inner.indptr), inner.shape), directed=False
        )
        # The parts do not touch each other, so one right-hand side serves one neighbour of each.
        touching, pair = np.unique(part[links.row].astype(np.int64) * len(own) + links.col, return_inverse=True)
        of_part = touching // len(own)
        slot = np.arange(len(touching)) - np.searchsorted(of_part, of_part)
        sources, column = np.zeros((len(gone), slot.max() + 1)), np.full((count, slot.max() + 1), -1)
        sources[links.row, slot[pair]], column[of_part, slot] = -links.data, touching % len(own)
        largest = np.maximum.reduceat(np.abs(inner.data), inner.indptr[:-1])
        response = splu(scaled(inner, 1 / largest).tocsc()).solve(sources / largest[:, None])
        row, which = np.nonzero((column[part] >= 0) & (response != 0))
        entries.append((gone[row], first + column[part[row], which], response[row, which]))
    return sparse(entries, (len(kept), first + len(own)))
