"""The user's names for the entries of u and for the nodes."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from ...._model.arrays import Indices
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


def unit_places(reading: Reading, index: pd.MultiIndex) -> pd.DataFrame:
    """The `et`, `element`, `name` and `bus` of each row of a set-point table. A DC line has its from bus."""
    columns = reading.columns
    places = index.to_frame(index=False)
    names = np.full(len(index), None, object)
    buses = np.zeros(len(index), np.int64)
    for et in places.et.unique():
        own = (places.et == et).to_numpy()
        rows = columns.index(et).get_indexer(places.element[own])
        given = reading.source.as_given[et]
        if "name" in given:
            names[own] = given["name"].to_numpy(object)[rows]
        buses[own] = columns(et, TABLES[et].buses[0])[rows]
    return places.assign(name=names, bus=buses)


def node_buses(reading: Reading, nodes: Indices) -> list[tuple[str, int]]:
    """Each node is ("bus", label) after its first bus, or ("node", number) if it is a star point or an open end."""
    first_bus: dict[int, int] = {}
    for node, bus in zip(reading.source.grid.bus_node.tolist(), reading.columns.index("bus").tolist(), strict=True):
        first_bus.setdefault(node, bus)
    return [("bus", first_bus[node]) if node in first_bus else ("node", node) for node in nodes.tolist()]
