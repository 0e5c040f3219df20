"""Every option of every study, with its check. An option means the same wherever it is taken."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..._adapter import power_flow_options
from ..._errors import OptionError

Check = Callable[[str, Any], None]

RULES = ("proportional", "equal", "max_total")

# Each of these lies far above any use, and is there to catch a slip before it takes hours or all the memory.
MOST_DIRECTIONS = 3_600  # a tenth of a degree apart, with an OPF for each
MOST_SAMPLES = 1_000_000  # each is a DataFrame of some kilobytes
MOST_RESOLUTION = 10_000  # points along the edge of a plot, with a program for each
LONGEST_STEP_H = 10_000  # more than a year
SHORTEST_STEP_H = 1e-6  # less than one period of the grid's frequency
MOST_ALLOWANCE = 0.1  # pu. More is likelier a percentage, such as 0.2 for 0.002
MOST_VOLTAGE_CHANGE_PU = 0.5  # likewise
MOST_POWER_MW = 1e6  # more than any grid carries
MOST_PRICE = 1e12  # for each MW. Beside more, the other prices would be lost in rounding


class ForeignOptionError(OptionError, TypeError):
    """A study was given an option of another study. To Python that is an unexpected keyword, and so a TypeError."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")


def check_flag(name: str, value: object) -> None:
    """Python would count any text as true, "False" and "no" too."""
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise OptionError(f"{name} is {value!r}. Use True or False.")


def check_number(name: str, value: object, above: float = 0.0, below: float = math.inf) -> None:
    if not above < _as_float(value) < below:
        upper = "" if below == math.inf else f" and below {below:g}"
        raise OptionError(f"{name} is {value!r}. Use a number above {above:g}{upper}.")


def check_count(name: str, value: object, least: int = 0, most: float = math.inf) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    if int(value) > most:
        raise OptionError(f"{name} is {int(value):,}, which would take too long. Use {most:,} or fewer.")


def check_paper_option(name: str, value: object, method: str) -> None:
    if value is None:
        return
    check_number(name, value, below=1.0)
    if method != "paper":
        raise OptionError(f'{name} belongs to the published method. Pass method="paper", or leave it out.')


def _as_float(value: object) -> float:
    """The value as a float, or NaN if it is no number that a float can hold."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def _check_time_limit(name: str, value: object) -> None:
    if not _as_float(value) >= 0:
        raise OptionError(f"{name} is {value!r}. Use a number of seconds, 0 or more, or None for no limit.")


def _check_from_zero(name: str, value: object, below: float = math.inf) -> None:
    if _as_float(value) != 0:
        check_number(name, value, below=below)


def _check_power_factor(name: str, value: object) -> None:
    if not 0 < abs(_as_float(value)) <= 1:
        raise OptionError(f"{name} is {value!r}. Use a number from -1 to 1, other than 0.")


def _check_bus(name: str, value: object) -> None:
    """Whether the net has it is seen once that is read."""
    if not _as_float(value).is_integer():
        raise OptionError(f"{name} is {value!r}. Give one index of net.bus, such as 3.")


def _check_seed(name: str, value: object) -> None:
    """numpy's own seeds and generators are taken too."""
    try:
        np.random.default_rng(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise OptionError(f"{name} is {value!r}. Use a whole number, 0 or more.") from None


def _check_executor(name: str, value: object) -> None:
    is_dask_client = hasattr(value, "get_executor")  # it can submit too, but `wait` does not know its futures
    if isinstance(value, type) or not hasattr(value, "submit") or is_dask_client:
        raise OptionError(
            f"{name} is {value!r}. Pass a concurrent.futures.Executor, such as ProcessPoolExecutor(4) or a Dask "
            "client's get_executor(), or leave it out."
        )


def _check_uncertainty(name: str, value: object) -> None:
    """A table is held against the net once that is read."""
    if not isinstance(value, pd.DataFrame | pd.Series) and not 0 <= _as_float(value) <= 1:
        raise OptionError(
            f"{name} must be a share from 0 to 1, such as 0.1, or a table with one row for each (et, element)."
        )


def _check_cases(name: str, value: object) -> None:
    """The frames are held against the net once that is read."""
    if not isinstance(value, Mapping):
        raise OptionError(
            f"{name} is a {type(value).__name__}. Pass a dict of DataFrames with a row for each case, such as "
            '{("load", "p_mw"): frame}.'
        )


def _check_outages(name: str, value: object) -> None:
    """The elements are held against the net once that is read."""
    if not isinstance(value, Mapping) and not (isinstance(value, str) and value == "all"):
        shown = repr(value) if isinstance(value, str) else f"a {type(value).__name__}"
        raise OptionError(f'{name} is {shown}. Use "all", or a dict such as {{"line": {{"index": [3, 4]}}}}.')


def _check_needs(name: str, value: object) -> None:
    """The rows are held against the net once that is read."""
    if not isinstance(value, pd.DataFrame):
        raise OptionError(f"{name} is a {type(value).__name__}. Pass a DataFrame with element, start, end and e_mwh.")


def _check_final_soc(name: str, value: object) -> None:
    """A Series is held against the net once that is read."""
    is_word = isinstance(value, str) and value in ("initial", "free")
    if not (is_word or isinstance(value, pd.Series) or 0 <= _as_float(value) <= 100):
        raise OptionError(
            f"{name} is {value!r}. Use 'initial', 'free', a percentage from 0 to 100, or a Series of them by storage."
        )


def _check_peak_price(name: str, value: object) -> None:
    if not 0 <= _as_float(value) <= MOST_PRICE:
        raise OptionError(f"{name} is {value!r}. Use a price from 0 to {MOST_PRICE:g}.")


def _left_to_the_study(name: str, value: object) -> None:
    """Only the net, or the adapter, can tell whether the value is right."""


def _one_of(*choices: str) -> Check:
    return partial(check_choice, choices=choices)


@dataclass(frozen=True)
class Option:
    check: Check
    may_be_none: bool = False


OPTIONS = {
    # What is modelled
    "cases": Option(_check_cases, may_be_none=True),
    "enforce_sn_mva": Option(check_flag),
    "outages": Option(_check_outages, may_be_none=True),
    "three_phase": Option(check_flag),
    "uncertainty": Option(_check_uncertainty, may_be_none=True),
    # How it runs
    "block_size": Option(partial(check_count, least=1)),
    "cross_check_every": Option(check_count),
    "executor": Option(_check_executor, may_be_none=True),
    "max_iterations": Option(check_count),
    "progress": Option(check_flag),
    "time_limit_s": Option(_check_time_limit, may_be_none=True),
    "tolerance": Option(partial(check_number, below=1.0)),
    # Optimal power flow
    "bound": Option(check_flag),
    "fairness": Option(_one_of("proportional"), may_be_none=True),
    "max_switch_operations": Option(check_count, may_be_none=True),
    # The published method
    "delta": Option(_check_from_zero, may_be_none=True),  # pp.runopp has a `delta` too, which may be 0
    "epsilon": Option(partial(check_number, below=1.0), may_be_none=True),
    "method": Option(_one_of("moving_box", "paper")),
    # Many time steps
    "energy_needs": Option(_check_needs, may_be_none=True),
    "final_soc": Option(_check_final_soc),
    "peak_eur_per_mw": Option(_check_peak_price, may_be_none=True),
    "step_h": Option(partial(check_number, above=SHORTEST_STEP_H, below=LONGEST_STEP_H), may_be_none=True),
    "study": Option(_one_of("opf", "envelopes")),
    # Envelopes and hosting capacity
    "allowance": Option(partial(_check_from_zero, below=MOST_ALLOWANCE)),
    "bus": Option(_check_bus),
    "existing_violations": Option(_one_of("raise", "no_worse")),
    "kind": Option(_one_of("generation", "load")),
    "max_voltage_change_pu": Option(partial(check_number, below=MOST_VOLTAGE_CHANGE_PU), may_be_none=True),
    "p_mw": Option(partial(check_number, below=MOST_POWER_MW)),
    "phase": Option(_one_of("abc", "a", "b", "c")),
    "power_factor": Option(_check_power_factor),
    "q_model": Option(_left_to_the_study, may_be_none=True),
    "resupply": Option(check_flag),
    "rule": Option(_one_of(*RULES)),
    "shape": Option(_left_to_the_study, may_be_none=True),
    # Regions
    "around": Option(_left_to_the_study, may_be_none=True),
    "count": Option(partial(check_count, most=MOST_SAMPLES)),
    "directions": Option(partial(check_count, least=3, most=MOST_DIRECTIONS)),
    "ext_grid": Option(_left_to_the_study, may_be_none=True),
    "margin": Option(partial(_check_from_zero, below=0.1)),
    "resolution": Option(partial(check_count, least=2, most=MOST_RESOLUTION)),
    "seed": Option(_check_seed, may_be_none=True),
}

# pp.runopp has a keyword of this name, so a study that lacks the option still takes it.
_SHARED_WITH_PANDAPOWER = ("delta",)


def check_options(**options: Any) -> None:
    """Raise an OptionError for the first value that its option cannot take."""
    for name, value in options.items():
        option = OPTIONS[name]
        if value is not None or not option.may_be_none:
            option.check(name, value)


def power_flow_keywords(study: str, keywords: Mapping[str, Any], own: Iterable[str]) -> dict[str, Any]:
    """Those of a study's further keywords that change the model. `own` names its options, for a hint at a slip."""
    for name in keywords:
        if name in OPTIONS and name not in _SHARED_WITH_PANDAPOWER:
            raise ForeignOptionError(f"{name} has no effect in {study}, as it belongs to another study. Leave it out.")
    return power_flow_options(keywords, own, caller=study)
