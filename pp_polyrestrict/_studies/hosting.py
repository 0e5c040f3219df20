"""Hosting capacity."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.notes import announce, merged
from .._adapter.read.reading import Purpose, Reading, read
from .._adapter.write.crosscheck import cross_check
from .._adapter.write.findings import answer_findings, net_findings
from .._adapter.write.limits import limit_name
from .._equations.interface import Point
from .._errors import OptionError, UnsupportedNetError
from .._model.limits import TOLERANCE
from .._proofs import is_feasible, proved_excess, proved_point
from .._search.hosting import NO_LIMIT, NO_SOLUTION, capacities, no_worse
from .pipeline.failures import infeasible
from .pipeline.options import check_choice, check_flags

_WORDS = {NO_SOLUTION: "voltage stability", NO_LIMIT: "none"}


def hosting_capacity(
    net: pp.pandapowerNet,
    buses: Iterable[int] | None = None,
    *,
    kind: Literal["generation", "load"] = "generation",
    power_factor: float = 1.0,
    existing_violations: Literal["raise", "no_worse"] = "raise",
    three_phase: bool = False,
    phase: Literal["abc", "a", "b", "c"] = "abc",
) -> pd.DataFrame:
    """For each bus on its own, the most generation or load that can be connected there.

    Everything else stays at its present set-point. Each figure is proved feasible, and lies within 0.01 % of where
    the first limit is reached. The net is not changed.

    Args:
        net: The net.
        buses: The buses to study. All of them if not given.
        kind: What is connected.
        power_factor: Positive if its Q has the sign of its P, so that a load draws and a generator feeds in reactive
            power. Negative for the opposite.
        existing_violations: With "no_worse", a limit that is already broken is held at its present value.
        three_phase: Keep the limits on every phase, as `runopp_3ph` does.
        phase: With `three_phase`, where the new plant is connected: evenly on all phases, or from one to earth.

    Returns:
        By bus: `p_mw`, and the `limit` that ends it. `attrs["notes"]` has the text of each warning.

    Raises:
        InfeasibleError: The net breaks a limit before anything is connected.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.hosting_capacity(pr.networks.three_node(), [1, 2]).round(1)  # doctest: +NORMALIZE_WHITESPACE
             p_mw            limit
        bus
        1    11.0  bus 1 max_vm_pu
        2     5.5  bus 2 max_vm_pu
    """
    check_choice("kind", kind, ("generation", "load"))
    check_choice("existing_violations", existing_violations, ("raise", "no_worse"))
    if not isinstance(power_factor, Real) or not 0 < abs(float(power_factor)) <= 1:
        raise OptionError(f"power_factor is {power_factor!r}. Use a number from -1 to 1, other than 0.")
    check_flags(three_phase=three_phase)
    check_choice("phase", phase, ("abc", "a", "b", "c"))
    if phase != "abc" and not three_phase:
        raise OptionError(f"phase={phase!r} needs a study of the phases. Pass three_phase=True.")
    purpose = Purpose(costs=False, holding="always", fixed_voltages=True, three_phase=three_phase, dispatch=False)
    reading = read(net, purpose)
    notes = announce(net_findings(reading, chosen=""))
    every_bus = reading.columns.index("bus")
    index = pd.Index(
        every_bus if buses is None else list(buses) if isinstance(buses, Iterable) else [buses], name="bus"
    )
    if len(unknown := index[~index.isin(every_bus)]):
        raise OptionError(f"buses names bus {unknown.tolist()[0]!r}, which is not in the net. Leave it out.")
    node = reading.source.grid.bus_node[every_bus.get_indexer(index)]
    dependent = index[np.append(reading.source.shares.any(axis=(0, 1)), False)[node]]
    text = "pp.runpp would make a new unit there depend on the voltage, like its load. Leave it out of `buses`."
    if len(dependent):
        raise UnsupportedNetError(f"bus {bus}: {text}" for bus in dependent)

    base, network = _present_state(reading, existing_violations), reading.problem.network
    per_mw = (1 if kind == "load" else -1) * complex(1, math.sqrt(1 - power_factor**2) / power_factor)
    connected = np.array([name in phase for name in network.phase_names])
    nodes, direction = np.unique(node[node >= 0]), per_mw * connected / connected.sum()
    rows, findings, furthest = {-1: (0.0, "not supplied")}, [], None
    for k, found in zip(nodes.tolist(), capacities(base, nodes, network.connection(nodes, direction)), strict=True):
        rows[k] = (
            found.power * network.base_mva,
            _WORDS.get(found.ended_by) or limit_name(base.problem.limits, found.ended_by),
        )
        if found.point is not None:
            findings = merged([*findings, *answer_findings(reading, found.point.y, energy=False)])
            moved = abs(found.point.V[k] - base.V[k])
            if found.ended_by != NO_SOLUTION and (furthest is None or moved > furthest[0]):
                furthest = moved, found.point, (index[node == k][0], found.power * direction)
    if furthest is not None:  # one cross-check, at the bus whose voltage moves most
        findings += cross_check(reading, *furthest[1:]).findings
    table = pd.DataFrame([rows[k] for k in node.tolist()], index, ["p_mw", "limit"])
    table.attrs["notes"] = notes + announce(findings)
    return table


def _present_state(reading: Reading, existing_violations: str) -> Point:
    base = proved_point(reading.formulation, reading.present)
    if base is not None and reading.source.options.get("enforce_q_lims"):
        limits = reading.problem.limits
        rows = (proved_excess(base) > TOLERANCE) & (limits.et != "ext_grid") & (np.char.find(limits.column, "_q_") >= 0)
        text = "it is at a Q limit, where enforce_q_lims lets its voltage go. Replace it by an sgen with that Q."
        if rows.any():
            raise UnsupportedNetError(f"{limits.et[k]} {limits.element[k]}: {text}" for k in np.flatnonzero(rows))
    base = no_worse(base) if base is not None and existing_violations == "no_worse" else base
    if base is None or not is_feasible(base):
        option = "" if base is None else ', unless you pass existing_violations="no_worse"'
        raise infeasible(
            reading, base, f"The net has no capacity to give{option}. Before anything is connected", u=reading.present
        )
    return base
