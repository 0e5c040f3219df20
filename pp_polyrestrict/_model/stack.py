"""Many cases as one problem, on a network that has an island for each.

An OPF is one case. Load cases and outages are many that share their set-points, and the steps of a schedule are many
that share none and are tied by couplings. One power flow, one program and one search then serve them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Mask, Reals, Sparse, scaled
from .cost import Cost, Lines
from .coupling import Coupling
from .curve import Interval
from .demand import Demand, UncertainDemand
from .islands import Islands
from .law import Droops, joined_droops
from .limits import Limits
from .places import Places
from .problem import Problem
from .quantities import Quantities
from .sharing import Sharing, free_voltages


def stack(
    cases: Sequence[Problem],
    *,
    shared: bool | Mask = True,
    chosen_voltages: Mask | None = None,
    weights: Sequence[float] | Reals | None = None,
    couplings: Sequence[Coupling] = (),
) -> "Stack":
    """Stack some cases. Only a single one may have couplings of its own.

    Args:
        cases: They may differ in anything, their networks included.
        shared: Whether all the set-points are the same in every case, or none. Or a mask of the units that are.
        chosen_voltages: The voltages that are shared. If not given, and all is shared, those with a range in any case.
        weights: What each case's cost counts for. 1 if not given.
        couplings: Ties on the u of the whole. `Stack.coupled` adds those that need to know its layout first.
    """
    if any(case.couplings for case in cases) and (len(cases) > 1 or weights is not None):
        raise ValueError("A case's own couplings are on its own u. Give them to the stack, on the u of the whole.")
    islands = Islands([case.network for case in cases])
    units = [case.units for case in cases]
    if chosen_voltages is None:
        chosen_voltages = free_voltages(units) if shared is True and len(cases) > 1 else np.zeros(0, bool)
    shared_units = np.full(len(units[0]), shared) if isinstance(shared, bool) else shared
    sharing = Sharing(units, islands, shared_units, chosen_voltages)
    weights = np.ones(len(cases)) if weights is None else np.asarray(weights, float)
    return Stack(tuple(cases), sharing, weights, tuple(couplings))


@dataclass(frozen=True, eq=False)
class Stack:
    """The cases, the one problem that stands for them, and the way from one to the other."""

    cases: tuple[Problem, ...]
    sharing: Sharing
    weights: Reals
    couplings: tuple[Coupling, ...]

    def __len__(self) -> int:
        return len(self.cases)

    def coupled(self, *couplings: Coupling) -> "Stack":
        """The same stack, with more couplings. A problem that is already built is kept, and so are its proofs."""
        other = replace(self, couplings=(*self.couplings, *couplings))
        if "problem" in vars(self):
            vars(other)["problem"] = replace(self.problem, couplings=(*self.problem.couplings, *couplings))
        return other

    @property
    def islands(self) -> Islands:
        """Where each case's buses, nodes (as in V) and ports lie in the whole."""
        return self.sharing.islands

    @cached_property
    def u_entries(self) -> Places:
        if len(self) == 1:
            return Places.end_to_end([len(self.cases[0].quantities.u)])
        return self.sharing.entries

    @cached_property
    def y_entries(self) -> Places:
        measured = self.islands.measured
        entries = [np.append(measured[k], measured.size + self.u_entries[k]) for k in range(len(self))]
        return Places.of(entries, measured.size + self.u_entries.size)

    @cached_property
    def limit_rows(self) -> Places:
        return Places.end_to_end([len(case.limits) for case in self.cases])

    def setpoints_of(self, case: int, u: Reals) -> Reals:
        """One case's u, from that of the whole. What the case cuts off stays within its own limits, so at no power."""
        units = self.cases[case].units
        own = u[self.u_entries[case]]
        return np.where(units.acts, own, np.clip(own, units.lower, units.upper))

    @cached_property
    def problem(self) -> Problem:
        """The problem of the whole. Its cost is the weighted sum of the cases' costs."""
        if len(self) == 1 and self.weights[0] == 1:
            (case,) = self.cases
            return replace(case, couplings=(*case.couplings, *self.couplings)) if self.couplings else case
        network = self.islands.network
        units = self.cases[0].units if len(self) == 1 else self.sharing.units
        return Problem(
            network=network,
            quantities=Quantities.with_layout(network, units.layout),
            demand=self._demand(),
            units=units,
            limits=self._limits(),
            cost=self._cost(),
            uncertain=self._uncertain(),
            couplings=self.couplings,
            droops=self._droops(),
            reactive_range=self._reactive_range(),
            narrowed=tuple(dict.fromkeys(name for case in self.cases for name in case.narrowed)),
        )

    def _demand(self) -> Demand:
        ports = self.islands.ports
        return Demand(
            power=ports.join([case.demand.power for case in self.cases]),
            current=ports.join([case.demand.current for case in self.cases]),
            impedance=ports.join([case.demand.impedance for case in self.cases]),
        )

    def _uncertain(self) -> UncertainDemand | None:
        if all(case.uncertain is None for case in self.cases):
            return None
        each = [case.uncertain or UncertainDemand(0 * case.demand.power, 0 * case.demand.power) for case in self.cases]
        ports = self.islands.ports
        return UncertainDemand(
            centre=ports.join([own.centre for own in each]),
            radius=ports.join([own.radius for own in each]),
            voltage_radius=None if all(own.voltage_radius is None for own in each) else self._voltage_radius(),
        )

    def _voltage_radius(self) -> Reals:
        """A voltage that is shared has the widest band of any case."""
        voltages = self.sharing.voltages
        radius = np.zeros(voltages.size)
        each = [case.voltage_spread[case.units.layout.v] for case in self.cases]
        np.maximum.at(radius, voltages.flat, np.concatenate(each))
        return radius

    def _droops(self) -> tuple[Droops, ...]:
        each = [case.droops for case in self.cases]
        return joined_droops(each, self.islands.ports, self.u_entries) if any(each) else ()

    def _reactive_range(self) -> Interval | None:
        if all(case.reactive_range is None for case in self.cases):
            return None
        each = [case.reactive_range or Interval.unlimited(len(case.network.held)) for case in self.cases]
        held = self.islands.held
        return Interval(held.join([own.low for own in each]), held.join([own.high for own in each]))

    def _on_y(self, matrices: Sequence[Sparse]) -> Sparse:
        """Rows on the y of the whole, from rows on that of each case. They ignore a unit where it is cut off."""
        acting = []
        for case, matrix, acts in zip(self.cases, matrices, self.sharing.acts, strict=True):
            if not acts.all():
                matrix = scaled(matrix, columns=np.append(np.ones(case.quantities.measured), acts))
            acting.append(matrix)
        return self.y_entries.side_by_side(acting)

    def _limits(self) -> Limits:
        each = [case.limits for case in self.cases]
        labels = {field.name: _end_to_end(each, field.name) for field in fields(Limits) if field.name != "C"}
        labels["node"] = self.islands.buses.renumber([limits.node for limits in each])
        labels["case"] = self.limit_rows.case
        return Limits(self._on_y([limits.C for limits in each]), **labels)

    def _cost(self) -> Cost:
        costs = [
            case.cost if weight else Cost.none(case.quantities.size)
            for case, weight in zip(self.cases, self.weights, strict=True)
        ]
        terms = Places.end_to_end([len(cost.offset) for cost in costs])
        term_weight = self.weights[terms.case]

        each = [cost.lines for cost in costs]
        curves = Places.end_to_end([lines.curves for lines in each])
        line_weight = np.repeat(self.weights, [len(lines) for lines in each])
        lines = Lines(
            curve=curves.renumber([lines.curve for lines in each]),
            term=terms.renumber([lines.term for lines in each]),
            slope=line_weight * _end_to_end(each, "slope"),
            intercept=line_weight * _end_to_end(each, "intercept"),
        )
        return Cost(
            C=self._on_y([cost.C for cost in costs]),
            offset=_end_to_end(costs, "offset"),
            c1=term_weight * _end_to_end(costs, "c1"),
            c2=term_weight * _end_to_end(costs, "c2"),
            constant=float(self.weights @ [cost.constant for cost in costs]),
            lines=lines,
        )


def _end_to_end(parts: Sequence[object], name: str) -> Array:
    return np.concatenate([getattr(part, name) for part in parts])
