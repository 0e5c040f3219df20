"""Every case with every outage and with none, numbered, and read only on request."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._errors import InvalidNetError, OptionError, UnsupportedNetError
from .._model.arrays import Array, Indices, Mask, Reals
from .._model.limits import Limits
from .._model.series import Series
from .._model.stack import Stack, stack
from .check.naming import situation_name
from .check.schema import VOLTAGE_LIMITS
from .read.columns import Key
from .read.profiles import Profiles
from .read.reading import Reading, Source
from .read.situations.arrays import alike_in_voltages, series_of, single_series
from .read.situations.emergency import EmergencyLimits
from .read.situations.grouping import alike_steps
from .read.situations.outages import Outage
from .read.situations.severing import Severed, emergency_source, leaves_a_branch, sever
from .read.switches import Switches, read_switches
from .read.uncertainty import with_uncertainty
from .write.limits import labelled, limit_table

_Kept = TypeVar("_Kept")

# The caches hold this many buses in all, which is some hundred megabytes with the equations of each outage.
_MOST_CACHED_BUSES = 100_000
_LEAST_CACHED = 8


@dataclass(frozen=True, eq=False)
class Situations:
    """Situation number `outage * case_count + case` is that case after that outage.

    Outage 0 is none. Case 0 is the net as it stands, if that counts. u has the same layout in all of them, and only
    the net as it stands with no outage has a cost.
    """

    base: Reading  # the net as its tables have it
    profiles: Profiles | None = None
    outages: tuple[Outage, ...] = ()
    emergency: EmergencyLimits = field(default_factory=lambda: EmergencyLimits({}))
    uncertainty: float | pd.DataFrame | None = None
    holds_q: bool = False
    as_it_stands: bool = True
    left_out: tuple[Outage, ...] = ()  # named, but not studied: on three phases, those that leave no network

    def __reduce__(self) -> tuple[Any, ...]:
        """The caches stay behind."""
        return type(self), tuple(getattr(self, member.name) for member in fields(self))

    # Numbers

    def __len__(self) -> int:
        return self.case_count * self.outage_count

    @property
    def steps(self) -> pd.Index | None:
        """The labels of the profiles' rows."""
        return None if self.profiles is None else self.profiles.steps

    @property
    def case_count(self) -> int:
        return self.as_it_stands + (0 if self.profiles is None else len(self.profiles.steps))

    @property
    def outage_count(self) -> int:
        """The number of outages, and one for none."""
        return 1 + len(self.outages)

    def case_of(self, numbers: Any) -> Any:
        return numbers % self.case_count

    def outage_of(self, numbers: Any) -> Any:
        return numbers // self.case_count

    def step_of(self, numbers: Any) -> Any:
        """The row of the profiles, or -1 for the net as it stands."""
        return self.case_of(numbers) - self.as_it_stands

    # Names

    @property
    def has_outages(self) -> bool:
        return bool(self.outages or self.left_out)

    def labels(self, number: int) -> dict[str, Any]:
        """The `case` and the `outage`, where the call has that option. None is the net as it stands, or no outage."""
        labels = {}
        if self.profiles is not None:
            step = self.step_of(number)
            labels["case"] = None if step < 0 else self._case_labels[step : step + 1].tolist()[0]
        if self.has_outages:
            labels["outage"] = self._outage_labels[self.outage_of(number)]
        return labels

    def label_columns(self, numbers: Sequence[int] | Indices) -> dict[str, Array]:
        """The `labels` of many, as the columns of a table. A negative number stands for no situation."""
        known = np.asarray(numbers, int) >= 0
        numbers = np.where(known, numbers, 0).astype(int)
        columns = {}
        if self.profiles is not None:
            steps = np.where(known, self.step_of(numbers), -1)
            cases = self._case_labels[steps]
            has_gaps = (steps < 0).any()
            columns["case"] = (
                np.where(steps < 0, np.array(None), cases.astype(object)) if has_gaps else cases.to_numpy()
            )
        if self.has_outages:
            columns["outage"] = self._outage_labels[self.outage_of(numbers)]
        return columns

    def name(self, number: int) -> str:
        """A phrase such as "in case hL after the outage of line 3", which is empty for the net as it stands."""
        return situation_name(self.labels(number))

    def limit_table(
        self,
        numbers: Sequence[int] | Indices,
        limits: Limits,
        rows: Indices,
        excess: Reals,
        prices: Reals | None = None,
        y: Reals | None = None,
    ) -> pd.DataFrame:
        """The `limit_table` of the stack of these situations, with their labels."""
        table = limit_table(limits, rows, excess, prices, y)
        places = table["case"].to_numpy() if "case" in table else np.zeros(len(table), int)
        return labelled(table, self.label_columns(np.asarray(numbers, int)[places]))

    @cached_property
    def _case_labels(self) -> pd.Index:
        return pd.Index([]) if self.profiles is None else self.profiles.steps.to_flat_index()

    @cached_property
    def _outage_labels(self) -> Array:
        return np.array([None, *(outage.name for outage in self.outages)], object)

    # Problems

    def reading(self, number: int) -> Reading:
        number = int(number)
        reading = self._readings.get(number)
        if reading is None:
            reading = self._keep(self._readings, number, self._read(number))
        return reading

    def stack(self, numbers: Sequence[int] | Indices, shared: bool | Mask = True) -> Stack:
        return stack([self.reading(number).problem for number in numbers], shared=shared)

    def nodes(self, number: int) -> Indices:
        """The node of each row of net.bus, or -1 if no slack reaches it."""
        outage = int(self.outage_of(number))
        return (self._severed(outage).source if outage else self.base.source).grid.bus_node

    def setpoints_in(self, number: int, u: Reals) -> Reals:
        """The set-points u of any situation as this one has them: with its fixed voltages, and none where cut off."""
        reading = self.reading(number)
        units = reading.problem.units
        layout = units.layout
        is_chosen = np.zeros(layout.voltages, bool)
        is_chosen[layout.voltage_of_port] = reading.voltage.controllable
        acts = layout.join(units.sign != 0, units.sign != 0, is_chosen)
        return np.where(acts, u, np.clip(u, units.lower, units.upper))

    def groups(self, outage: int | None = None, cases: slice | None = None) -> Iterator["Group"]:
        """All situations, or those of one outage and of a stretch of the cases, in groups that each make a `Series`."""
        is_wanted = np.zeros(self.case_count, bool)
        is_wanted[slice(None) if cases is None else cases] = True
        for each in range(self.outage_count) if outage is None else [outage]:
            first = each * self.case_count
            if self.as_it_stands and is_wanted[0]:
                yield Group(self, np.array([first]))
            for steps in self._alike_steps:
                alike = self.as_it_stands + steps
                wanted = first + alike[is_wanted[alike]]
                for numbers in self._split_by_held_voltages(wanted) if len(wanted) else ():
                    yield Group(self, numbers)

    def on(self, base: Reading) -> "Situations":
        """The same situations, for the net at other positions."""
        if untested := [outage.name for outage in self.left_out if leaves_a_branch(base.source.grid, outage)]:
            raise UnsupportedNetError(
                f"{name}: its outage is left out, but matters in this state." for name in untested
            )
        return replace(self, base=replace(base, source=replace(base.source, columns=base.columns)))

    def after(self, outages: Iterable[Outage]) -> "Situations":
        """The same cases with these outages. What has been read for all outages alike is shared."""
        outages = tuple(outages)
        other = replace(self, outages=outages, left_out=() if outages else (*self.outages, *self.left_out))
        vars(other).update({name: getattr(self, name) for name in ("switches", "emergency_source", "_alike_steps")})
        return other

    @cached_property
    def switches(self) -> Switches:
        switches = read_switches(self.base.source, always=True)
        assert switches is not None
        return switches

    @cached_property
    def _alike_steps(self) -> list[Indices]:
        return [] if self.profiles is None else alike_steps(self.base.source, self.profiles, self.holds_q)

    def _split_by_held_voltages(self, numbers: Indices) -> list[Indices]:
        profiles = self.profiles
        if profiles is None or len(numbers) == 1 or not any(column == "vm_pu" for _, column in profiles.values):
            return [numbers]
        groups = alike_in_voltages(self.reading(numbers[0]), profiles, self.step_of(numbers))
        return [numbers[alike] for alike in groups]

    def _read(self, number: int) -> Reading:
        outage = self.outage_of(number)
        step = self.step_of(number)
        labels = self.labels(number)
        if outage == 0 and step < 0:
            reading = with_uncertainty(self.base, self.uncertainty)
            return replace(reading, labels=labels) if labels else reading
        severed = self._severed(outage) if outage else None
        with _naming(labels):
            if severed is None:
                reading = self._costless.at(self._replaced(step))
            elif severed.renumbering is None:
                reading = severed.at(self.emergency_source, self.emergency_cells(step))
            else:
                intact = self._in_emergency(step)
                columns = severed.source.columns.replacing(intact.columns.replaced)
                reading = severed.renumbering.reading(intact, severed.source, columns)
            return replace(with_uncertainty(reading, self.uncertainty), labels=labels)

    def _replaced(self, step: int) -> dict[Key, Reals]:
        return {} if self.profiles is None or step < 0 else self.profiles.replacement(self.base.columns, step)

    def emergency_cells(self, step: int) -> dict[Key, Reals]:
        """The columns that a case replaces after an outage."""
        return self.emergency.over(self._replaced(step))

    def _in_emergency(self, step: int) -> Reading:
        """A case of the intact net, with the limits that hold after an outage."""
        reading = self._emergency_readings.get(step)
        if reading is None:
            reading = self.emergency_source.at(self.emergency_cells(step))
            self._keep(self._emergency_readings, step, reading)
        return reading

    def _severed(self, outage: int) -> Severed:
        severed = self._severed_nets.get(outage)
        if severed is None:
            with _naming({"outage": self._outage_labels[outage]}):
                own = self.outages[outage - 1]
                severed = sever(self.emergency_source, own, self.switches if own.operated else None)
            self._keep(self._severed_nets, outage, severed)
        return severed

    @cached_property
    def _costless(self) -> Source:
        source = self.base.source
        return source if source.prices is None else replace(source, prices=None)

    @cached_property
    def emergency_source(self) -> Source:
        """The intact net with the limits that hold after an outage."""
        keys = () if self.profiles is None else self.profiles.values
        assumes_voltages = self.base.voltage.assumed and not any(column in VOLTAGE_LIMITS for _, column in keys)
        return emergency_source(self.base.source, self.emergency, assumes_voltages)

    @cached_property
    def _readings(self) -> dict[int, Reading]:
        return {}

    @cached_property
    def _emergency_readings(self) -> dict[int, Reading]:
        return {}

    @cached_property
    def _severed_nets(self) -> dict[int, Severed]:
        return {}

    def _keep(self, cache: dict[int, _Kept], key: int, value: _Kept) -> _Kept:
        """Add to a cache. A full one drops its newest entry, so that each pass over all still finds the first ones."""
        if len(cache) >= max(_MOST_CACHED_BUSES // len(self.base.problem.network), _LEAST_CACHED):
            cache.popitem()
        cache[key] = value
        return value


@dataclass(frozen=True, eq=False)
class Group:
    """Situations of one outage that have the same limit rows and the same ranges of the units."""

    situations: Situations
    numbers: Indices

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def reading(self) -> Reading:
        """That of the first. Where nothing is dispatched, its `present` is the u of the whole series."""
        return self.situations.reading(self.numbers[0])

    @property
    def outage(self) -> int:
        return int(self.situations.outage_of(self.numbers[0]))

    @property
    def steps(self) -> Indices:
        """The row of the profiles of each, or -1 for the net as it stands."""
        return self.situations.step_of(self.numbers)

    @property
    def series(self) -> Series:
        """It is built each time that it is asked for, as those of a year and many outages do not fit in memory."""
        situations = self.situations
        if len(self) == 1 or situations.profiles is None:
            return single_series(self.reading)
        return series_of(self.reading, situations.profiles, self.steps, situations.uncertainty)


@contextlib.contextmanager
def _naming(labels: Mapping[str, Any]) -> Iterator[None]:
    """A fault within this block says which situation has it."""
    try:
        yield
    except (InvalidNetError, UnsupportedNetError) as error:
        raise type(error)(f"{_opening(labels)}, {fault}" for fault in error.faults) from None
    except OptionError as error:
        raise OptionError(f"{_opening(labels)}, {error}") from None


def _opening(labels: Mapping[str, Any]) -> str:
    name = situation_name(labels)
    return name[:1].upper() + name[1:]
