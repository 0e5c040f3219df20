"""Blocks of limit rows, each with the labels that name it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...._model.arrays import Indices, Reals, Sparse, scaled, stacked
from ...._model.limits import LimitKind, Limits
from ...._model.quantities import Quantities
from ..columns import Columns

Block = dict[str, Any]  # the fields of `Limits`, for some rows


def block_of(
    C: Sparse,
    bound: Reals | float,
    *,
    gain: Reals | float,
    limit: Reals,
    et: Any,
    element: Indices,
    column: Any,
    node: Indices,
    kind: Any = LimitKind.OTHER,
    phase: str = "",
    offset: Reals | float = 0.0,
    squared: bool = False,
    half_width: Reals | float = np.inf,
    inner_margin: Reals | float = 0.0,
) -> Block:
    """The rows C y <= bound, divided by `gain`. An argument may be one value for all rows.

    Args:
        C, bound: C y + offset is the limited quantity in the user's units, or its square if `squared`.
        gain: A change in C y that counts as large, so that all rows have a like size. A negative one turns the
            inequality round, for a lower limit.
        limit: The user's number.
        et, element, column, phase: The name of the limit. `column` has a line in the schema's `LIMITS`.
        node: Where in the network it is.
        kind: Only a limit that some code must tell from the rest needs one.
        half_width, inner_margin: As in `Limits`, so already divided by `gain`.
    """
    fields = {
        "bound": bound / gain,
        "gain": gain,
        "limit": limit,
        "et": et,
        "element": element,
        "column": column,
        "node": node,
        "kind": np.asarray(kind, int),
        "case": 0,
        "phase": phase,
        "offset": offset,
        "squared": squared,
        "half_width": half_width,
        "inner_margin": inner_margin,
    }
    block = {name: np.full(len(limit), values) for name, values in fields.items()}
    return {"C": scaled(C, 1 / block["gain"]), **block}


def join_blocks(blocks: Iterable[Block], at: Quantities) -> Limits:
    blocks = list(blocks)
    fields = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0] if name != "C"}
    return Limits(stacked([block["C"] for block in blocks], at.size), **fields)


def name_origins(limits: Limits, columns: Columns) -> Limits:
    """The same rows, each named after the N-1 column where its limit comes from one."""
    if not columns.origins:
        return limits
    names = limits.column.astype(object)
    for table, column in columns.origins:
        own = (limits.et == table) & (limits.column == column)
        names[own] = columns.origin(table, column, columns.index(table).get_indexer(limits.element[own]))
    return replace(limits, column=names.astype(str))
