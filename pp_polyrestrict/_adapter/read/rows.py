"""Blocks of limit rows, each with the labels that name it."""

from typing import Any

import numpy as np

from ..._model.arrays import Array, Sparse, scaled, stacked
from ..._model.limits import LimitKind, Limits
from ..._model.quantities import Quantities

Block = dict[str, Any]


def joined(blocks: list[Block], at: Quantities) -> Limits:
    fields = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0] if name != "C"}
    return Limits(stacked([block["C"] for block in blocks], at.size), **fields)


def block_of(C: Sparse, value: Any, gain: Any, limit: Array, **labels: Any) -> Block:
    """The rows C y <= value, divided by `gain`. A negative gain makes them lower limits."""
    fields = {"bound": value / gain, "gain": gain, "limit": limit, "offset": 0.0, "squared": True, "half_width": np.inf}
    fields |= {"phase": "", "case": 0, "inner_margin": 0.0}
    rows = {name: np.full(len(limit), entry) for name, entry in {**fields, **labels}.items()}
    rows.setdefault("kind", np.array([_kind_of(column) for column in rows["column"].tolist()], int))
    return {"C": scaled(C, 1 / rows["gain"]), **rows}


def _kind_of(column: str) -> LimitKind:
    kinds = {
        "min_vm_pu": LimitKind.MIN_VOLTAGE,
        "max_vm_pu": LimitKind.MAX_VOLTAGE,
        "max_loading_percent": LimitKind.LOADING,
        "max_unbalance_percent": LimitKind.UNBALANCE,
        "sn_mva": LimitKind.RATING,
    }
    return kinds.get(column) or (LimitKind.ACTIVE_EXCHANGE if column.endswith("_mw") else LimitKind.REACTIVE_EXCHANGE)
