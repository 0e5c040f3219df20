"""The law of a power that depends on the voltage: loads of constant current, and plants with a Q(U) curve.

Around a voltage vm^ and the set-points u^, such a power is exactly

    power(vm^, u^) + slope (vm - vm^) + setpoint_slope (u - u^) + i remainder.

So to the equations it is a constant power and a constant current. The remainder is a reactive power of either sign. It
is zero until a range passes a curve's knot, or both the voltage and the size of a curve change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Complexes, Indices, Mask, Reals, Sparse, absolute, picking, scaled, sparse, sum_at, take
from .curve import Curve, Interval
from .places import Places


@dataclass(frozen=True, eq=False)
class Droops:
    """Elements that share a curve. Each draws the reactive power (size + on_setpoints @ u) curve(|V|) at its port."""

    curve: Curve
    port: Indices
    size: Reals
    on_setpoints: Sparse  # elements by entries of u. It has entries only where a curve is a power factor

    def __len__(self) -> int:
        return len(self.port)

    def size_at(self, u: Reals) -> Reals:
        """Several u may stand in columns."""
        if not self.on_setpoints.nnz:
            return self.size if u.ndim == 1 else self.size[:, None]
        return ((self.on_setpoints @ u).T + self.size).T

    def renumbered(self, new_port: Indices) -> "Droops":
        """Those that are left where each port has this new number, or -1."""
        kept = np.flatnonzero(new_port[self.port] >= 0)
        return replace(
            self,
            port=new_port[self.port[kept]],
            size=self.size[kept],
            on_setpoints=take(self.on_setpoints, kept),
        )


def joined_droops(cases: Sequence[Sequence[Droops]], ports: Places, entries: Places) -> tuple[Droops, ...]:
    """The droops of several cases on the ports and the u of their stack, with one group for each curve."""
    groups: dict[tuple[bytes, bytes], list[tuple[int, Droops]]] = {}
    for case, own in enumerate(cases):
        for droops in own:
            groups.setdefault(droops.curve.key, []).append((case, droops))
    return tuple(_join(members, ports, entries) for members in groups.values())


def _join(members: Sequence[tuple[int, Droops]], ports: Places, entries: Places) -> Droops:
    own_entries = Places.of([entries[case] for case, _ in members], entries.size)
    return Droops(
        curve=members[0][1].curve,
        port=np.concatenate([ports[case][droops.port] for case, droops in members]),
        size=np.concatenate([droops.size for _, droops in members]),
        on_setpoints=own_entries.side_by_side([droops.on_setpoints for _, droops in members]),
    )


@dataclass(frozen=True, eq=False)
class VoltageLaw:
    """What each port draws at the voltage vm, beyond its constant power and its constant impedance.

    Every vm and every result is by port. In `power` and `slope`, several cases may stand in the columns of vm and u.
    """

    current: Complexes  # the power per unit of vm
    droops: tuple[Droops, ...] = ()

    @cached_property
    def has_droop(self) -> Mask:
        has_droop = np.zeros(len(self.current), bool)
        for droops in self.droops:
            has_droop[droops.port] = True
        return has_droop

    @cached_property
    def acts(self) -> Mask:
        """Whether each port draws anything by this law."""
        return (self.current != 0) | self.has_droop

    @cached_property
    def _to_ports(self) -> list[Sparse]:
        """For each group of droops, the matrix that adds up their values by port."""
        return [picking(droops.port, len(self.current)).T for droops in self.droops]

    def power(self, vm: Reals, u: Reals) -> Complexes:
        power = (self.current * vm.T).T.astype(complex, copy=False)
        for droops, to_ports in zip(self.droops, self._to_ports, strict=True):
            power.imag += to_ports @ (droops.size_at(u) * droops.curve(vm[droops.port]))
        return power

    def slope(self, vm: Reals, u: Reals) -> Complexes:
        """The derivative of `power` by vm."""
        slope = (self.current + 0 * vm.T).T
        for droops in self.droops:
            np.add.at(slope, droops.port, 1j * droops.size_at(u) * droops.curve.slope(vm[droops.port]))
        return slope

    def setpoint_slope(self, vm: Reals) -> Sparse | None:
        """The derivative of `power` by u, or None where it does not depend on u."""
        following = [droops for droops in self.droops if droops.on_setpoints.nnz]
        if not following:
            return None
        entries = []
        for droops in following:
            terms = scaled(droops.on_setpoints, rows=droops.curve(vm[droops.port])).tocoo()
            entries.append((droops.port[terms.row], terms.col, 1j * terms.data))
        return sparse(entries, (len(vm), following[0].on_setpoints.shape[1]))

    def remainder(self, vm: Reals, u: Reals, voltages: Interval, setpoints: Interval | None = None) -> Interval:
        """The range of the remainder around vm and u, for all voltages and set-points within these ranges.

        The set-points stay at u if they have no range. A remainder is linear in its curve's size, and linear in the
        voltage between two knots, so it is least and largest at their corners.
        """
        low = np.zeros(len(vm))
        high = np.zeros(len(vm))
        for droops in self.droops:
            curve = droops.curve
            own_vm = vm[droops.port, None]
            corners = curve.corners(voltages.low[droops.port], voltages.high[droops.port])
            tangent = droops.size_at(u)[:, None] * curve.slope(own_vm) * (corners - own_vm)
            change = curve(corners) - curve(own_vm)
            sizes = _size_range(droops, setpoints or Interval(u, u))
            values = np.hstack([size[:, None] * change - tangent for size in sizes])
            low += sum_at(droops.port, values.min(axis=1), len(vm))
            high += sum_at(droops.port, values.max(axis=1), len(vm))
        return Interval(low, high)


def _size_range(droops: Droops, setpoints: Interval) -> Interval:
    middle = droops.size_at((setpoints.low + setpoints.high) / 2)
    radius = absolute(droops.on_setpoints) @ (setpoints.high - setpoints.low) / 2
    return Interval(middle - radius, middle + radius)
