"""The rows of the two cost tables, and what is wrong with them."""

import ast
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from ...._model.arrays import Indices, Reals
from ...check.schema import PHASE_TABLES, POLY_COLUMNS, UNIT_TABLES
from ...check.values import LARGEST
from ...notes import Finding
from ..powers import ACTIVE, REACTIVE
from .prices import PriceList

_PRICED = (*UNIT_TABLES, *PHASE_TABLES, "ext_grid", "dcline")
_PARTS = {"p": ACTIVE, "q": REACTIVE}
# One segment ends where the next starts, but for this much rounding.
_ROUNDING_SHARE = 1e-9
_ROUNDING_MW = 1e-12

_GONE = "The cost leaves out {names}, as the net has no such element. Correct the row, or drop it."


class _Term(NamedTuple):
    name: str
    et: str
    element_row: int
    part: int
    poly_row: int


class _Located(NamedTuple):
    """The cost rows that count, and the rows of their elements."""

    rows: Indices
    element_row: Indices
    any_exists: bool  # whether any row has an element, be it out of service


def read_prices(net: pp.pandapowerNet, faults: list[str], findings: list[Finding]) -> PriceList:
    terms: list[_Term] = []
    polys = [np.zeros((3, 0))]
    segments = {}

    frame = net.poly_cost
    poly_rows = _locate(net, "poly_cost", faults, findings)
    if len(rows := poly_rows.rows):
        names = [f"poly_cost {label}" for label in frame.index[rows]]
        elements = list(zip(names, frame.et.to_numpy()[rows], poly_rows.element_row, strict=True))
        for part, columns in enumerate(POLY_COLUMNS):
            terms += [_Term(*element, part, row) for element, row in zip(elements, rows.tolist(), strict=True)]
            poly = [frame[column].to_numpy() if column in frame else np.zeros(len(frame)) for column in columns]
            polys.append(np.array(poly)[:, rows])

    frame = net.pwl_cost
    pwl_rows = _locate(net, "pwl_cost", faults, findings)
    for row, element_row in zip(pwl_rows.rows, pwl_rows.element_row, strict=True):
        name = f"pwl_cost {frame.index[row]}"
        power_type = frame.power_type.iloc[row]
        priced_part = _PARTS.get(str(power_type).lower())
        points = _segments(frame.points.iloc[row])
        if priced_part is None:
            faults.append(f"{name}: power_type is {power_type!r}. Use 'p' or 'q'.")
        elif points is None:
            faults.append(f"{name}: points must be rows of [from, to, slope] that rise and join up. Correct them.")
        else:
            segments[len(terms)] = points
            terms.append(_Term(name, frame.et.iloc[row], element_row, priced_part, poly_row=-1))
            polys.append(np.zeros((3, 1)))

    every = PriceList(
        name=np.array([term.name for term in terms], str),
        et=np.array([term.et for term in terms], str),
        table_row=np.array([term.element_row for term in terms], int),
        part=np.array([term.part for term in terms], int),
        poly=np.hstack(polys),
        segments=segments,
        given=poly_rows.any_exists or pwl_rows.any_exists,
        poly_row=np.array([term.poly_row for term in terms], int),
    )
    return every.without_free_terms()


def _locate(net: pp.pandapowerNet, table: str, faults: list[str], findings: list[Finding]) -> _Located:
    frame = net[table]
    if not len(frame):
        return _Located(np.zeros(0, int), np.zeros(0, int), any_exists=False)
    ets = frame.et.to_numpy().astype(str)
    elements = frame.element.to_numpy()
    element_row = np.full(len(frame), -1)
    counts = np.zeros(len(frame), bool)
    for et in dict.fromkeys(ets.tolist()):
        own = np.flatnonzero(ets == et)
        if et not in _PRICED:
            faults += [f"{table} {frame.index[row]}: et is {et!r}. Use one of {', '.join(_PRICED)}." for row in own]
        elif net[et].index.is_unique:
            element_row[own] = net[et].index.get_indexer(elements[own])
            found = own[element_row[own] >= 0]
            counts[found] = net[et].in_service.to_numpy()[element_row[found]]
    gone = np.flatnonzero(element_row < 0)
    if len(gone):
        names = tuple(f"{table} {frame.index[row]} ({ets[row]} {elements[row]})" for row in gone)
        findings.append(Finding(_GONE, names))
    return _Located(np.flatnonzero(counts), element_row[counts], any_exists=len(gone) < len(frame))


def _segments(points: Any) -> Reals | None:
    """The rows of (from, to, slope), or None if the cell holds no such thing."""
    try:
        segments = np.array(ast.literal_eval(points) if isinstance(points, str) else points, float)
    except (TypeError, ValueError, SyntaxError, RecursionError, OverflowError):
        return None
    if segments.ndim != 2 or segments.shape[1] != 3 or not len(segments):
        return None
    start, end, slope = segments.T
    joins_up = np.allclose(start[1:], end[:-1], rtol=_ROUNDING_SHARE, atol=_ROUNDING_MW) and (end >= start).all()
    # The outer ends may be anything, as the end segments are extended.
    is_ordinary = (np.abs(np.append(slope, start[1:])) <= LARGEST).all()
    return segments if joins_up and is_ordinary else None
