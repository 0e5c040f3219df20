"""Limit rows as tables and sentences."""

import numpy as np
import pandas as pd

from ..._model.arrays import Array
from ..._model.limits import Limits

_UNITS = {"pu": "pu", "percent": "%", "mw": "MW", "mvar": "Mvar", "mva": "MVA"}


def limit_name(limits: Limits, row: int) -> str:
    phase = f" on phase {limits.phase[row]}" if limits.phase[row] else ""
    return f"{limits.et[row]} {limits.element[row]} {limits.column[row]}{phase}"


def limit_table(
    limits: Limits, rows: Array, excess: Array, prices: Array | None = None, y: Array | None = None
) -> pd.DataFrame:
    """These limit rows, the furthest first, with a branch's ends merged. An unbalance needs the quantities y."""
    if y is not None:
        excess, prices = excess / limits.divisor(y), None if prices is None else prices * limits.divisor(y)
    rows = rows[np.argsort(-excess[rows], kind="stable")]
    labels = {
        name: getattr(limits, name)
        for name in ("et", "element", "column", *["phase"] * bool((limits.phase != "").any()))
    }
    keys = list(zip(*(values[rows].tolist() for values in labels.values()), strict=True))
    number = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    group = np.array([number[key] for key in keys], int)
    first = rows[np.unique(group, return_index=True)[1]]
    table = {name: values[first].astype(np.int64 if name == "element" else object) for name, values in labels.items()}
    table |= {"limit": limits.limit[first], "value": limits.values(excess)[first]}
    if prices is None:
        return pd.DataFrame({**table, "excess": np.abs(table["value"] - table["limit"])})
    return pd.DataFrame({**table, "price": np.bincount(group, (prices * limits.bound_per_unit())[rows], len(first))})


def describe(violations: pd.DataFrame) -> str:
    """The worst few rows of a table of broken limits, as a sentence."""
    parts = []
    for row in violations.head(3).itertuples():
        unit, side = _UNITS[row.column.rpartition("_")[2]], "below" if row.column.startswith("min") else "above"
        where = f"{row.et} {row.element}" + (f" on phase {row.phase}" if getattr(row, "phase", "") else "")
        parts.append(
            f"{where} is at {row.value:.6g} {unit}, {row.excess:.3g} {unit} {side} its {row.column} of {row.limit:g}"
        )
    more = f"; and {len(violations) - 3} more limits are broken" if len(violations) > 3 else ""
    return "; ".join(parts) + more + "."
