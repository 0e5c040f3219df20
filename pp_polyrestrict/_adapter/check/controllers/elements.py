"""The elements that a controller names, and its settings for each."""

from typing import Any

import numpy as np
import pandapower as pp

from ...._errors import name_some
from ...._model.arrays import Indices, Reals


class NotModelled(Exception):
    """The text follows the controller's name, and ends with the cure."""


def element_rows(net: pp.pandapowerNet, et: str, labels: Any) -> Indices:
    """The row of each label in a tidy table. `labels` may be a single one."""
    labels = np.atleast_1d(labels)
    rows = net[et].index.get_indexer(labels)
    if (rows < 0).any():
        raise NotModelled(f"the net has no {name_some(et, labels[rows < 0])}. Make the controller anew, or drop it.")
    return rows


def by_element(owner: Any, setting: str, count: int) -> Reals:
    """An attribute that holds one number, or one for each of so many elements."""
    try:
        values = np.broadcast_to(np.asarray(getattr(owner, setting), float), count)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise NotModelled(f"its {setting} is not a number, nor one for each of its elements. Correct it.")
    return values
