"""Which time steps lie between two labels, whatever kind of index the profiles have."""

import datetime
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...._model.arrays import Mask, Reals
from ...check.values import is_empty, number, shown
from .step_length import TIME_FORMATS, times_of

_BEYOND_ANY_TIME = np.iinfo(np.int64).max  # nanoseconds
_ROUNDING = 1e-6  # of a time step. A number this near to a step's label was meant to be that label


class UnusableLabel(Exception):
    """The text says what the label is, and what to give in its place."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The profiles' labels in an order: by their time, by their value, or else by their place."""

    steps: pd.Index

    @cached_property
    def _times(self) -> pd.Index | None:
        times = times_of(self.steps)
        if times is None or isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
            return times
        return pd.to_datetime(times, utc=True)  # each has its own offset

    @cached_property
    def _numbers(self) -> np.ndarray | None:
        values = np.array([number(label) for label in self.steps], float)
        return values if np.isfinite(values).all() else None

    @cached_property
    def _moments(self) -> np.ndarray:
        if self._times is not None:
            return self._times.as_unit("ns").asi8
        return np.arange(len(self.steps)) if self._numbers is None else self._numbers

    def between(self, start: float, end: float) -> Mask:
        """The steps with start <= label < end, for two moments."""
        return (self._moments >= start) & (self._moments < end)

    def moment(self, label: Any) -> float:
        """Where a label stands in the order. It need not be that of a step, and inf lies after them all."""
        if is_empty(label):
            raise UnusableLabel(f"is empty. Give a label such as {self._example}, or inf for the end of the profiles.")
        value = number(label)
        if value is not None and np.isinf(value):
            return int(np.sign(value)) * _BEYOND_ANY_TIME
        found: float | None
        if self._times is not None:
            found = None if value is not None else self._nanoseconds(label)
        elif self._numbers is not None:
            found = None if value is None else _rounded_to_a_label(value, self._numbers)
        else:
            found = next((place for place, own in enumerate(self.steps) if _are_same(own, label)), None)
        if found is None:
            raise UnusableLabel(f"is {shown(label)}. Give a label like those of the profiles, such as {self._example}.")
        return found

    @property
    def _example(self) -> str:
        return shown(self.steps[0])

    def _nanoseconds(self, label: Any) -> int | None:
        times = self._times
        assert times is not None
        if isinstance(times, pd.TimedeltaIndex):
            duration = pd.to_timedelta(label, errors="coerce") if _is_duration(label) else pd.NaT
            return None if duration is pd.NaT else duration.as_unit("ns").value
        time = _as_time(label)
        if time is None:
            return None
        if time.tz is not None and times.tz is None:
            raise UnusableLabel("has a time zone, and the profiles have none. Give both one, or neither.")
        if time.tz is None and times.tz is not None:
            time = self._on_the_profiles_clock(time)
        return time.as_unit("ns").value

    def _on_the_profiles_clock(self, time: pd.Timestamp) -> pd.Timestamp:
        if isinstance(self.steps, pd.DatetimeIndex):
            zoned = time.tz_localize(self.steps.tz, ambiguous="NaT", nonexistent="NaT")
        else:
            offsets = {pd.Timestamp(label).utcoffset() for label in self.steps}
            zoned = time.tz_localize(datetime.timezone(offsets.pop())) if len(offsets) == 1 else pd.NaT
        if zoned is pd.NaT:
            raise UnusableLabel(f"is {time}, which a change of the clocks leaves in doubt. Give its offset from UTC.")
        return zoned


def _rounded_to_a_label(value: float, labels: Reals) -> float:
    """Hours that were added up from 1/12 give 6.999999999999999 for the step that begins at 7."""
    gaps = np.diff(np.unique(labels))
    nearest = float(labels[np.abs(labels - value).argmin()])
    return nearest if len(gaps) and abs(nearest - value) <= _ROUNDING * gaps.min() else value


def _are_same(own: Any, label: Any) -> bool:
    return str(own).strip() == str(label).strip()


def _is_duration(label: Any) -> bool:
    return isinstance(label, str | datetime.timedelta | np.timedelta64)


def _as_time(label: Any) -> pd.Timestamp | None:
    """Text is read as the profiles' own is, so that a day is never taken for a month."""
    if isinstance(label, pd.Period):
        return label.to_timestamp()
    attempts: list[tuple[Any, str | None]]
    if isinstance(label, str):
        attempts = [(label.strip(), written) for written in TIME_FORMATS]
    else:
        attempts = [(label, None)] if isinstance(label, datetime.date | np.datetime64) else []
    for value, written in attempts:
        time = pd.to_datetime(value, format=written, errors="coerce")
        if time is not pd.NaT and pd.Timestamp.min <= time.tz_localize(None) <= pd.Timestamp.max:
            return time
    return None
