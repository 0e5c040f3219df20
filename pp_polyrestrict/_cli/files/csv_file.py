"""A study's table as CSV that is safe to open in a spreadsheet."""

import functools
import re
from numbers import Integral, Real
from typing import Any

import pandapower as pp
import pandas as pd

from ..._adapter.check.values import number

# Where a spreadsheet could see a formula begin. One that splits at semicolons or tabs starts a new cell after each.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def csv_text(table: pd.DataFrame, net: pp.pandapowerNet) -> str:
    """A table by bus or by (et, element), with each element's name from the net."""
    rows = table.reset_index()
    rows.insert(table.index.nlevels, "name", pd.Series(_names(rows, net), dtype=object))
    return "\n".join([",".join(rows.columns), *(",".join(map(_cell, row)) for row in rows.itertuples(index=False))])


def _names(rows: pd.DataFrame, net: pp.pandapowerNet) -> list[str | None]:
    @functools.cache
    def names_in(et: str) -> dict[float | None, str]:
        names = net[et].get("name", pd.Series(dtype=object)).dropna()
        return {number(label): str(name) for label, name in names.items()}

    keys = zip(rows["et"], rows["element"], strict=True) if "et" in rows else (("bus", bus) for bus in rows["bus"])
    return [names_in(et).get(label) for et, label in keys]


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, Real):  # with every digit, as rounding could move a figure beyond what was proved
        return str(value) if isinstance(value, Integral) else repr(float(value) + 0.0)
    return '"' + _FORMULA.sub(r"\1'", str(value)).replace('"', '""') + '"'
