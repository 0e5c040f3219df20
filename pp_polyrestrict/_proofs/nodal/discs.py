"""Discs around the unknowns that hold a solution of the nodal equations.

Let c solve the linearised equations, and let the unknowns z lie within rho of c. That bounds the forcing f by some h.
If |J^-1| h <= rho, the map z -> c + J^-1 f(z) sends that set into itself, and by Brouwer's theorem it holds a solution.
The inequalities (D1) and (D2) are in docs/method-nodal.md, and (D5) and (D6) in docs/method-kinks.md.
"""

from dataclasses import dataclass

import numpy as np

from ..._equations.nodal.equations import is_controlled, target_entries
from ..._equations.nodal.formulation import NodalPoint
from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Reals, absolute
from ..._model.curve import Interval
from .box import Directions, row_sums
from .forcing import Moduli, Ports, inflate
from .inverse import InverseBound

_MAX_ROUNDS = 60  # a point takes two. Only a range that is about to fail takes more than twenty
_ANGLE_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Discs:
    """For every t of the directions, a solution has its unknowns within `radius` of `centre`."""

    anchor: NodalPoint
    directions: Directions | None
    centre: Complexes
    radius: Reals
    port_forcing: Reals  # the bound h on that solution's forcing at each port
    held_forcing: Reals  # ... and at each held voltage


def enclose(anchor: NodalPoint, directions: Directions | None, inverse_bound: InverseBound) -> Discs | None:
    """The discs, or None if none are found. The anchor need not be a solution, but its Jacobian must be regular.

    (D1) The forcing that the discs allow is below h, by (F1) to (F3).
    (D2) The radius is at least |J^-1| (h + the spread of the demand and of the held voltages).
    """
    jacobian = anchor.jacobian
    circuit = jacobian.circuit
    problem = anchor.problem
    ports = Ports(jacobian.fed, jacobian.current_demand, circuit.target_port, jacobian.holds, circuit.fed_ports)
    port_count = len(jacobian.W)
    if directions is not None and is_controlled(problem):
        directions = directions.linearised(problem, np.abs(anchor.V), jacobian.holds)
    spread = np.zeros(port_count) if directions is None else circuit.padded(directions.demand_spread)
    held_spread = 0.0 if directions is None else row_sums(directions.held) * jacobian.held_per_asked
    if np.any(held_spread) and np.abs(anchor.held_mismatch.imag).max() > _ANGLE_ROUNDING:
        return None  # a slack's magnitude would move along another angle than the anchor's

    power = _power_at_middle(anchor)
    centre = jacobian.solve(anchor.mismatch + jacobian.currents(power), anchor.held_mismatch)
    d = circuit.port_changes @ centre / jacobian.W
    xi = ports.linear_xi(power, d, circuit.feeding_changes @ centre)
    linear = Moduli(np.abs(d), np.abs(xi) + spread)
    u_spread = np.zeros(len(anchor.u)) if directions is None else directions.setpoint_spread
    abs_port_changes = absolute(circuit.port_changes)
    abs_feeding_changes = absolute(circuit.feeding_changes)

    h: Reals = np.zeros(ports.forcings)
    for _ in range(_MAX_ROUNDS):
        port_forcing = h[:port_count]
        held_forcing = h[port_count:]
        radius = inverse_bound(_right_side_bound(jacobian, port_forcing + spread, held_forcing + held_spread))
        if not np.isfinite(radius).all():
            return None
        d_radius = abs_port_changes @ radius / np.abs(jacobian.W)
        most = ports.moduli(linear, d_radius, abs_feeding_changes @ radius)
        if most is None:
            return None
        of_curves = _curve_remainder(anchor, most.d, u_spread)
        needed = ports.forcing_bound(Moduli(most.d, most.xi + of_curves))
        needed[:port_count] += of_curves
        if (needed <= h).all():
            discs = Discs(anchor, directions, centre, radius, port_forcing, held_forcing)
            return discs if _keeps_mode(discs, most.d, u_spread) else None
        h = inflate(needed)
    return None


def _curve_remainder(anchor: NodalPoint, most_d: Reals, u_spread: Reals) -> Reals | float:
    """(D5) The modulus of the power that curves draw beyond their tangents. It is part of both xi and the forcing."""
    if not anchor.problem.droops:
        return 0.0
    vm = np.abs(anchor.V)
    voltages = Interval(vm, vm).widened(vm * most_d[: len(vm)])
    remainder = anchor.problem.law.remainder(vm, anchor.u, voltages, Interval(anchor.u, anchor.u).widened(u_spread))
    return anchor.jacobian.circuit.padded(np.maximum(-remainder.low, remainder.high))


def _keeps_mode(discs: Discs, most_d: Reals, u_spread: Reals) -> bool:
    """(D6) Whether each actuator that holds its voltage stays in its range, and each other is driven to its end."""
    anchor = discs.anchor
    equations = anchor.equations.in_mode_at(anchor.state)
    if equations.mode is None:
        return True
    circuit = equations.circuit
    actuators = equations.actuators
    values = anchor.state.actuators + circuit.actuators(discs.centre)
    radius = discs.radius[circuit.feeding_unknown]
    is_in_range = (actuators.least <= values - radius) & (values + radius <= actuators.most)

    vm = np.abs(anchor.V[circuit.target_node])
    d = most_d[circuit.target_port]
    target_spread = u_spread[target_entries(anchor.problem)]
    least_error = (vm * (1 - d)) ** 2 - equations.targets - target_spread
    most_error = (vm * (1 + d)) ** 2 - equations.targets + target_spread
    end = equations.mode.asked
    is_driven = (actuators.end_towards(least_error) == end) & (actuators.end_towards(most_error) == end)
    return bool(np.where(equations.mode.is_fixed, is_driven, is_in_range).all())


def _power_at_middle(anchor: NodalPoint) -> Complexes:
    """How much more is fed in at the middle of the uncertain demand than at the anchor."""
    uncertain = anchor.problem.uncertain
    jacobian = anchor.jacobian
    return np.zeros_like(jacobian.fed) if uncertain is None else jacobian.circuit.padded(-uncertain.centre)


def _right_side_bound(jacobian: Jacobian, power: Reals, held: Reals) -> Reals:
    """A bound on the modulus of J's right-hand side, for any power fed in and any `held` of at most these moduli."""
    currents = jacobian.circuit.abs_into_nodes @ (power / np.abs(jacobian.W))
    return jacobian.right_side(currents, held)
