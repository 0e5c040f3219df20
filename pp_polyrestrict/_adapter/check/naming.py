"""One sentence for each row of a table that has a fault."""

from collections.abc import Mapping
from typing import Any

import pandapower as pp
import pandas as pd

from ..._model.arrays import Mask


def name_rows(name: str, frame: pd.DataFrame, rows: Mask, text: str) -> list[str]:
    """Each is such as "line 3: " and the text."""
    if not rows.any():
        return []
    return [f"{name} {label}: {text}" for label in frame.index[rows]]


def name_rows_in_service(net: pp.pandapowerNet, name: str, rows: Mask, text: str) -> list[str]:
    if not rows.any():
        return []
    frame = net[name]
    return name_rows(name, frame, rows & frame["in_service"].values, text)


def situation_name(labels: Mapping[str, Any]) -> str:
    """A phrase such as "in case hL after the outage of line 3", which is empty where there is neither."""
    wording = {"case": "in case {}", "outage": "after the outage of {}"}
    given = {name: labels.get(name) for name in wording}
    return " ".join(wording[name].format(label) for name, label in given.items() if pd.isna(label) is not True)
