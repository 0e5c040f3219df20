"""What a study of new connections is asked: where, for which plant, under which rules, and in which situations."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import Finding, Purpose, Reading, Situations, read_q_model
from ..._errors import OptionError
from ..._model.arrays import Complexes, Indices, Mask, Reals, Sparse, scaled
from ..._model.limits import Limits
from ..._model.plant import PlantCurve
from ..._model.problem import Problem
from ..._model.rules import Rules
from ..pipeline import Study
from .shape import read_shape, shape_findings

_PURPOSE = Purpose(costs=False, holding="always", fixed_voltages=True, dispatch=False)
_IDLE_SHARE = 1e-12  # of a plant's size. No limit is tested to so little

_SCALED = (
    "A new unit at {names} is taken at constant power, but pp.runpp would make it depend on the voltage, like the load "
    "there. To replay it, connect it at a bus of its own behind a short line."
)
_NOMINAL_CHANGE = (
    "max_voltage_change_pu is kept at the nominal powers, and every other limit for all the uncertain ones. "
    "To keep it at other powers too, give those as cases."
)


@dataclass(frozen=True, eq=False)
class Brief:
    """The buses that are fused share a node, and are one *site*. A bus that no slack reaches is no site."""

    study: Study
    situations: Situations
    buses: pd.Index  # as the user listed them
    shares: Reals  # of its size, that the plant has in each case
    curve: PlantCurve | None  # of its Q
    serves: Mask | None = None  # outages by sites, where each site needs only one of the states after an outage

    @cached_property
    def proved_shares(self) -> Reals:
        """The shares that are proved. A plant with a Q(U) curve has Q at night too, so it is never quite off."""
        acts_when_idle = self.curve is not None and self.curve.acts_when_idle
        return np.maximum(self.shares, _IDLE_SHARE) if acts_when_idle else self.shares

    @cached_property
    def node_of_bus(self) -> Indices:
        """For each of `buses`, its node with no outage, or -1."""
        base = self.situations.base
        return base.source.grid.bus_node[base.columns.index("bus").get_indexer(self.buses)]

    @cached_property
    def group_of_bus(self) -> Indices:
        """For each of `buses`, a number that those of one site share, or -1. Fused buses are one site."""
        return self.node_of_bus

    @cached_property
    def sites(self) -> pd.Index:
        """A bus for each site, in the order of the groups."""
        groups, first = np.unique(self.group_of_bus, return_index=True)
        return self.buses[first[groups >= 0]]

    @cached_property
    def site_of_bus(self) -> Indices:
        """For each of `buses`, its place in `sites`, or -1."""
        groups = self.group_of_bus
        return np.where(groups >= 0, np.unique(groups[groups >= 0]).searchsorted(groups), -1)

    @cached_property
    def demand(self) -> Complexes:
        """What the new unit draws on each phase, for an active power of 1."""
        options = self.study.options
        power_factor = options["power_factor"]
        tan_phi = math.sqrt(1 - power_factor**2) / power_factor
        sign = 1 if options["kind"] == "load" else -1
        phase_names = self.situations.base.problem.network.phase_names
        is_connected = np.array([name in options["phase"] for name in phase_names])
        return sign * complex(1, tan_phi) * is_connected / is_connected.sum()

    @property
    def base_mva(self) -> float:
        return self.situations.base.problem.network.base_mva

    @property
    def has_situations(self) -> bool:
        """Whether there is more to it than the net as it stands."""
        return any(self.study.options[name] is not None for name in ("cases", "outages"))

    @property
    def has_nominal_change(self) -> bool:
        """Whether the voltage change is measured at the nominal state, while the other limits hold for a range.

        The range is that of uncertain powers, or the band of a regulator.
        """
        has_range = self.study.options["uncertainty"] is not None or self.situations.base.problem.uncertain is not None
        return has_range and self.study.options["max_voltage_change_pu"] is not None

    def nodes_in(self, reading: Reading) -> Indices:
        """Each site's node in one situation, or -1 where an outage cuts it off."""
        return reading.source.grid.bus_node[reading.columns.index("bus").get_indexer(self.sites)]

    def demands_in(self, reading: Reading, outage: int = 0) -> Sparse:
        """Sites by the ports of one situation. A site that is cut off, or that this outage does not serve, is empty."""
        nodes = self.nodes_in(reading)
        if self.serves is not None:
            nodes[~self.serves[outage]] = -1
        demands = reading.problem.network.connection(np.maximum(nodes, 0), self.demand)
        if (nodes < 0).any():
            demands = scaled(demands, (nodes >= 0).astype(float)).copy()
            demands.eliminate_zeros()
        return demands

    @cached_property
    def rules(self) -> Rules:
        options = self.study.options
        return Rules(
            no_worse=options["existing_violations"] == "no_worse",
            allowance=float(options["allowance"]),
            max_voltage_change_pu=options["max_voltage_change_pu"],
            hard_q_limits=bool(self.situations.base.source.options.get("enforce_q_lims")),
        )

    def rows_in(self, reading: Reading, problem: Problem) -> Limits:
        """The limits of a problem on one situation's network, and then its rows on the voltage change."""
        if self.rules.max_voltage_change_pu is None:
            return problem.limits
        nodes, first = np.unique(reading.source.grid.bus_node, return_index=True)
        buses = reading.columns.index("bus")[first]
        return self.rules.rows(problem, dict(zip(nodes.tolist(), buses.tolist(), strict=True)))

    def scaled_findings(self, has_power: Mask) -> Iterator[Finding]:
        """`has_power` says of each of `buses` whether the answer puts any there."""
        # The entry that is appended serves the node -1.
        depends_on_voltage = np.append(self.situations.base.source.shares.any(axis=(0, 1)), False)
        concerned = self.buses[depends_on_voltage[self.node_of_bus] & has_power]
        if len(concerned):
            yield Finding(_SCALED, bus_names(concerned))


def read_brief(study: Study, net: pp.pandapowerNet, buses: Iterable[int] | None, option: str = "buses") -> Brief:
    """Hold the options against each other and against the net. `option` is the name under which the buses came."""
    _check_combinations(study)
    q_model = study.options["q_model"]
    curve = None if q_model is None else read_q_model(q_model)
    resupply = bool(study.options["resupply"])
    purpose = replace(_PURPOSE, switches=resupply, resupply=resupply)
    situations = study.read_situations(net, purpose, chosen="", holds_q=True)
    shares = read_shape(study.options["shape"], situations.steps)
    brief = Brief(study, situations, _known_buses(situations.base, buses, option), shares, curve)
    study.note(shape_findings(shares))
    if brief.has_nominal_change and study.options["uncertainty"] is not None:
        study.note([Finding(_NOMINAL_CHANGE)])
    if study.options["executor"] is not None and not brief.has_situations:
        study.note_no_effect("executor", "it shares out cases and outages, and there are none. Leave it out.")
    return brief


def bus_names(buses: pd.Index) -> tuple[str, ...]:
    return tuple(f"bus {bus}" for bus in buses.unique())


def _check_combinations(study: Study) -> None:
    options = study.options
    if options["phase"] != "abc" and not options["three_phase"]:
        raise OptionError(f"phase={options['phase']!r} needs a study of the phases. Pass three_phase=True.")
    if options["q_model"] is not None and options["three_phase"]:
        raise OptionError("q_model is for balanced studies. With three_phase=True, give a power_factor in its place.")
    if options["q_model"] is not None and abs(options["power_factor"]) != 1:
        raise OptionError("q_model and power_factor both set the new unit's Q. Leave one of them out.")
    if options["resupply"] and options["outages"] is None:
        raise OptionError('resupply=True switches after each outage, and there are none. Pass outages="all" too.')
    if options["allowance"] and options["existing_violations"] != "no_worse":
        raise OptionError(
            f"allowance={options['allowance']!r} eases the net's limits. "
            'Pass existing_violations="no_worse" too, or leave it out.'
        )


def _known_buses(reading: Reading, buses: Iterable[int] | None, option: str) -> pd.Index:
    every_bus = reading.columns.index("bus")
    if buses is None:
        buses = every_bus
    wanted = pd.Index(list(buses) if isinstance(buses, Iterable) else [buses], name="bus")
    unknown = wanted[~wanted.isin(every_bus)].tolist()
    if unknown:
        cure = "Leave it out." if option == "buses" else "Give an index of net.bus."
        raise OptionError(f"{option} names bus {unknown[0]!r}, which is not in the net. {cure}")
    return wanted
