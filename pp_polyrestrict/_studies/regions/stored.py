"""A region is pickled as its net, its options and its anchor, and is built again when it is opened.

So a pickle names no private class, and whatever is opened has been proved by the version that opens it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._adapter import read_net, setpoint_table, with_uncertainty
from ..._equations.interface import Point
from ..._proofs import is_feasible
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
    return {
        **public,
        "net": net,
        "power_flow_options": power_flow_options,
        "anchor": setpoint_table(tables.reading, anchor.y),
        "solution": {"u": anchor.u, "V": anchor.V, "y": anchor.y},  # with these, the polytope is the very same again
    }


def record_of(state: Mapping[str, Any]) -> dict[str, Any]:
    """The `notes`, `options` and `version` of a stored region. The earliest had only the notes."""
    return {"notes": state["notes"], "options": state.get("options", {}), "version": state.get("version", "")}


def reopen(state: Mapping[str, Any]) -> Anchored:
    """Read a stored region's net, and solve it at its anchor."""
    if "_tables" in state:
        return _reopen_objects(state)
    tables = _read(state["net"], state["power_flow_options"], state["options"])
    anchor = _as_anchor(tables, state["solution"])
    if anchor is None or not setpoint_table(tables.reading, anchor.y).equals(state["anchor"]):
        anchor = find_anchor(tables, state["anchor"])  # a later version may order its vectors otherwise
    return Anchored(tables, anchor)


def _as_anchor(tables: TableReader, solution: Mapping[str, Any]) -> Point | None:
    """The stored vectors as a point, if they are a feasible one of the net as it is read today."""
    reading = tables.reading
    if len(solution["y"]) != reading.problem.quantities.size or len(reading.problem.beyond_units(solution["u"])):
        return None
    point = reading.formulation.point_at(solution["u"], solution["V"], solution["y"])
    return point if is_feasible(point) else None


def _read(net: Any, power_flow_options: Mapping[str, Any], options: Mapping[str, Any]) -> TableReader:
    reading = with_uncertainty(read_net(net, purpose_of(options), power_flow_options), options.get("uncertainty"))
    return TableReader(linear_in_setpoints(reading))


def _reopen_objects(state: Mapping[str, Any]) -> Anchored:
    """Version 0.1.0 pickled all that a region held. Those objects are taken as mere records."""
    source = vars(vars(vars(state["_tables"])["reading"])["source"])
    options = {**state.get("options", {}), "enforce_sn_mva": vars(source["purpose"])["enforce_sn_mva"]}
    tables = _read(vars(source["columns"])["net"], source["options"], options)
    # Rated gens that share a bus were once given their Q. They hold their voltage now, so their anchor is found anew.
    anchor = _as_anchor(tables, vars(_old_anchor(state)))
    return Anchored(tables, anchor or find_anchor(tables, None))


def _old_anchor(state: Mapping[str, Any]) -> Any:
    held = vars(vars(state["_certificate"])["claim"]) if "_certificate" in state else state
    for name in ("polytope", "_polytope"):
        if name in held:
            return vars(held[name])["anchor"]
    return held["point"] if "point" in held else held["_anchor"]
