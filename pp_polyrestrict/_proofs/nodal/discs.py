"""Discs around the unknowns that hold a solution of the nodal equations.

Let c solve the linearised equations, and let the unknowns z lie within rho of c. That bounds the forcing f by some h.
If |J^-1| h <= rho, the map z -> c + J^-1 f(z) sends that set into itself, and by Brouwer's theorem it holds a solution.
The inequalities (D1) and (D2) are in docs/method-nodal.md.
"""

from dataclasses import dataclass

import numpy as np

from ..._equations.nodal.formulation import NodalPoint
from ..._equations.nodal.jacobian import Jacobian
from ..._model.arrays import Complexes, Reals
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
    ports = Ports(jacobian.fed, jacobian.current_demand, circuit.network.held)
    port_count = len(jacobian.W)
    spread = np.zeros(port_count) if directions is None else directions.demand_spread
    held_spread = 0.0 if directions is None else row_sums(directions.held) * jacobian.held_per_asked
    if np.any(held_spread) and np.abs(anchor.held_mismatch.imag).max() > _ANGLE_ROUNDING:
        return None  # a slack's magnitude would move along another angle than the anchor's

    power = _power_at_middle(anchor)
    centre = jacobian.solve(anchor.mismatch + jacobian.currents(power), anchor.held_mismatch)
    d = circuit.network.ports @ centre[circuit.unknowns.voltage] / jacobian.W
    xi = ports.linear_xi(power, d, circuit.exchange(centre))
    linear = Moduli(np.abs(d), np.abs(xi) + spread)

    h: Reals = np.zeros(ports.forcings)
    for _ in range(_MAX_ROUNDS):
        port_forcing = h[:port_count]
        held_forcing = h[port_count:]
        radius = inverse_bound(_right_side_bound(jacobian, port_forcing + spread, held_forcing + held_spread))
        if not np.isfinite(radius).all():
            return None
        d_radius = circuit.abs_ports @ radius[circuit.unknowns.voltage] / np.abs(jacobian.W)
        most = ports.moduli(linear, d_radius, np.abs(circuit.exchange(radius)))
        if most is None:
            return None
        needed = ports.forcing_bound(most)
        if (needed <= h).all():
            return Discs(anchor, directions, centre, radius, port_forcing, held_forcing)
        h = inflate(needed)
    return None


def _power_at_middle(anchor: NodalPoint) -> Complexes:
    """How much more is fed in at the middle of the uncertain demand than at the anchor."""
    uncertain = anchor.problem.uncertain
    return np.zeros_like(anchor.jacobian.fed) if uncertain is None else -uncertain.centre


def _right_side_bound(jacobian: Jacobian, power: Reals, held: Reals) -> Reals:
    """A bound on the modulus of J's right-hand side, for any power fed in and any `held` of at most these moduli."""
    currents = jacobian.circuit.abs_into_nodes @ (power / np.abs(jacobian.W))
    return jacobian.right_side(currents, held)
