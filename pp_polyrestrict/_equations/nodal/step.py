"""The model of a step on the admittance matrix, with the branches' currents as unknowns beside the voltages.

A line of centimetres then only has a small coefficient, where the admittance matrix would have a huge one. The nodes
that the network reduction does not keep are solved out, together with the branches that feed them.

The state is each node's voltage and then each branch's series current, with real and imaginary parts side by side.
"""

from collections.abc import Callable

import numpy as np

from ..._model.arrays import Array, Complexes, Indices, Mask, Reals, Sparse, picking, scaled, sparse, stacked, widened
from ..._model.problem import Problem
from ..._model.quantities import Quantities
from ..interface import StepModel
from .circuit import Entries
from .elimination import in_terms_of_kept, largest_in_row
from .equations import demand_slope, target_entries
from .jacobian import Jacobian

_VOLTAGE_SCALE_PU = 0.05  # about the way from 1 pu to a limit
# A voltage above this mostly turns, which the square of a straight line would mistake for growth. One below it is a
# negative or zero sequence, which does grow.
_TURNING_PU = 0.5


def step_model(problem: Problem, u: Reals, jacobian: Jacobian, size: float) -> StepModel:
    """The variables are the changes in the free set-points, the exchange, the taps, and the kept state."""
    units = problem.units
    at = problem.quantities
    nodes = jacobian.circuit.nodes
    kept = _kept_state(problem)
    state_scale = size * _state_scale(problem)
    exchange_scale = size * problem.quantity_scale[np.append(at.P, at.Q)]
    first_state = len(units.free) + len(exchange_scale) + len(jacobian.taps)
    width = first_state + int(kept.sum())

    # Each of these is a change, as rows on the variables.
    du = widened(scaled(units.tangent_at(u).basis, columns=size * problem.unit_scale[units.free]), width)
    exchange = picking(len(units.free) + np.arange(len(exchange_scale)), width, exchange_scale)
    taps = picking(np.arange(first_state - len(jacobian.taps), first_state), width, size * _VOLTAGE_SCALE_PU)
    system = _state_equations(jacobian)
    state = scaled(in_terms_of_kept(scaled(system, columns=state_scale), kept, first_state), state_scale)
    phasors = _as_complex(state)
    dV = phasors[:nodes]
    series = phasors[nodes:]
    meters = _meters(jacobian, phasors, dV)

    fed = _as_real(_fed_currents(problem, jacobian, exchange, du), len(kept))
    if len(jacobian.taps):
        in_equations, in_meters = _tap_terms(jacobian)
        fed -= _as_real(in_equations @ taps, len(kept))
        meters += in_meters @ taps
    balances = system[kept] @ state - fed[kept]
    equal = stacked([balances, *_held_voltages(problem, jacobian, dV, du, [exchange, taps])], width)
    equal = scaled(equal, 1 / largest_in_row(equal))

    measured = jacobian.circuit.meters @ jacobian.extended
    change = stacked([scaled(meters, 2 * measured.conj()).real, exchange, du], width)
    return StepModel(change, [(equal, np.zeros(equal.shape[0]))], [], _squares(at, measured, meters), series, meters)


def dense_model(problem: Problem, u: Reals, jacobian: Jacobian, size: float) -> StepModel:
    """The variables are the changes in the free set-points alone. The Jacobian gives all else."""
    units = problem.units
    circuit = jacobian.circuit
    branches = problem.network.branches
    du = units.tangent_at(u).basis.toarray() * (size * problem.unit_scale[units.free])
    held = du[target_entries(problem)] * (jacobian.held_per_asked * jacobian.holds)[:, None]
    unknowns = jacobian.solve(jacobian.currents(-(demand_slope(problem, jacobian.W) @ du)), held)
    dV = unknowns[circuit.unknowns.extended]
    exchange = circuit.exchange(unknowns)

    at_start, at_end = circuit.windings.behind(dV)
    series = (at_start / branches.tap[:, None] - at_end) / branches.impedance[0, :, None]
    meters = circuit.meters @ dV
    measured = circuit.meters @ jacobian.extended
    of_squares = 2 * (measured.conj()[:, None] * meters).real
    change = np.vstack([of_squares, exchange.real[: circuit.slacks], exchange.imag, du])
    return StepModel(change, [], [], _squares(problem.quantities, measured, meters), series, meters)


def _squares(at: Quantities, measured: Complexes, meters: Sparse) -> Callable[[Indices], Sparse]:
    """A model's `squares`, from the measured phasors and their changes."""
    has_square = np.zeros(at.size)
    has_square[at.v] = np.abs(measured[at.v]) < _TURNING_PU
    has_square[at.l] = 1.0

    def squares(entries: Indices) -> Sparse:
        meter = np.minimum(entries, len(measured) - 1)  # any will do for an entry that has no square
        return picking(meter, len(measured), has_square[entries]) @ meters

    return squares


def _kept_state(problem: Problem) -> Mask:
    """Which entries of the state are variables."""
    network = problem.network
    kept_bus = np.zeros(len(network), bool)
    kept_bus[problem.reduction.kept] = True
    kept_node = np.tile(kept_bus, len(network.phase_names))
    kept_branch = kept_bus[network.branch_bus]
    return np.repeat(np.append(kept_node, kept_branch), 2)


def _state_scale(problem: Problem) -> Reals:
    """A typical size for a change in each entry of the state."""
    network = problem.network
    voltages = np.full(len(network.shunt), _VOLTAGE_SCALE_PU)
    short_circuit = 1 / np.abs(network.branches.impedance[0])
    currents = np.minimum(problem.flow_scale[network.branch_bus], short_circuit)
    return np.repeat(np.append(voltages, currents), 2)


def _state_equations(jacobian: Jacobian) -> Sparse:
    """Each node's current balance and each branch's voltage drop, as real rows on the state."""
    network = jacobian.circuit.network
    branches = network.branches
    node = np.arange(jacobian.circuit.nodes)
    branch = len(node) + np.arange(len(branches))
    start, end = branches.ends
    on_voltage, on_current = _end_terms(jacobian)
    seen = _seen_share(jacobian)
    balances = [
        Entries(node, node, network.shunt),
        Entries(start, start, on_voltage[0]),
        Entries(end, end, on_voltage[1]),
        Entries(start, branch, on_current[0]),
        Entries(end, branch, on_current[1]),
        jacobian.port_entries.on_voltage,
    ]
    drops = [
        Entries(branch, start, -seen[0] / branches.tap),
        Entries(branch, end, seen[1] + 0j),
        Entries(branch, branch, branches.impedance[0]),
    ]
    entries = [
        *_real_entries(Entries.joined(balances + drops), imaginary_sign=1.0),
        *_real_entries(jacobian.port_entries.on_conjugate, imaginary_sign=-1.0),
    ]
    size = 2 * (len(node) + len(branch))
    return sparse(entries, (size, size))


def _seen_share(jacobian: Jacobian) -> Reals:
    """The voltage that each branch sees at its two ends, over that of the bus."""
    network = jacobian.circuit.network
    return network.regulators.by_end(1 + jacobian.taps, len(network.branches))


def _end_terms(jacobian: Jacobian) -> tuple[Complexes, Complexes]:
    """The branches' `end_terms` as the buses have them, through the windings."""
    on_voltage, on_current = jacobian.circuit.network.branches.end_terms
    seen = _seen_share(jacobian)
    return on_voltage * seen**2, on_current * seen


def _tap_terms(jacobian: Jacobian) -> tuple[Sparse, Sparse]:
    """The derivatives by each tap of the balances and the drops, and then those of the measured phasors."""
    network = jacobian.circuit.network
    branches = network.branches
    regulators = network.regulators
    own = regulators.end, regulators.branch
    behind = jacobian.circuit.windings.behind(jacobian.extended)
    series = (behind[0] / branches.tap - behind[1]) / branches.impedance[0]
    on_voltage, on_current = branches.end_terms
    current = (2 * on_voltage * behind + on_current * series)[own]
    drop = (jacobian.V[branches.ends] * np.array([-1 / branches.tap, np.ones(len(branches))]))[own]

    nodes = jacobian.circuit.nodes
    in_balances = (branches.ends[own], regulators.regulator, current)
    in_drops = (nodes + regulators.branch, regulators.regulator, drop)
    in_meters = (nodes + regulators.end * len(branches) + regulators.branch, regulators.regulator, current)
    in_equations = sparse([in_balances, in_drops], (nodes + len(branches), len(regulators)))
    return in_equations, sparse([in_meters], (nodes + 2 * len(branches), len(regulators)))


def _real_entries(entries: Entries, imaginary_sign: float) -> list[tuple[Indices, Indices, Array]]:
    """The four real entries for each complex one. It acts on a phasor if the sign is 1, and on its conjugate if -1."""
    real_row = 2 * entries.rows
    real_column = 2 * entries.columns
    values = entries.values
    return [
        (real_row, real_column, values.real),
        (real_row, real_column + 1, -imaginary_sign * values.imag),
        (real_row + 1, real_column, values.imag),
        (real_row + 1, real_column + 1, imaginary_sign * values.real),
    ]


def _as_complex(rows: Sparse) -> Sparse:
    """One complex row for each pair of a real and an imaginary part."""
    row = np.arange(rows.shape[0])
    factor = np.where(row % 2, 1j, 1)
    return sparse([(row // 2, row, factor)], (len(row) // 2, len(row))) @ rows


def _as_real(rows: Sparse, height: int) -> Sparse:
    """The real and the imaginary part of each row, and then empty rows up to this height."""
    entries = rows.tocoo()
    real_parts = (2 * entries.row, entries.col, entries.data.real)
    imaginary_parts = (2 * entries.row + 1, entries.col, entries.data.imag)
    return sparse([real_parts, imaginary_parts], (height, rows.shape[1]))


def _fed_currents(problem: Problem, jacobian: Jacobian, exchange: Sparse, du: Sparse) -> Sparse:
    """The current that these changes in the exchange, P and then Q, and in the set-points feed into each node."""
    held = problem.network.held
    slacks = jacobian.circuit.slacks
    by_p = (held[:slacks], np.arange(slacks), 1.0)
    by_q = (held, slacks + np.arange(len(held)), 1j)
    at_ports = sparse([by_p, by_q], (len(problem.demand.power), exchange.shape[0]))
    power = at_ports @ exchange - demand_slope(problem, jacobian.W) @ du
    return problem.network.ports.T.conj().tocsr() @ scaled(power, 1 / jacobian.W[: power.shape[0]]).conj()


def _held_voltages(problem: Problem, jacobian: Jacobian, dV: Sparse, du: Sparse, feeding: list[Sparse]) -> list[Sparse]:
    """Rows that are zero if each held magnitude follows its set-point, and each slack keeps its angle.

    An actuator at its end stays there instead. `feeding` has the changes in the exchange and in the taps.
    """
    circuit = jacobian.circuit
    V = jacobian.V[circuit.target_node]
    d = scaled(dV[circuit.target_node], 1 / V)
    magnitudes = 2 * d.real - scaled(du[target_entries(problem)], np.abs(V) ** -2)
    angles = d[: circuit.slacks].imag
    if jacobian.holds.all():
        return [magnitudes, angles]
    actuators = stacked(feeding, du.shape[1])[circuit.slacks :]
    return [magnitudes[jacobian.holds], actuators[~jacobian.holds], angles]


def _meters(jacobian: Jacobian, phasors: Sparse, dV: Sparse) -> Sparse:
    """The change in each measured voltage and current, from that in the state's phasors."""
    network = jacobian.circuit.network
    branches = network.branches
    on_voltage, on_current = _end_terms(jacobian)
    end = np.arange(2 * len(branches)).reshape(2, -1)
    series = dV.shape[0] + np.arange(len(branches))
    into_ends = sparse([(end, branches.ends, on_voltage), (end, series, on_current)], (end.size, phasors.shape[0]))
    currents = into_ends @ phasors
    if network.phases is None:
        return stacked([dV, currents], dV.shape[1])
    return stacked([network.phases.voltages @ dV, network.phases.currents @ currents], dV.shape[1])
