"""A study's table as CSV that is safe to open in a spreadsheet."""

import functools
import re
from numbers import Integral, Real
from typing import Any

import pandapower as pp
import pandas as pd

from ..._adapter import number

# Where a spreadsheet could see a formula begin. One that splits at semicolons or tabs starts a new cell after each.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def csv_text(table: pd.DataFrame, net: pp.pandapowerNet | None = None) -> str:
    """The text of a table. With a net, it is by bus or by (et, element), and gets each element's name."""
    rows = table.reset_index() if net is None else with_names(table, net)
    lines = [",".join(rows.columns)]
    lines += [",".join(map(_cell_text, row)) for row in rows.itertuples(index=False)]
    return "\n".join(lines)


def with_names(table: pd.DataFrame, net: pp.pandapowerNet) -> pd.DataFrame:
    """The table with its index as columns, and then each element's `name`."""
    rows = table.reset_index()
    rows.insert(table.index.nlevels, "name", pd.Series(_element_names(rows, net), dtype=object))
    return rows


def _element_names(rows: pd.DataFrame, net: pp.pandapowerNet) -> list[str | None]:
    @functools.cache
    def names_in(et: str) -> dict[float | None, str]:
        names = net[et].get("name", pd.Series(dtype=object)).dropna()
        return {number(label): str(name) for label, name in names.items()}

    if "et" not in rows:
        return [names_in("bus").get(bus) for bus in rows["bus"]]
    return [names_in(et).get(element) for et, element in zip(rows["et"], rows["element"], strict=True)]


def _cell_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):  # with every digit, as rounding could move a figure beyond what was proved
        return repr(float(value) + 0.0)  # the sum turns -0.0 into 0.0
    without_formulas = _FORMULA.sub(r"\1'", str(value))
    return '"' + without_formulas.replace('"', '""') + '"'
