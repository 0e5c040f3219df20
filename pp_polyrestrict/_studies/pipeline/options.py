"""Checks on the arguments of the public functions."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from ..._errors import OptionError


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}.")


def check_flags(**flags: object) -> None:
    """Any text would count as true, "False" and "no" too."""
    for name, value in flags.items():
        if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
            raise OptionError(f"{name} is {value!r}. Use True or False.")


def check_number(name: str, value: object, above: float = 0.0, below: float = math.inf) -> None:
    if not isinstance(value, Real) or isinstance(value, bool) or not above < float(value) < below:
        upper = "" if below == math.inf else f" and below {below:g}"
        raise OptionError(f"{name} is {value!r}. Use a number above {above:g}{upper}.")


def check_count(name: str, value: object, least: int = 0) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{name} is {value!r}. Use a whole number, {least} or more.")


def check_paper_option(name: str, value: object, method: str) -> None:
    if value is not None:
        check_number(name, value, below=1.0)
        if method != "paper":
            raise OptionError(f'{name} belongs to the published method. Pass method="paper", or leave it out.')
