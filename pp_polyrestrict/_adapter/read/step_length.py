"""The length of a time step, held against the profiles' index."""

import contextlib

import numpy as np
import pandas as pd

from ..._errors import OptionError

_FORMATS = ("ISO8601", "%d.%m.%Y %H:%M")  # as a CSV file gives times, and as SimBench does
_ROUNDED = 1e-3  # lets 0.0833 stand for five minutes


def step_length_h(steps: pd.Index, step_h: float | None) -> float:
    """`step_h`, or else what a time index says."""
    times = _times(steps)
    if times is None or len(times) < 2:
        if step_h is None:
            raise OptionError("The profiles' index does not tell how long a time step is. Pass step_h, in hours.")
        return float(step_h)
    hours = np.asarray((times[1:] - times[:-1]) / pd.Timedelta(hours=1))
    uneven = ~(np.abs(hours - hours[0]) < _ROUNDED * hours[0])
    if uneven.any():
        k = int(uneven.argmax())
        first = f", but the first two are {hours[0]:g} h apart" if k else ""
        raise OptionError(
            f"The time steps must rise evenly: {steps[k + 1]} comes {hours[k]:g} h after {steps[k]}{first}. "
            "Sort or resample the profiles. If the clocks change there, give the index its time zone."
        )
    if step_h is not None and abs(step_h - hours[0]) > _ROUNDED * hours[0]:
        raise OptionError(
            f"step_h is {step_h:g}, but the profiles' time steps are {hours[0]:g} h apart. "
            "Correct step_h, or leave it out."
        )
    return float(hours[0] if step_h is None else step_h)


def _times(steps: pd.Index) -> pd.Index | None:
    if isinstance(steps, pd.PeriodIndex):
        return steps.to_timestamp()
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex):
        return steps
    if steps.inferred_type in ("datetime", "date"):
        return pd.to_datetime(steps, utc=True)
    if steps.inferred_type == "string" and not steps.str.isdigit().any():
        for written in _FORMATS:
            with contextlib.suppress(ValueError):
                return pd.to_datetime(steps, format=written, utc=True)
    return None
