"""Several networks as the islands of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .network import Branches, Network, Phases
from .places import Places
from .regulators import NO_REGULATORS, Regulators
from .tree import Tree


@dataclass(frozen=True, eq=False)
class Islands:
    """Where each network's buses, nodes, ports and measured quantities lie in the joint network.

    The joint network keeps the order of any other: sequence by sequence, phase by phase, and the slacks first.
    """

    networks: Sequence[Network]

    def __post_init__(self) -> None:
        if len({(network.base_mva, network.phases is None) for network in self.networks}) != 1:
            raise ValueError("The cases of a stack need the same base, and the same number of phases.")

    @property
    def _phase_count(self) -> int:
        return len(self.networks[0].phase_names)

    def _by_phase(self, totals: Sequence[int]) -> Places:
        """For vectors that have one block of buses for each phase or sequence, and then any further entries."""
        phases = self._phase_count
        buses = [len(network) for network in self.networks]
        return Places.interleave([[n] * phases + [total - n * phases] for n, total in zip(buses, totals, strict=True)])

    @cached_property
    def buses(self) -> Places:
        return Places.end_to_end([len(network) for network in self.networks])

    @cached_property
    def nodes(self) -> Places:
        return self._by_phase([len(network.shunt) for network in self.networks])

    @cached_property
    def ports(self) -> Places:
        return self._by_phase([len(network.port_bus) for network in self.networks])

    @cached_property
    def voltages(self) -> Places:
        """The measured voltages."""
        return self._by_phase([len(network.voltage_bus) for network in self.networks])

    @cached_property
    def _branch_ends(self) -> Places:
        return Places.interleave([[len(network.branches)] * 2 for network in self.networks])

    @cached_property
    def currents(self) -> Places:
        """The measured currents."""
        if self._phase_count == 1:
            return self._branch_ends
        return Places.end_to_end([len(network.current_bus) for network in self.networks])

    @cached_property
    def slacks(self) -> Places:
        return Places.end_to_end([len(network.tree.roots) for network in self.networks])

    @cached_property
    def held(self) -> Places:
        """The held ports."""
        totals = [len(network.held) for network in self.networks]
        return Places.interleave([[n, total - n] for n, total in zip(self.slacks.counts, totals, strict=True)])

    @cached_property
    def regulators(self) -> Places:
        return Places.end_to_end([len(network.regulators) for network in self.networks])

    @cached_property
    def measured(self) -> Places:
        """The entries of y that come before the set-points."""
        kinds = (self.voltages, self.currents, self.slacks, self.held)
        sizes = np.array([kind.size for kind in kinds])
        flat = np.concatenate([first + kind.flat for first, kind in zip(sizes.cumsum() - sizes, kinds, strict=True)])
        by_case = np.concatenate([kind.case for kind in kinds]).argsort(kind="stable")
        return Places(flat[by_case], np.sum([kind.counts for kind in kinds], axis=0), len(flat))

    @cached_property
    def network(self) -> Network:
        networks = self.networks
        if len(networks) == 1:
            return networks[0]
        held_ports = self.ports.renumber([network.held for network in networks])
        return Network(
            base_mva=networks[0].base_mva,
            tree=self._tree(),
            branches=self._branches(),
            shunt=self.nodes.join([network.shunt for network in networks]),
            slack_angle=np.concatenate([network.slack_angle for network in networks]),
            held=self.held.join([held_ports]),
            phases=self._phases(),
            cases=tuple(networks),
            regulators=self._regulators(),
        )

    def _tree(self) -> Tree:
        parents = [network.tree.parent for network in self.networks]
        is_root = np.concatenate(parents) < 0
        return Tree(np.where(is_root, -1, self.buses.renumber(parents)))

    def _branches(self) -> Branches:
        each = [network.branches for network in self.networks]
        return Branches(
            ends=np.array([self.nodes.renumber([branches.ends[side] for branches in each]) for side in (0, 1)]),
            impedance=np.hstack([branches.impedance for branches in each]),
            end_shunt=np.hstack([branches.end_shunt for branches in each]),
            tap=np.concatenate([branches.tap for branches in each]),
        )

    def _regulators(self) -> Regulators:
        each = [network.regulators for network in self.networks]
        if not any(each):
            return NO_REGULATORS
        branches = Places.end_to_end([len(network.branches) for network in self.networks])
        return Regulators(
            bus=self.buses.renumber([own.bus for own in each]),
            least=np.concatenate([own.least for own in each]),
            most=np.concatenate([own.most for own in each]),
            raises=np.concatenate([own.raises for own in each]),
            regulator=self.regulators.renumber([own.regulator for own in each]),
            branch=branches.renumber([own.branch for own in each]),
            end=np.concatenate([own.end for own in each]),
        )

    def _phases(self) -> Phases | None:
        each = [network.phases for network in self.networks if network.phases is not None]
        if not each:
            return None
        unbalance = [self.voltages.renumber([phases.unbalance[part] for phases in each]) for part in (0, 1)]
        return Phases(
            ports=self.nodes.side_by_side([phases.ports for phases in each], self.ports),
            port_bus=self.ports.join([self.buses.renumber([phases.port_bus for phases in each])]),
            voltages=self.nodes.side_by_side([phases.voltages for phases in each], self.voltages),
            voltage_bus=self.voltages.join([self.buses.renumber([phases.voltage_bus for phases in each])]),
            currents=self._branch_ends.side_by_side([phases.currents for phases in each]),
            current_bus=self.buses.renumber([phases.current_bus for phases in each]),
            unbalance=np.array(unbalance),
            source_draw=self.voltages.side_by_side([phases.source_draw for phases in each]),
        )
