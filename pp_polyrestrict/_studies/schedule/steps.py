"""The time steps of a schedule, read one by one and stacked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..._adapter import (
    NeedTable,
    Profiles,
    Reading,
    Uncertainty,
    energy_of_needs,
    grid_exchange,
    idle_outside_needs,
    read_storage,
    setpoint_table,
    with_uncertainty,
)
from ..._equations.interface import Point
from ..._errors import InvalidNetError, OptionError, UnsupportedNetError, name_some
from ..._model.arrays import Complexes, Indices, Reals
from ..._model.horizon import Horizon, Peak
from ..pipeline.study import TimeSeries

_ROUNDING = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Steps:
    """A horizon, and all that is needed to speak of it in the user's terms.

    A step is known by its number t, and a storage by its number k in the horizon.
    """

    labels: pd.Index
    step_h: float
    readings: Sequence[Reading]
    horizon: Horizon
    needs: NeedTable | None

    def __len__(self) -> int:
        return len(self.labels)

    # One step's part of a point of the whole

    def u_at(self, t: int, point: Point) -> Reals:
        return point.u[self.horizon.stack.u_entries[t]]

    def y_at(self, t: int, point: Point) -> Reals:
        return point.y[self.horizon.stack.y_entries[t]]

    def voltages_at(self, t: int, point: Point) -> Complexes:
        return point.V[self.horizon.stack.islands.nodes[t]]

    def limit_rows_at(self, t: int) -> Indices:
        return self.horizon.stack.limit_rows[t]

    # Words and tables

    @property
    def storage_labels(self) -> Indices:
        return self.readings[0].source.layout.label[self.horizon.storage.unit]

    @property
    def storage_names(self) -> str:
        return name_some("storage", self.storage_labels)

    def storage_name(self, k: int) -> str:
        return f"storage {self.storage_labels[k]}"

    def dated(self, violations: pd.DataFrame, t: int) -> pd.DataFrame:
        """A table of broken limits, with the step's label in a further column."""
        return violations.assign(step=[self.labels[t]] * len(violations))

    def idle_table(self, t: int) -> pd.DataFrame:
        """The set-points of a step with all units as idle as they may be."""
        reading = self.readings[t]
        idle = reading.problem.units.idle(reading.present)
        return setpoint_table(reading, reading.problem.quantities.unsolved(idle))

    @property
    def unit_mwh(self) -> float:
        """What an energy of 1 in the horizon stands for."""
        return self.step_h * self.readings[0].problem.network.base_mva

    def mwh(self, energy: float) -> float:
        return float(energy * self.unit_mwh)

    def energy_text(self, energy: float) -> str:
        return f"{self.mwh(energy):.6g} MWh"

    def must_refill(self, t: int, k: int) -> bool:
        """Whether the least energy at this step comes from `final_soc`, and not from `min_e_mwh`."""
        reading = self.readings[t]
        row = reading.source.layout.table_row[self.horizon.storage.unit[k]]
        min_e_mwh = np.fmax(reading.columns("storage", "min_e_mwh")[row], 0.0)
        return bool(self.mwh(self.horizon.storage.least[t, k]) > min_e_mwh * (1 + _ROUNDING))

    def final_energy_text(self, k: int) -> str:
        """What `final_soc` asks of a storage."""
        storage = self.horizon.storage
        least = storage.least[-1, k]
        return f"its {'starting energy' if least == storage.start[k] else 'final_soc'} of {self.energy_text(least)}"


def read_steps(
    series: TimeSeries, needs: NeedTable | None, step_h: float, options: Mapping[str, Any], bar: tqdm
) -> Steps:
    """Read the net at each time step, and tie the steps together as the study's options say."""
    profiles = series.profiles
    storage = read_storage(series.reading.source, profiles, step_h, options["final_soc"])
    if needs is not None:
        profiles = idle_outside_needs(profiles, series.reading.columns, needs)
    readings = _read_each(series.reading, profiles, options["uncertainty"], bar)

    horizon = Horizon([reading.problem for reading in readings], storage)
    if needs is not None:
        horizon = replace(horizon, needs=energy_of_needs(readings, needs, step_h))
    if price := options["peak_eur_per_mw"]:
        # The horizon's cost is that of an hour at each step, and is multiplied by step_h in the end.
        horizon = replace(horizon, peak=Peak(grid_exchange(readings[0]).C[0], price / step_h))
    return Steps(profiles.steps, step_h, readings, horizon, needs)


def _read_each(base: Reading, profiles: Profiles, uncertainty: Uncertainty, bar: tqdm) -> list[Reading]:
    """An error names the first step that it concerns."""
    source = base.source
    readings = []
    for label, replaced in zip(profiles.steps, profiles.replacements(base.columns), strict=True):
        try:
            readings.append(with_uncertainty(source.at(replaced), uncertainty))
        except (InvalidNetError, UnsupportedNetError) as error:
            raise type(error)(f"At time step {label}, {fault}" for fault in error.faults) from None
        except OptionError as error:
            raise OptionError(f"At time step {label}, {error}") from None
        bar.update()
    return readings
