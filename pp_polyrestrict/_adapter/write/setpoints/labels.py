"""The user's names for the entries of u and for the nodes."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from ...._model.arrays import Array, Indices
from ...check.schema import TABLES
from ...read.reading import Reading
from .cells import column_names

Label: TypeAlias = tuple[str, int, str]  # et, element and column. Users see these, in indices, so they stay plain


def entry_labels(reading: Reading, entries: Indices) -> list[Label]:
    """The label of each of these entries of u. A voltage that several sources hold is named after the first."""
    units = reading.source.layout
    sources = reading.source.sources
    layout = reading.problem.units.layout
    holders = np.flatnonzero(sources.held)
    first = holders[np.unique(sources.holder[holders], return_index=True)[1]]
    et = layout.join(units.et.astype(object), units.et, np.array(""))
    element = layout.join(units.label, units.label, -1)
    column = layout.join(units.p_name.astype(object), units.q_name, np.array("vm_pu"))
    et[layout.held] = sources.et[first]
    element[layout.held] = sources.labels(reading.columns)[first]
    column[layout.held] = column_names("vm", sources.end[first], "pu")
    regulation = reading.source.regulation
    for entry, control in zip(layout.v[regulation.targets], regulation.controls, strict=True):
        et[entry] = control.et
        element[entry] = control.label
    return list(zip(et[entries].tolist(), element[entries].tolist(), column[entries].tolist(), strict=True))


def unit_places(reading: Reading, index: pd.MultiIndex) -> dict[str, Array]:
    """The `et`, `element`, `name` and `bus` of each row of a set-point table. A DC line has its from bus."""
    columns = reading.columns
    ets = index.get_level_values(0).to_numpy(object)
    elements = index.get_level_values(1).to_numpy(np.int64)
    names = np.full(len(index), None, object)
    buses = np.zeros(len(index), np.int64)
    for et in set(ets):
        own = ets == et
        rows = columns.index(et).get_indexer(elements[own])
        given = reading.source.as_given[et]
        if "name" in given:
            names[own] = given["name"].to_numpy(object)[rows]
        buses[own] = columns(et, TABLES[et].buses[0])[rows]
    return {"et": ets, "element": elements, "name": names, "bus": buses}


def node_buses(reading: Reading, nodes: Indices) -> list[tuple[str, int]]:
    """Each node is ("bus", label) after its first bus, or ("node", number) if it is a star point or an open end."""
    first_bus: dict[int, int] = {}
    for node, bus in zip(reading.source.grid.bus_node.tolist(), reading.columns.index("bus").tolist(), strict=True):
        first_bus.setdefault(node, bus)
    return [("bus", first_bus[node]) if node in first_bus else ("node", node) for node in nodes.tolist()]
