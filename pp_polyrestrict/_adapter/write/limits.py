"""Limit rows as tables and sentences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._model.arrays import Indices, Reals
from ..._model.limits import Limits
from ..check.naming import situation_name
from ..check.schema import CURVE_FLAG, limit_of

# These columns hold no number to stay within. Their limit is 0, and their value is how far Q lies from what they allow.
_DISTANCES = ("cos_phi_fixed", CURVE_FLAG)
_MOST_DESCRIBED = 3


def unit_of(column: str) -> str:
    """The unit of a limit's value."""
    return "Mvar" if column in _DISTANCES else limit_of(column).unit


def limit_name(limits: Limits, row: int) -> str:
    """The name of a row's limit, such as "bus 3 max_vm_pu on phase a"."""
    phase = f" on phase {limits.phase[row]}" if limits.phase[row] else ""
    return f"{limits.et[row]} {limits.element[row]} {limits.column[row]}{phase}"


def limit_table(
    limits: Limits, rows: Indices, excess: Reals, prices: Reals | None = None, y: Reals | None = None
) -> pd.DataFrame:
    """The table of `limit_columns`."""
    return pd.DataFrame(limit_columns(limits, rows, excess, prices, y))


def limit_columns(
    limits: Limits, rows: Indices, excess: Reals, prices: Reals | None = None, y: Reals | None = None
) -> dict[str, NDArray[Any]]:
    """One entry for each limit among these rows, the furthest first. The rows of a branch's two ends are one limit.

    The columns are et, element, column, limit and value, and then `price` if there are prices, or else `excess`.
    `phase` is there if the limits have phases, and `case` if they are of several cases.

    Args:
        limits: All rows.
        rows: Those to list.
        excess: How far each of all rows lies beyond its bound.
        prices: The multiplier of each of all rows.
        y: The quantities, which a limit on a ratio needs.
    """
    if y is not None:
        divisor = limits.divisor(y)
        excess = excess / divisor
        prices = None if prices is None else prices * divisor
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    labels = _labels(limits, rows)
    group = _groups(labels)
    first = np.unique(group, return_index=True)[1]
    columns = {name: values[first] for name, values in labels.items()}
    columns["limit"] = limits.limit[rows[first]]
    columns["value"] = limits.values(excess)[rows[first]]
    if prices is None:
        columns["excess"] = np.abs(columns["value"] - columns["limit"])
    else:
        price_per_unit = prices * limits.bound_per_unit()
        columns["price"] = np.bincount(group, price_per_unit[rows], len(first))
    return columns


def labelled(table: pd.DataFrame, labels: Mapping[str, Any]) -> pd.DataFrame:
    """A table of limits, with the columns `case` and `outage` after those that name a limit.

    Each label is an array with an entry for each row, or one label for all.
    """
    table = table.drop(columns="case", errors="ignore")
    for name, label in labels.items():
        cells = label if isinstance(label, np.ndarray) else np.fromiter([label] * len(table), object, len(table))
        table.insert(table.columns.get_loc("limit"), name, pd.Series(cells, table.index, cells.dtype))
    return table


def _labels(limits: Limits, rows: Indices) -> dict[str, NDArray[Any]]:
    """The columns that together name a limit."""
    labels = {
        "et": limits.et[rows].astype(object),
        "element": limits.element[rows].astype(np.int64),
        "column": limits.column[rows].astype(object),
    }
    if (limits.phase != "").any():
        labels["phase"] = limits.phase[rows].astype(object)
    if limits.case.any():
        labels["case"] = limits.case[rows].astype(np.int64)
    return labels


def _groups(labels: dict[str, NDArray[Any]]) -> Indices:
    """A number for each distinct name, in the order of first appearance."""
    numbers: dict[tuple[Any, ...], int] = {}
    names = zip(*(values.tolist() for values in labels.values()), strict=True)
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], int)


def violation_phrases(violations: pd.DataFrame) -> list[str]:
    """A phrase for each row of a table of broken limits."""
    return [_phrase(row) for row in violations.itertuples()]


def _phrase(row: Any) -> str:
    unit = unit_of(row.column)
    where = f"{row.et} {row.element}"
    if getattr(row, "phase", ""):
        where += f" on phase {row.phase}"
    if situation := situation_name(row._asdict()):
        where += f" {situation}"
    if row.column in _DISTANCES:
        return f"{where} is {row.excess:.3g} {unit} off what its {row.column} allows"
    direction = "below" if row.column.startswith("min") else "above"
    return (
        f"{where} is at {row.value:.6g} {unit}, {row.excess:.3g} {unit} {direction} its {row.column} of {row.limit:g}"
    )


def describe(violations: pd.DataFrame) -> str:
    """The worst few rows of a table of broken limits, as a sentence."""
    phrases = violation_phrases(violations.head(_MOST_DESCRIBED))
    if len(violations) > _MOST_DESCRIBED:
        phrases.append(f"and {len(violations) - _MOST_DESCRIBED} more limits are broken")
    return "; ".join(phrases) + "."
