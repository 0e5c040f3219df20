"""Hosting capacity."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Literal

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.read.reading import read
from .._adapter.write.crosscheck import cross_check
from .._adapter.write.setpoints import limit_name
from .._errors import OptionError, UnsupportedNetError
from .._restrictions.box import anchor_at
from .._solve.hosting import NO_LIMIT, NO_SOLUTION, capacities
from .failures import infeasible
from .options import check_choice


def hosting_capacity(
    net: pp.pandapowerNet,
    buses: Iterable[int] | None = None,
    *,
    kind: Literal["generation", "load"] = "generation",
    power_factor: float = 1.0,
) -> pd.DataFrame:
    """For each bus on its own, the most generation or load that can be connected there.

    Everything else stays at its present set-point. Each figure is proved feasible, and lies within 0.01 % of where
    the first limit is reached. The net is not changed.

    Args:
        net: A radial net.
        buses: The buses to study. All of them if not given.
        kind: What is connected.
        power_factor: Positive if its Q has the sign of its P, so that a load draws and a generator feeds in reactive
            power. Negative for the opposite.

    Returns:
        By bus: `p_mw`, and the `limit` that ends it.

    Raises:
        InfeasibleError: The net breaks a limit before anything is connected.
    """
    check_choice("kind", kind, ("generation", "load"))
    if not isinstance(power_factor, Real) or not 0 < abs(float(power_factor)) <= 1:
        raise OptionError(f"power_factor is {power_factor!r}. Use a number from -1 to 1, other than 0.")
    reading = read(net, with_costs=False, hold_slacks=True)
    reading.warn()
    every_bus = reading.columns.index("bus")
    index = pd.Index(
        every_bus if buses is None else list(buses) if isinstance(buses, Iterable) else [buses], name="bus"
    )
    if len(unknown := index[~index.isin(every_bus)]):
        raise OptionError(f"buses names bus {unknown.tolist()[0]!r}, which is not in the net. Leave it out.")
    node = reading.source.grid.bus_node[every_bus.get_indexer(index)]
    dependent = index[np.append(reading.source.shares.any(axis=(0, 1)), False)[node]]
    text = "pp.runpp would make a new unit there depend on the voltage, like its load. Leave it out of `buses`."
    refusals = [f"bus {bus}: {text}" for bus in dependent]
    text = (
        "as power is connected, pp.runpp would have it hold its voltage, which is not modelled. Replace it by an sgen."
    )
    refusals += [f"gen {gen}: {text}" for gen in reading.source.layout.labels["gen"]]
    if refusals:
        raise UnsupportedNetError(refusals)

    base = anchor_at(reading.problem, reading.present)
    if base is None or not base.feasible:
        raise infeasible(
            reading, base, "The net has no capacity to give. Before anything is connected", u=reading.present
        )
    direction = (1 if kind == "load" else -1) * complex(1, math.sqrt(1 - power_factor**2) / power_factor)
    nodes = np.unique(node[node >= 0])
    found = dict(zip(nodes.tolist(), capacities(base, nodes, direction), strict=True))

    finite = [k for k in found if found[k].V is not None and found[k].ended_by != NO_SOLUTION]
    if finite:  # one cross-check, at the bus whose voltage moves most
        k = max(finite, key=lambda k: abs(found[k].V[k] - base.V[k]))
        cross_check(reading, base.u, found[k].V, (index[node == k][0], found[k].power * direction))
    words = {NO_SOLUTION: "voltage stability", NO_LIMIT: "none"}
    rows = [
        (
            found[k].power * reading.problem.feeder.base_mva,
            words.get(found[k].ended_by) or limit_name(reading, found[k].ended_by),
        )
        if k >= 0
        else (0.0, "not supplied")
        for k in node.tolist()
    ]
    return pd.DataFrame(rows, index, ["p_mw", "limit"])
