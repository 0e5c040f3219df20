"""A stack that mixes radial and meshed cases, taken apart so that each is proved with its own equations.

The cases are islands, so the whole has a solution if each part has one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from .._equations.choice import formulation_for, is_radial
from .._equations.interface import Formulation, Point
from .._model.arrays import Indices, Reals, take
from .._model.cost import Cost
from .._model.demand import Demand
from .._model.islands import Islands
from .._model.network import Network
from .._model.places import Places
from .._model.problem import Problem
from .._model.quantities import Quantities


@dataclass(frozen=True, eq=False)
class _Subnetwork:
    """Some cases as a network of their own, and which entries of the whole are theirs."""

    network: Network
    formulate: Callable[[Problem], Formulation]
    buses: Indices
    nodes: Indices
    ports: Indices
    held: Indices
    regulators: Indices
    measured: Indices


@dataclass(frozen=True, eq=False)
class Part:
    """The problem of some cases. It has the u of the whole."""

    formulation: Formulation
    rows: Indices  # its limit rows, among those of the whole
    nodes: Indices
    y_entries: Indices

    def point(self, whole: Point) -> Point:
        return self.formulation.point_at(whole.u, whole.V[self.nodes], whole.y[self.y_entries])


_subnetworks: WeakKeyDictionary[Network, list[_Subnetwork]] = WeakKeyDictionary()
_parts: WeakKeyDictionary[Problem, list[Part]] = WeakKeyDictionary()


def parts_of(problem: Problem) -> list[Part]:
    """The radial and the meshed part. No parts if all cases are of one kind, or if a limit spans both."""
    network = problem.network
    if not network.cases:
        return []
    if network not in _subnetworks:
        _subnetworks[network] = _split(network)
    if problem not in _parts:
        parts = [_part(problem, subnetwork) for subnetwork in _subnetworks[network]]
        terms = sum(part.formulation.problem.limits.C.nnz for part in parts)
        _parts[problem] = parts if terms == problem.limits.C.nnz else []
    return _parts[problem]


def prove_each(parts: Sequence[Part], prove: Callable[[Part], Reals | None]) -> Reals | None:
    """The excess of every row, from that of each part's rows. None unless each part is proved to have a solution."""
    excess = np.empty(sum(len(part.rows) for part in parts))
    for part in parts:
        own = prove(part)
        if own is None:
            return None
        excess[part.rows] = own
    return excess


def _split(network: Network) -> list[_Subnetwork]:
    radial = np.array([is_radial(case) for case in network.cases])
    if radial.all() or not radial.any():
        return []
    whole = Islands(network.cases)
    return [_subnetwork(whole, np.flatnonzero(radial)), _subnetwork(whole, np.flatnonzero(~radial))]


def _subnetwork(whole: Islands, cases: Indices) -> _Subnetwork:
    own = Islands([whole.networks[k] for k in cases])

    def among(own_places: Places, whole_places: Places) -> Indices:
        return own_places.join([whole_places[k] for k in cases])

    return _Subnetwork(
        network=own.network,
        formulate=formulation_for(own.network),
        buses=among(own.buses, whole.buses),
        nodes=among(own.nodes, whole.nodes),
        ports=among(own.ports, whole.ports),
        held=among(own.held, whole.held),
        regulators=among(own.regulators, whole.regulators),
        measured=among(own.measured, whole.measured),
    )


def _part(problem: Problem, own: _Subnetwork) -> Part:
    own_bus = np.full(len(problem.network), -1)
    own_bus[own.buses] = np.arange(len(own.buses))
    y_entries = np.append(own.measured, problem.quantities.u)

    layout = problem.units.layout.of_part(own.held, own.regulators)
    units = replace(
        problem.units,
        node=np.maximum(own_bus[problem.units.node], 0),
        demand=take(problem.units.demand, own.ports),
        shared_layout=layout,
    )
    rows = np.flatnonzero(own_bus[problem.limits.node] >= 0)
    limits = problem.limits.subset(rows)
    limits = replace(limits, C=limits.C[:, y_entries], node=own_bus[limits.node])
    demand = problem.demand
    uncertain = problem.uncertain
    if uncertain is not None:
        uncertain = replace(uncertain, centre=uncertain.centre[own.ports], radius=uncertain.radius[own.ports])
    own_port = np.full(len(demand.power), -1)
    own_port[own.ports] = np.arange(len(own.ports))
    part = Problem(
        network=own.network,
        quantities=Quantities.with_layout(own.network, layout),
        demand=Demand(demand.power[own.ports], demand.current[own.ports], demand.impedance[own.ports]),
        units=units,
        limits=limits,
        cost=Cost.linear(np.zeros(len(y_entries))),
        uncertain=uncertain,
        droops=tuple(filter(len, (droops.renumbered(own_port) for droops in problem.droops))),
        reactive_range=problem.reactive_range and problem.reactive_range.at(own.held),
    )
    return Part(own.formulate(part), rows, own.nodes, y_entries)
