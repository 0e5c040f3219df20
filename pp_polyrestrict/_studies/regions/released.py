"""The regions that version 0.1.0 pickled. Only their net, their options and their anchor are used."""

from typing import Any, NamedTuple

from ..._adapter import Purpose, read_net
from ..._equations.interface import Point
from ..._proofs import feasible_point
from .anchoring import find_anchor
from .tables import TableReader


class Anchored(NamedTuple):
    """A net as it is read today, and a feasible point of it."""

    tables: TableReader
    anchor: Point


def anchor_of_release(old_tables: Any, old_anchor: Any) -> Anchored:
    """Read the old region's net again, and solve it at the old anchor. The old objects are mere records."""
    old_reading = vars(old_tables)["reading"]
    source = vars(vars(old_reading)["source"])
    purpose = Purpose(costs=False, enforce_sn_mva=vars(source["purpose"])["enforce_sn_mva"], holding="never")
    reading = read_net(source["as_given"], purpose, source["options"])
    tables = TableReader(reading)

    old = vars(old_anchor)
    anchor = None
    # Rated gens that share a bus were given their Q then. They hold their voltage now, so their anchor is found anew.
    if len(old["y"]) == reading.problem.quantities.size and not len(reading.problem.beyond_units(old["u"])):
        near = reading.formulation.point_at(old["u"], old["V"], old["y"])
        anchor = feasible_point(reading.formulation, old["u"], near)
    return Anchored(tables, anchor or find_anchor(tables, None))
