"""The proof on the admittance matrix: discs around the ports' voltages that hold a solution.

Let c solve the linearised equations, and let the unknowns z lie within rho of c. That bounds each remainder by some h.
If |J^-1| h <= rho, the map z -> c + J^-1 r(z) sends that set into itself, and by Brouwer's theorem it holds a solution.
"""

from dataclasses import dataclass

import numpy as np

from ..._equations.nodal.equations import Jacobian
from ..._model.arrays import Array
from ..._model.limits import TOLERANCE
from ..._model.problem import Problem

_MAX_ROUNDS = 60
_CELLS = 2_000_000  # unknowns times quantities in one adjoint solve


@dataclass(frozen=True, eq=False)
class Discs:
    """For every power in a range, a solution has its unknowns within `radius` of `centre`."""

    jacobian: Jacobian
    centre: Array
    radius: Array
    remainder: Array  # the bound h at each port
    held_remainder: Array  # ... and on |d|^2 in the equation of each held voltage


def enclose(jacobian: Jacobian, mismatch: Array, power: Array, held: Array, spread: Array) -> Discs | None:
    """The discs for more `power` fed in at the ports, give or take `spread` in modulus. None if none are found.

    `mismatch` is the anchor's own, and `held` the relative change in each held squared voltage.
    """
    circuit, W = jacobian.circuit, jacobian.W
    K, ports, nodes = circuit.network.ports, circuit.network.held, circuit.nodes
    try:
        centre = jacobian.solve(mismatch + jacobian.currents(power), held)
    except RuntimeError:
        return None
    d, current, abs_K = K @ centre[:nodes] / W, jacobian.demand.current * np.abs(W), abs(K)
    xi = power - jacobian.fed * d - current * d.real
    xi[ports] += circuit.exchange(centre)
    xi, per_d = np.abs(xi) + spread, np.abs(jacobian.fed) + np.abs(current)
    h, h_held = np.zeros(len(W)), np.zeros(len(ports))
    for _ in range(_MAX_ROUNDS):
        radius = jacobian.bound(spread + h, h_held, tight=bool(spread.any()))
        on_d = abs_K @ radius[:nodes] / np.abs(W)
        reach = np.abs(d) + on_d
        if not (reach.max() < 1 and np.isfinite(radius).all()):
            return None
        # A constant-current load follows |1 + d|, which lies above 1 + Re d by at most this.
        bend = np.abs(current) * reach**2 / (2 * (1 - reach))
        most_xi = xi + per_d * on_d + bend
        most_xi[ports] += np.abs(circuit.exchange(radius))
        needed, needed_held = most_xi * reach / (1 - reach) + bend, reach[ports] ** 2
        if (needed <= h).all() and (needed_held <= h_held).all():
            return Discs(jacobian, centre, radius, h, h_held)
        # h approaches its fixed point from below, so it takes a small overshoot to pass it.
        h, h_held = needed * 1.001 + 1e-10 * needed.max() * (needed > 0), needed_held * 1.001 + 1e-30
    return None


def excess_over(discs: Discs, problem: Problem, exchange: Array, u: Array, sides: "Sides | None" = None) -> Array:
    """A bound on each limit's excess over the discs. `exchange` is the anchor's, and u the middle of the set-points.

    A radius times the admittance of a short line says nothing of its current. So a limit that the radii alone do not
    clear gets a second bound, from the adjoint of its quantities.
    """
    circuit, limits, at = discs.jacobian.circuit, problem.limits, problem.quantities
    middle = circuit.meters @ (discs.jacobian.V + discs.centre[: circuit.nodes])
    radius = abs(circuit.meters) @ discs.radius[: circuit.nodes]
    fed, room = exchange + circuit.exchange(discs.centre), np.abs(circuit.exchange(discs.radius))
    linear = np.concatenate([fed.real[: circuit.slacks], fed.imag, u])
    room = np.concatenate([room[: circuit.slacks], room, 0 * u if sides is None else sides.on_u])
    low = np.concatenate([np.maximum(np.abs(middle) - radius, 0.0) ** 2, linear - room])
    high = np.concatenate([(np.abs(middle) + radius) ** 2, linear + room])

    def rows() -> Array:
        return limits.C @ (low + high) / 2 + limits.abs_C @ (high - low) / 2 - limits.bound

    doubtful = np.unique(limits.C[(rows() > -1e-3) & (limits.abs_C @ (high - low) > 1e-3 * TOLERANCE)].indices)
    doubtful = doubtful[doubtful < at.measured]
    batch = max(_CELLS // discs.jacobian.size, 1)
    for first in range(0, len(doubtful), batch):
        k = doubtful[first : first + batch]
        squared = k < len(middle)
        value = np.concatenate([middle[k[squared]], linear[k[~squared] - len(middle)]])
        along, across = _spreads(discs, k, np.where(squared, np.exp(-1j * np.angle(value)), 1.0), sides)
        least = np.where(squared, np.maximum(np.abs(value) - along, 0.0) ** 2, value.real - along)
        most = np.where(squared, (np.abs(value) + along) ** 2 + across**2, value.real + along)
        low[k], high[k] = np.maximum(low[k], least), np.minimum(high[k], most)
    return rows()


@dataclass(frozen=True, eq=False)
class Sides:
    """A box of powers: each column of `power` may be fed in at the ports times any number from -1 to 1."""

    power: Array  # sparse
    on_u: Array  # how far each set-point moves in the box


def _spreads(discs: Discs, entries: Array, turn: Array, sides: Sides | None) -> tuple[Array, Array]:
    """How far the real and the imaginary part of these phasors or exchanges can move, once multiplied by `turn`."""
    jacobian, circuit = discs.jacobian, discs.jacobian.circuit
    meters, first = circuit.meters.shape[0], 2 * circuit.nodes
    weights, columns = np.zeros((jacobian.size, len(entries)), complex), np.flatnonzero(entries >= meters)
    weights[: circuit.nodes, entries < meters] = circuit.meters[entries[entries < meters]].toarray().T
    k = entries[columns] - meters
    is_slack_q = (k >= circuit.slacks) & (k < 2 * circuit.slacks)
    weights[first + k - circuit.slacks * is_slack_q, columns] = np.where(is_slack_q, -1j, 1.0)
    on_power, on_conjugate, on_held = jacobian.adjoint(weights * turn)
    found = []
    for part in (1.0, -1j):
        per_power = part * on_power + (part * on_conjugate).conj()
        spread = discs.remainder @ np.abs(per_power) + discs.held_remainder @ np.abs((part * on_held).real)
        found.append(spread + (0.0 if sides is None else np.abs((sides.power.T @ per_power).real).sum(axis=0)))
    return found[0], found[1]
