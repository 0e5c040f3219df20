"""The length of a time step, held against the profiles' index."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import OptionError
from ...._model.arrays import Mask, Reals
from ...notes import Finding

TIME_FORMATS = ("ISO8601", "%d.%m.%Y %H:%M")  # as a CSV file gives times, and as SimBench does
_ROUNDED = 1e-3  # lets 0.0833 stand for five minutes
_CLOCK_CHANGE_H = 1.0  # steps that are no longer can go through a change of the clocks evenly, and so they must

_CLOCKS_CHANGE = (
    "The clocks change during the time step {names}, so it is longer or shorter than the others. It counts as "
    "{figure} h like them, in the storage's energy and in the cost. Use hourly steps, or an index in UTC, to be exact."
)


class _Gaps(NamedTuple):
    """The hours from each time step to the next."""

    elapsed: Reals
    on_the_clock: Reals
    zoned: bool

    @property
    def follow_the_clock(self) -> bool:
        """Whether they are even on the clock, as days are, and only a change of the clocks makes them uneven."""
        is_long = self.on_the_clock[0] > _CLOCK_CHANGE_H
        return bool(is_long and _differ(self.elapsed).any() and not _differ(self.on_the_clock).any())


def step_length_h(steps: pd.Index, step_h: float | None) -> float:
    """The length is `step_h`, or else what a time index says."""
    gaps = _gaps(steps)
    if gaps is None:
        if step_h is None:
            raise OptionError("The profiles' index does not tell how long a time step is. Pass step_h, in hours.")
        return float(step_h)
    hours = gaps.on_the_clock if gaps.follow_the_clock else gaps.elapsed
    if _differ(hours).any():
        raise _uneven(steps, hours, gaps.zoned)
    if step_h is not None and abs(step_h - hours[0]) > _ROUNDED * hours[0]:
        raise OptionError(
            f"step_h is {step_h:g}, but the profiles' time steps are {hours[0]:g} h apart. "
            "Correct step_h, or leave it out."
        )
    return float(hours[0] if step_h is None else step_h)


def has_times(steps: pd.Index) -> bool:
    """Whether the index says how long a time step is."""
    return _gaps(steps) is not None


def step_findings(steps: pd.Index) -> Iterator[Finding]:
    """What a study that needs the length of a time step has assumed of it."""
    gaps = _gaps(steps)
    if gaps is not None and gaps.follow_the_clock:
        changing = steps[:-1][gaps.elapsed != gaps.on_the_clock]
        yield Finding(_CLOCKS_CHANGE, tuple(map(str, changing)), float(gaps.on_the_clock[0]))


def _differ(hours: Reals) -> Mask:
    """The gaps that are not like the first. If that is not positive, all are."""
    return ~(np.abs(hours - hours[0]) < _ROUNDED * hours[0])


def _uneven(steps: pd.Index, hours: Reals, zoned: bool) -> OptionError:
    k = int(_differ(hours).argmax())
    first = f", but the first two are {hours[0]:g} h apart" if k else ""
    zone = "" if zoned else ' If the clocks change there, give the index its time zone: tz_localize(zone, "infer").'
    return OptionError(
        f"The time steps must rise evenly: {steps[k + 1]} comes {hours[k]:g} h after {steps[k]}{first}. "
        f"Sort or resample the profiles.{zone}"
    )


def _gaps(steps: pd.Index) -> _Gaps | None:
    """There are none if the index holds no times, or only one."""
    times = times_of(steps) if len(steps) > 1 else None
    if times is None:
        return None
    if isinstance(times, pd.TimedeltaIndex):
        return _Gaps(_hours(times), _hours(times), zoned=True)
    if isinstance(times, pd.DatetimeIndex):
        return _Gaps(_hours(times), _hours(times.tz_localize(None)), zoned=times.tz is not None)
    # Each time has its own offset from UTC, as a CSV file gives those of a time zone.
    on_the_clock = pd.DatetimeIndex([time.tz_localize(None) for time in times])
    return _Gaps(_hours(pd.to_datetime(times, utc=True)), _hours(on_the_clock), zoned=True)


def _hours(times: pd.Index) -> Reals:
    return np.asarray((times[1:] - times[:-1]) / pd.Timedelta(hours=1))


def times_of(steps: pd.Index) -> pd.Index | None:
    if isinstance(steps, pd.PeriodIndex):
        return steps.to_timestamp()
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex):
        return steps
    if steps.inferred_type in ("datetime", "date"):
        return _parse(steps, None)
    if steps.inferred_type == "string" and not steps.str.isdigit().any():
        for written in TIME_FORMATS:
            if (times := _parse(steps, written)) is not None:
                return times
    return None


def _parse(steps: pd.Index, written: str | None) -> pd.Index | None:
    """Times with an offset from UTC become single Timestamps, as a time index cannot hold several offsets."""
    try:
        in_utc = pd.to_datetime(steps, format=written, utc=True)
    except ValueError:
        return None
    if written not in (None, "ISO8601"):
        return in_utc.tz_localize(None)
    times = [pd.Timestamp(label) for label in steps]
    has_offset = np.array([time.tzinfo is not None for time in times])
    if not has_offset.any():
        return in_utc.tz_localize(None)
    if not has_offset.all():
        raise OptionError(
            f"The time step {steps[has_offset.argmax()]} has an offset from UTC, but {steps[has_offset.argmin()]} "
            "has none. Give all of them one, or none."
        )
    return pd.Index(times, dtype=object)
