"""What all results have in common."""

from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from .summary import counted, counted_cases


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The base of each result that is not a table. `Study.report` builds them.

    Attributes:
        options: The options of the call, defaults and power flow keywords included.
        version: The version of the package that made the result.
    """

    options: dict[str, Any] = field(default_factory=dict, repr=False)
    version: str = field(default="", repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that an earlier version pickled gets the default of each field that it lacks."""
        for member in fields(self):
            if member.default_factory is not MISSING and member.name not in state:
                vars(self)[member.name] = member.default_factory()
        vars(self).update(state)


class PhasedResult(Result):
    """A result over time. On three phases its field `phases` holds a table for each, and they are attributes too."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        phases = vars(self).get("phases", {})  # while it is unpickled, it has no fields yet
        if name not in phases:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return phases[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self).get("phases", {})]

    def _by_phase(self, quantity: str, unit: str) -> list[pd.DataFrame]:
        """Those tables of a quantity that the result has, such as p_mw, p_a_mw, p_b_mw and p_c_mw."""
        tables = (getattr(self, f"{quantity}{phase}_{unit}", None) for phase in ("", "_a", "_b", "_c"))
        return [table for table in tables if table is not None]


def kept_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as a result keeps them: they pickle, and later changes to the user's tables do not reach them.

    A year of profiles is far larger than any result, so of `cases` and `shape` only the length is kept. Of
    `q_model` it is the name.
    """
    kept = {name: _kept(value) for name, value in options.items() if name != "executor"}
    if isinstance(kept.get("cases"), Mapping):
        kept["cases"] = counted_cases(options["cases"])
    if isinstance(kept.get("outages"), Mapping):
        kept["outages"] = {et: {"index": _plain_labels(given["index"])} for et, given in options["outages"].items()}
    if kept.get("shape") is not None and not isinstance(kept["shape"], str):
        kept["shape"] = f"a profile of {counted(np.size(options['shape']), 'value')}"
    if kept.get("q_model") is not None and not isinstance(kept["q_model"], str):
        kept["q_model"] = type(options["q_model"]).__name__
    return kept


def _plain_labels(labels: Iterable[Any]) -> list[int]:
    return list(dict.fromkeys(int(float(label)) for label in labels))


def _kept(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy()
    if isinstance(value, np.generic):
        return value.item()
    return value


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as a table's `attrs` can hold them.

    pandas copies `attrs` at each operation, compares them in `concat`, and writes them as JSON in `to_parquet`.
    """
    return {name: _plain(value) for name, value in kept_options(options).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"a table of {len(value)} {'row' if len(value) == 1 else 'rows'}"
    if value is None or isinstance(value, str | int | float | dict):  # the only dict is that of `outages`
        return value
    return str(value)
