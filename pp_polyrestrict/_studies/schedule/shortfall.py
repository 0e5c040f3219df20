"""Say at which time step a horizon fails, at which limit, and which storage falls short there."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._adapter.read.reading import Reading
from ..._adapter.write.limits import describe, limit_table
from ..._adapter.write.setpoints import setpoint_table
from ..._equations.interface import Point
from ..._errors import InfeasibleError, name_some
from ..._model.arrays import Array
from ..._model.horizon import Horizon
from ..._model.limits import TOLERANCE
from ..._model.problem import Unbounded
from ..._search.start import NoFeasiblePoint, feasible_start
from ..pipeline.failures import explained

_AT_LIMIT = 1e-4  # of a storage's capacity or power
_FREE_END = 'pass final_soc="free"'


@dataclass(frozen=True, eq=False)
class Steps:
    """A horizon, and all that is needed to speak of it in the user's terms."""

    labels: pd.Index
    step_h: float
    readings: Sequence[Reading]
    horizon: Horizon

    def storage_name(self, k: int) -> str:
        return self.readings[0].source.layout.names(self.horizon.storage.unit[[k]])[0]

    def dated(self, violations: pd.DataFrame, t: int) -> pd.DataFrame:
        return violations.assign(step=[self.labels[t]] * len(violations))

    def mwh(self, energy: float) -> str:
        return f"{energy * self.step_h * self.readings[0].problem.network.base_mva:.6g} MWh"

    def must_refill(self, t: int, k: int) -> bool:
        """Whether the least energy at this step is that of the condition on the end."""
        source, unit = self.readings[0].source, self.horizon.storage.unit[k]
        least_mwh = np.nan_to_num(source.columns("storage", "min_e_mwh")[source.layout.position[unit]])
        return bool(
            self.horizon.storage.least[t, k] * self.step_h * source.grid.network.base_mva > least_mwh * (1 + 1e-9)
        )


@contextlib.contextmanager
def explained_in_time(steps: Steps) -> Iterator[None]:
    try:
        yield
    except NoFeasiblePoint as failure:
        assert failure.nearest is not None
        raise _infeasible(steps, failure.nearest) from None
    except Unbounded as ray:
        by_step = ray.direction[steps.horizon.u_entries]
        t = np.abs(by_step).max(axis=1).argmax()
        with explained(steps.readings[t]):
            raise Unbounded(by_step[t]) from None


def dispatch_alone(steps: Steps, t: int) -> Point:
    """A dispatch for one step, with any energy in storage. If there is none, the horizon has none either."""
    reading = steps.readings[t]
    try:
        with explained(reading):
            return feasible_start(reading.formulation, reading.present)
    except InfeasibleError as error:
        whatever = f", whatever the charge of {name_some('storage', _storage_labels(steps))}"
        text = f"Time step {steps.labels[t]} fails on its own{whatever if len(steps.horizon.storage) else ''}. {error}"
        raise InfeasibleError(text, error.setpoints, steps.dated(error.violations, t), error.proved) from None


def _storage_labels(steps: Steps) -> Array:
    return steps.readings[0].source.layout.label[steps.horizon.storage.unit]


def check_reachable(steps: Steps) -> None:
    """A storage's limits on its power may rule out those on its energy, whatever the network does."""
    storage = steps.horizon.storage
    low, high = storage.reachable(*steps.horizon.power_range)
    if not len(found := np.argwhere(low > high + storage.slack)):
        return
    t, k = found[0]
    if low[t, k] > storage.most[k]:
        column, limit, value = "max_e_mwh", storage.most[k], low[t, k]
        text = f"holds at least {steps.mwh(value)}, above its max_e_mwh of {steps.mwh(limit)}. Lower its min_p_mw."
    else:
        column, limit, value = "final_soc" if steps.must_refill(t, k) else "min_e_mwh", low[t, k], high[t, k]
        what, cure = ("starting energy", f", or {_FREE_END}") if column == "final_soc" else ("min_e_mwh", "")
        text = f"holds at most {steps.mwh(value)}, below its {what} of {steps.mwh(limit)}. Raise its max_p_mw{cure}."
    limit, value = np.array([limit, value]) * steps.step_h * steps.readings[0].problem.network.base_mva
    row = {"et": "storage", "element": _storage_labels(steps)[k], "column": column, "limit": limit, "value": value}
    text = f"No schedule exists: after time step {steps.labels[t]}, {steps.storage_name(k)} {text}"
    raise InfeasibleError(
        text, _idle_table(steps, t), steps.dated(pd.DataFrame([{**row, "excess": abs(limit - value)}]), t), True
    )


def _idle_table(steps: Steps, t: int) -> pd.DataFrame:
    reading = steps.readings[t]
    return setpoint_table(reading, reading.problem.quantities.unsolved(reading.problem.units.idle(reading.present)))


def no_power_flow(steps: Steps, t: int) -> InfeasibleError:
    limits, names = steps.readings[t].problem.limits, name_some("storage", _storage_labels(steps))
    text = (
        f"No schedule was found, though one may exist: at time step {steps.labels[t]} the voltage collapses"
        + (f", as the energy in {names} does not suffice" if names else "")
        + ". Check the size and the units of the powers and capacities."
    )
    return InfeasibleError(
        text, _idle_table(steps, t), steps.dated(limit_table(limits, np.zeros(0, int), np.zeros(len(limits))), t)
    )


def _infeasible(steps: Steps, nearest: Point) -> InfeasibleError:
    horizon, worst = steps.horizon, np.zeros(len(steps.horizon))
    np.maximum.at(worst, horizon.row_step, nearest.values)
    order = np.argsort(-worst, kind="stable")
    failing = order[: max((worst > max(TOLERANCE, 1e-4 * worst.max())).sum(), 1)]
    t, own = failing[0], horizon.row_step == failing[0]
    if not horizon.keeps_energy(nearest.u):
        lacking = np.abs(horizon.project(nearest.u) - nearest.u)[horizon.storage_entries]
        return no_power_flow(steps, lacking.sum(axis=1).argmax())
    if worst[t] <= TOLERANCE:  # within the limits, but too near to collapse for a proof
        return no_power_flow(steps, np.abs(nearest.V).reshape(len(horizon), -1).min(axis=1).argmin())
    dispatch_alone(steps, t)
    reading, excess = steps.readings[t], nearest.values[own]
    broken = limit_table(reading.problem.limits, np.flatnonzero(excess > TOLERANCE), excess)
    weights = nearest.problem.limits.transposed @ (own & (nearest.values > TOLERANCE)).astype(float)
    slopes = nearest.gradient(weights)[horizon.storage_entries[t]]
    causes = list(_causes(steps, nearest.u[horizon.storage_entries], t, slopes))[:3]
    if not causes and (names := name_some("storage", _storage_labels(steps))):
        causes = [f"That step alone has a dispatch, so the energy in {names} falls short. Raise max_e_mwh."]
    others = f" Limits are also broken at {name_some('step', steps.labels[np.sort(failing[1:])])}."
    text = (
        f"No schedule within the limits was found, though one may exist. At best, at time step {steps.labels[t]}, "
        f"{describe(broken)}{others if len(failing) > 1 else ''} "
        + (" ".join(causes) or "Widen that limit, or the units' ranges.")
    )
    return InfeasibleError(text, setpoint_table(reading, nearest.y[horizon.y_entries[t]]), steps.dated(broken, t))


def _causes(steps: Steps, p: Array, t: int, slopes: Array) -> Iterator[str]:
    """A sentence for each storage that has the power to help at step t, but not the energy. `slopes` say which way."""
    storage, (lower, upper) = steps.horizon.storage, steps.horizon.power_range
    energy, near = storage.energy(p), _AT_LIMIT * storage.most
    empty, full = energy <= storage.least + near, energy >= storage.most - near
    spare = np.where(slopes > 0, p[t] - lower[t], upper[t] - p[t]) > _AT_LIMIT * (upper[t] - lower[t])
    # Filling or emptying it in one step is a limit on its energy, too.
    spare |= np.where(slopes > 0, empty[t], full[t])
    for k in np.argsort(-np.abs(slopes)):
        if not spare[k] or abs(slopes[k]) <= 1e-2 * np.abs(slopes[spare]).max():
            continue
        ahead, behind = (empty, full) if slopes[k] > 0 else (full, empty)
        if not ahead[t:, k].any():
            continue
        end, used_up = t + int(ahead[t:, k].argmax()), behind[:t, k].any()
        name, when = steps.storage_name(k), f"after step {steps.labels[end]}"
        if slopes[k] < 0:
            cure = "Raise max_e_mwh" + ("." if used_up else ", or lower soc_percent.")
            yield f"{name} falls short: it is full {when}, at its max_e_mwh of {steps.mwh(storage.most[k])}. {cure}"
        elif steps.must_refill(end, k):
            yield (
                f"{name} falls short: it has too little time to get back to its starting energy of "
                f"{steps.mwh(storage.start[k])}. Add later time steps, or {_FREE_END}."
            )
        else:
            cure = "It was full before, so raise max_e_mwh." if used_up else "Raise soc_percent, or start earlier."
            least = steps.mwh(storage.least[end, k])
            yield f"{name} falls short: it is down to its min_e_mwh of {least} {when}. {cure}"
