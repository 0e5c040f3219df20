"""The passive network in per unit, and the places where a voltage is held."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Array, Complexes, Indices, Mask, Reals, Sparse, picking, scaled, sparse, sum_at
from .regulators import NO_REGULATORS, Regulators
from .tree import Tree

_CAPACITY_DROP_PU = 0.2  # about the most that a voltage can move before its power flow collapses


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections, each behind an ideal transformer at its from end. Arrays of two rows are for from and to."""

    ends: Indices  # (2, branches): the nodes
    impedance: Complexes  # (2, branches): in series, as seen from each end. The two differ only by exception
    end_shunt: Complexes  # (2, branches): on the inner side of the tap
    tap: Complexes

    def __len__(self) -> int:
        return len(self.tap)

    def series_ends(self, V: Complexes) -> tuple[Complexes, Complexes]:
        """The current through each series impedance, and the voltages (2, branches) at its two ends."""
        inner = np.array([V[self.ends[0]] / self.tap, V[self.ends[1]]])
        return (inner[0] - inner[1]) / self.impedance[0], inner

    def with_turns(self, factors: Reals) -> "Branches":
        """The same branches, with the turns at each end multiplied by these factors (2, branches)."""
        at_from, at_to = factors
        return Branches(self.ends, self.impedance * at_to**2, self.end_shunt / at_to**2, self.tap * at_from / at_to)

    @cached_property
    def end_terms(self) -> tuple[Complexes, Complexes]:
        """a and b, each (2, branches): a V + b I flows into an end of voltage V, for the series current I."""
        on_voltage = np.array([self.end_shunt[0] / np.abs(self.tap) ** 2, self.end_shunt[1]])
        on_current = np.array([1 / self.tap.conj(), -self.impedance[0] / self.impedance[1]])
        return on_voltage, on_current


@dataclass(frozen=True, eq=False)
class Phases:
    """How a three-phase network is connected to and measured. Its nodes are the buses in the positive sequence, then
    in each of the other two.

    The admittances are scaled so that a current J into the ports gives the nodes the currents conj(ports).T J.
    The ports and the measured voltages begin with phase a of every bus, then b, then c. The currents go likewise.
    """

    ports: Sparse  # the voltage across each port, as rows on the nodes
    port_bus: Indices
    voltages: Sparse  # the measured voltages, as rows on the nodes
    voltage_bus: Indices
    currents: Sparse  # the measured currents, as rows on the currents into all from ends and then all to ends
    current_bus: Indices  # the end of each one's branch that lies further from the slack
    unbalance: Indices  # (2, some buses): which measured voltages are their negative and their positive sequence
    # The exchange is that of the positive sequence. Each slack's own impedance draws a part of it in the other two:
    # these complex rows, on the squares of the measured voltages.
    source_draw: Sparse


@dataclass(frozen=True, eq=False)
class Network:
    """Buses are numbered along `tree`, whose roots are the slacks. Any other branch closes a loop.

    Power is drawn at ports. Without `phases`, each bus is one node and one port, and the measured voltages and
    currents are those of the buses and of the branches' ends.
    """

    base_mva: float
    tree: Tree
    branches: Branches
    shunt: Complexes  # by node
    slack_angle: Reals  # in radians, for each root
    held: Indices  # the ports whose voltage is held: the slacks' in magnitude and angle, then others in magnitude
    phases: Phases | None = None
    cases: tuple["Network", ...] = ()  # in a stack, the networks that stand side by side in this one
    regulators: Regulators = NO_REGULATORS  # `branches`, and all that follows from them, have their factors at 1

    def __len__(self) -> int:
        """The number of buses."""
        return len(self.tree)

    def frozen_at(self, factors: Reals) -> "Network":
        """The network with no regulators, and their taps at these factors."""
        branches = self.branches.with_turns(self.regulators.by_end(factors, len(self.branches)))
        return replace(self, branches=branches, regulators=NO_REGULATORS, cases=())

    @property
    def phase_names(self) -> tuple[str, ...]:
        """A balanced network has one phase, with no name."""
        return ("",) if self.phases is None else ("a", "b", "c")

    def by_phase(self, values: Array) -> Array:
        """Of values by port or by measured voltage, those of the buses' phases, as (phases, buses)."""
        return values[: len(self.phase_names) * len(self)].reshape(-1, len(self))

    def phase_voltages(self, V: Complexes) -> Complexes:
        return self.by_phase(self.ports @ V)

    def connection(self, buses: Indices, shares: Complexes | Reals) -> Sparse:
        """For each of these buses, the demand by port of an element that draws these shares on its phases."""
        phases = np.flatnonzero(shares)[:, None]
        ports = buses + len(self) * phases
        return sparse([(np.arange(len(buses)), ports, shares[phases])], (len(buses), len(self.port_bus)))

    @cached_property
    def ports(self) -> Sparse:
        return picking(np.arange(len(self)), len(self), 1 + 0j) if self.phases is None else self.phases.ports

    @cached_property
    def port_bus(self) -> Indices:
        return np.arange(len(self)) if self.phases is None else self.phases.port_bus

    @cached_property
    def voltage_bus(self) -> Indices:
        return np.arange(len(self)) if self.phases is None else self.phases.voltage_bus

    @cached_property
    def current_bus(self) -> Indices:
        return np.tile(self.branch_bus, 2) if self.phases is None else self.phases.current_bus

    @cached_property
    def branch_bus(self) -> Indices:
        """The end of each branch that comes later in the tree."""
        return (self.branches.ends % len(self)).max(axis=0, initial=0)

    @cached_property
    def in_tree(self) -> Mask:
        """Whether each branch joins a bus to its parent."""
        return self.tree.parent[self.branch_bus] == (self.branches.ends % len(self)).min(axis=0, initial=len(self))

    @cached_property
    def closes_loop(self) -> Mask:
        start, end = self.branches.ends % len(self)
        return ~self.in_tree & (start != end)

    @cached_property
    def _feeding(self) -> Indices:
        """The branches of the tree, in the positive sequence."""
        return np.flatnonzero(self.in_tree & (self.branches.ends[0] < len(self)))

    @cached_property
    def ratio(self) -> Complexes:
        """What the transformers on the way along the tree make of a voltage of 1 at each slack's angle."""
        start, end = self.branches.ends[:, self._feeding]
        log_ratio = np.zeros(len(self), complex)
        log_ratio[self.branch_bus[self._feeding]] = np.sign(start - end) * np.log(self.branches.tap[self._feeding])
        log_ratio[self.tree.roots] = 1j * self.slack_angle
        return np.exp(self.tree.above(log_ratio))

    @cached_property
    def feeding_impedance(self) -> Reals:
        """The size of the impedance between each bus and its parent."""
        k = self._feeding
        admittance = sum_at(self.branch_bus[k], 1 / np.abs(self.branches.impedance[0, k]), len(self))
        return np.divide(1.0, admittance, out=np.zeros(len(self)), where=admittance > 0)

    @cached_property
    def capacity(self) -> Reals:
        """The power that would move each bus's voltage by about a fifth. It only serves to scale things."""
        distance = self.tree.above(self.feeding_impedance)
        distance[self.tree.roots] = 0.0
        return np.divide(_CAPACITY_DROP_PU, distance, out=np.full(len(self), np.inf), where=distance > 0)

    @cached_property
    def short_circuit_power(self) -> Reals:
        """On three phases, the power at which each slack's negative and zero sequence give way. Elsewhere inf."""
        power = np.full(len(self), np.inf)
        if self.phases is not None:
            power[self.tree.roots] = np.sqrt(np.abs(self.phases.source_draw.data).reshape(-1, 2).prod(axis=1))
        return power

    @cached_property
    def end_currents(self) -> Sparse:
        """The current into every from end and then every to end, as rows on the nodes' voltages."""
        branches = self.branches
        start, end = branches.ends
        z = branches.impedance[0]
        on_voltage, on_current = branches.end_terms
        rows = np.arange(2 * len(branches)).reshape(2, -1)
        entries = [
            (rows, branches.ends, on_voltage),
            (rows, start, on_current / (z * branches.tap)),
            (rows, end, -on_current / z),
        ]
        return sparse(entries, (rows.size, len(self.shunt)))

    @cached_property
    def admittance(self) -> Sparse:
        """The bus admittance matrix Y."""
        nodes = np.arange(len(self.shunt))
        ends = self.end_currents.tocoo()
        of_branches = (self.branches.ends.ravel()[ends.row], ends.col, ends.data)
        of_shunts = (nodes, nodes, self.shunt + 0j)
        return sparse([of_branches, of_shunts], (len(nodes), len(nodes)))

    def impedance_matrix(self, extra_shunt: Complexes | float = 0.0) -> tuple[Complexes, Complexes]:
        """The dense Z over the buses that are no slacks, and their no-load voltages per volt at each slack."""
        nodes = self.tree.children
        roots = self.tree.roots
        Y = (self.admittance + sp.diags(extra_shunt + 0 * self.shunt)).tocsr()[nodes]
        identity = np.eye(len(nodes), dtype=complex)
        Z = splu(Y[:, nodes].tocsc()).solve(identity) if len(nodes) else identity
        return Z, -Z @ scaled(Y[:, roots], columns=self.ratio[roots]).toarray()
