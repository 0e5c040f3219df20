"""The profile that a new plant follows, as a share of its size in each case."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._adapter import Finding, numbers, shown
from ..._errors import OptionError
from ..._model.arrays import Array, Reals

Shape: TypeAlias = pd.Series | pd.DataFrame | Mapping[Any, float] | ArrayLike | None

_PLAUSIBLE_PEAK = 1.5  # a plant may pass its nominal size a little. Far more is a profile in kW or in percent
_HIGH_PEAK = "shape rises to {figure}, so the plant has that many times its size in MW. Divide shape by its peak."


def read_shape(shape: Shape, labels: pd.Index | None) -> Reals:
    """The share in each case, for cases with these labels. With no cases, the net as it stands is the only one."""
    if shape is None:
        return np.ones(1 if labels is None else len(labels))
    if labels is None:
        raise OptionError("shape gives the plant's power in each case, and there are none. Pass cases too.")
    cells = _cells(shape, labels)
    shares, _ = numbers(cells)
    wrong = np.flatnonzero(~(np.isfinite(shares) & (shares >= 0)))
    if len(wrong):
        first = wrong[0]
        cure = "Use shape.clip(0)." if shares[first] < 0 else "Give a finite number in each case."
        raise OptionError(
            f"shape is {shown(cells[first])} in case {labels[first]}, but must be a share of the plant's size, "
            f"0 or more. {cure}"
        )
    if not shares.any():
        raise OptionError("shape is 0 in every case, so any size would fit. Give cases in which the plant runs.")
    return shares.copy()


def shape_findings(shares: Reals) -> Iterator[Finding]:
    if shares.max() > _PLAUSIBLE_PEAK:
        yield Finding(_HIGH_PEAK, figure=float(shares.max()))


def _cells(shape: Shape, labels: pd.Index) -> Array:
    """One cell for each case. What has labels is matched by them, and anything else by its order."""
    if isinstance(shape, Mapping):
        shape = pd.Series(shape, dtype=object)
    if isinstance(shape, pd.DataFrame):
        if shape.shape[1] != 1:
            raise OptionError(f"shape has {shape.shape[1]} columns. Pass the one that the plant follows.")
        shape = shape.iloc[:, 0]
    if isinstance(shape, pd.Series):
        return _by_label(shape, labels)

    cells = shape if isinstance(shape, np.ndarray) else np.asarray(shape, object)
    if cells.shape not in ((len(labels),), (len(labels), 1)):
        given = " by ".join(map(str, cells.shape)) + " values" if cells.ndim else f"only the value {shape!r}"
        raise OptionError(f"shape has {given}, for {len(labels)} cases. Give one number for each case.")
    return np.ma.filled(cells.astype(object), np.nan).ravel() if np.ma.is_masked(cells) else np.ravel(cells)


def _by_label(shape: pd.Series, labels: pd.Index) -> Array:
    if shape.index.equals(labels):
        return shape.to_numpy()
    by_order = " To take it in the cases' order, pass shape.to_numpy()." if len(shape) == len(labels) else ""
    if shape.index.has_duplicates:
        twice = shape.index[shape.index.duplicated()][0]
        raise OptionError(f"shape has two values for case {twice}. Give it the cases' index.{by_order}")
    is_comparable = shape.index.nlevels == labels.nlevels
    rows = shape.index.get_indexer(labels) if is_comparable else np.full(len(labels), -1)
    if (rows < 0).any():
        missing = labels[np.argmax(rows < 0)]
        raise OptionError(f"shape has no value for case {missing}. Give it the cases' index.{by_order}")
    return shape.to_numpy()[rows]
