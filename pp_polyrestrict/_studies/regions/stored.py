"""A region is pickled as its net, its options and its anchor, and is built again when it is opened.

So a pickle names no private class, and whatever is opened has been proved by the version that opens it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._adapter import read_net, setpoint_table, with_uncertainty
from ..._equations.interface import Point
from ..._proofs import feasible_point
from .anchoring import find_anchor
from .reading import linear_in_setpoints, purpose_of
from .tables import TableReader


class Anchored(NamedTuple):
    """A net as it is read today, and a feasible point of it."""

    tables: TableReader
    anchor: Point


def stored_state(region: Any, tables: TableReader, anchor: Point) -> dict[str, Any]:
    """What a region of either kind pickles. Its own public attributes are part of that."""
    net, power_flow_options = tables.reading.source.to_read_again()
    public = {name: value for name, value in vars(region).items() if not name.startswith("_")}
    anchor_table = setpoint_table(tables.reading, anchor.y)
    return {**public, "net": net, "power_flow_options": power_flow_options, "anchor": anchor_table}


def record_of(state: Mapping[str, Any]) -> dict[str, Any]:
    """The `notes`, `options` and `version` of a stored region. The earliest had only the notes."""
    return {"notes": state["notes"], "options": state.get("options", {}), "version": state.get("version", "")}


def reopen(state: Mapping[str, Any]) -> Anchored:
    """Read a stored region's net, and solve it at its anchor."""
    if "_tables" in state:
        return _reopen_objects(state)
    tables = _read(state["net"], state["power_flow_options"], state["options"])
    return Anchored(tables, find_anchor(tables, state["anchor"]))


def _read(net: Any, power_flow_options: Mapping[str, Any], options: Mapping[str, Any]) -> TableReader:
    reading = with_uncertainty(read_net(net, purpose_of(options), power_flow_options), options.get("uncertainty"))
    return TableReader(linear_in_setpoints(reading))


def _reopen_objects(state: Mapping[str, Any]) -> Anchored:
    """Version 0.1.0 pickled all that a region held. Those objects are taken as mere records."""
    source = vars(vars(vars(state["_tables"])["reading"])["source"])
    options = {**state.get("options", {}), "enforce_sn_mva": vars(source["purpose"])["enforce_sn_mva"]}
    tables = _read(vars(source["columns"])["net"], source["options"], options)
    reading = tables.reading

    old = vars(_old_anchor(state))
    anchor = None
    # Rated gens that share a bus were once given their Q. They hold their voltage now, so their anchor is found anew.
    if len(old["y"]) == reading.problem.quantities.size and not len(reading.problem.beyond_units(old["u"])):
        near = reading.formulation.point_at(old["u"], old["V"], old["y"])
        anchor = feasible_point(reading.formulation, old["u"], near)
    return Anchored(tables, anchor or find_anchor(tables, None))


def _old_anchor(state: Mapping[str, Any]) -> Any:
    held = vars(vars(state["_certificate"])["claim"]) if "_certificate" in state else state
    for name in ("polytope", "_polytope"):
        if name in held:
            return vars(held[name])["anchor"]
    return held["point"] if "point" in held else held["_anchor"]
