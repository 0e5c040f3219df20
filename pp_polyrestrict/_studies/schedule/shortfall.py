"""Say at which time step a horizon fails, at which limit, and which storage falls short there."""

import contextlib
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from ..._adapter import describe, limit_table, setpoint_table
from ..._equations.interface import Point
from ..._errors import InfeasibleError, name_some
from ..._model.arrays import Reals
from ..._model.limits import TOLERANCE
from ..._model.problem import Unbounded
from ..._proofs import UnreachableEnergy, estimated_excess
from ..._search.start import NoFeasiblePoint, feasible_start
from ..pipeline.failures import certificate_if_proved, explained, uncertain_ranges
from .steps import Steps

_AT_LIMIT = 1e-4  # a storage within this share of its capacity, or of its range of power, is at that limit
_WORTH_NAMING = 1e-4  # a step is named as failing if its excess is at least this share of the worst
_WORTH_BLAMING = 1e-2  # a storage is named if it moves the broken limits by this share of what the strongest does
_MOST_CAUSES = 3
_FREE_END = 'pass final_soc="free"'
_NOT_FOUND = "No schedule was found, though one may exist"


@contextlib.contextmanager
def explained_in_time(steps: Steps) -> Iterator[None]:
    """Turn what stops the search into an error that names a time step."""
    try:
        yield
    except NoFeasiblePoint as failure:
        if failure.nearest is None:
            raise no_power_flow(steps, 0) from None
        raise _infeasible(steps, failure.nearest) from None
    except Unbounded as ray:
        by_step = ray.direction[steps.horizon.stack.u_entries.table]
        steepest = np.abs(by_step).max(axis=1).argmax()
        with explained(steps.readings[steepest]):
            raise Unbounded(by_step[steepest]) from None


def dispatch_alone(steps: Steps, t: int) -> Point:
    """A dispatch for one step, with any energy in storage. If there is none, the horizon has none either."""
    reading = steps.readings[t]
    try:
        with explained(reading):
            return feasible_start(reading.formulation, reading.present)
    except InfeasibleError as error:
        whatever = f", whatever the charge of {steps.storage_names}" if steps.storage_names else ""
        text = f"Time step {steps.labels[t]} fails on its own{whatever}. {error}"
        raise InfeasibleError(text, error.setpoints, steps.dated(error.violations, t), error.proved) from None


def check_reachable(steps: Steps) -> None:
    """Raise an error if a storage's limits on its power rule out those on its energy, whatever the network does."""
    horizon = steps.horizon
    if certificate_if_proved(horizon.stack, UnreachableEnergy(horizon)) is None:
        return
    storage = horizon.storage
    units = horizon.problem.units
    lowest, highest = storage.reachable(units.lower[horizon.storage_entries], units.upper[horizon.storage_entries])
    t, k = np.argwhere(lowest > highest + storage.slack)[0]
    if lowest[t, k] > storage.most[t, k]:
        column = "max_e_mwh"
        limit = storage.most[t, k]
        value = lowest[t, k]
        sentence = "holds at least {value}, above its max_e_mwh of {limit}. Lower its min_p_mw."
    else:
        limit = lowest[t, k]
        value = highest[t, k]
        if steps.must_refill(t, k):
            column = "final_soc"
            asked = steps.final_energy_text(k)
            sentence = f"holds at most {{value}}, below {asked}. Raise its max_p_mw, or {_FREE_END}."
        else:
            column = "min_e_mwh"
            sentence = "holds at most {value}, below its min_e_mwh of {limit}. Raise its max_p_mw."
    sentence = sentence.format(value=steps.energy_text(value), limit=steps.energy_text(limit))
    violation = {
        "et": "storage",
        "element": steps.storage_labels[k],
        "column": column,
        "limit": steps.mwh(limit),
        "value": steps.mwh(value),
        "excess": steps.mwh(abs(limit - value)),
    }
    text = f"No schedule exists: after time step {steps.labels[t]}, {steps.storage_name(k)} {sentence}"
    raise InfeasibleError(text, steps.idle_table(t), steps.dated(pd.DataFrame([violation]), t), proved=True)


def no_power_flow(steps: Steps, t: int) -> InfeasibleError:
    """The error for a step at which no power flow was found, with the energy that the storage has by then."""
    cause = f", as the energy in {steps.storage_names} does not suffice" if steps.storage_names else ""
    text = (
        f"{_NOT_FOUND}: at time step {steps.labels[t]} the voltage collapses{cause}. "
        "Check the size and the units of the powers and capacities."
    )
    return InfeasibleError(text, steps.idle_table(t), _no_violations(steps, t))


def _not_proved(steps: Steps, nearest: Point) -> InfeasibleError:
    """The error for a plan that has a power flow within the limits, but no proof."""
    lowest_vm = []
    for t, reading in enumerate(steps.readings):
        voltages = reading.problem.network.phase_voltages(steps.voltages_at(t, nearest))
        lowest_vm.append(np.abs(voltages).min())
    t = int(np.argmin(lowest_vm))
    ranges = uncertain_ranges(nearest.problem)
    cure = ranges.cure if ranges else "Tighter voltage limits help."
    text = (
        f"{_NOT_FOUND}: a power flow within the limits was found for every step, but it could not be proved. "
        f"The voltage is lowest at time step {steps.labels[t]}, with {lowest_vm[t]:.3g} pu. {cure}"
    )
    setpoints = setpoint_table(steps.readings[t], steps.y_at(t, nearest))
    return InfeasibleError(text, setpoints, _no_violations(steps, t))


def _no_violations(steps: Steps, t: int) -> pd.DataFrame:
    limits = steps.readings[t].problem.limits
    return steps.dated(limit_table(limits, np.zeros(0, int), np.zeros(len(limits))), t)


def _known_excess(point: Point) -> Reals:
    """Each limit row's excess in the worst case of the uncertain powers, or at the nominal ones if that is unknown."""
    excess = estimated_excess(point)
    return excess if np.isfinite(excess).all() else point.problem.limits.excess(point.y)


def worst_excess_by_step(steps: Steps, point: Point) -> Reals:
    """How far each step breaks its limits, or 0."""
    worst = np.zeros(len(steps))
    np.maximum.at(worst, point.problem.limits.case, _known_excess(point))
    return worst


def _infeasible(steps: Steps, nearest: Point) -> InfeasibleError:
    """The error for the least-violating plan that was found."""
    horizon = steps.horizon
    if not horizon.keeps_energy(nearest.u):  # the plans that keep the energy had no power flow
        lacking = np.abs(horizon.project(nearest.u) - nearest.u)[horizon.storage_entries]
        return no_power_flow(steps, lacking.sum(axis=1).argmax())
    worst = worst_excess_by_step(steps, nearest)
    t = int(worst.argmax())
    if worst[t] <= TOLERANCE:
        return _not_proved(steps, nearest)
    dispatch_alone(steps, t)  # this raises if the step fails whatever the energy

    reading = steps.readings[t]
    y = steps.y_at(t, nearest)
    excess = _known_excess(nearest)[steps.limit_rows_at(t)]
    broken = limit_table(reading.problem.limits, np.flatnonzero(excess > TOLERANCE), excess, y=y)
    ranges = uncertain_ranges(reading.problem)
    worst_case = f" in the worst case of {ranges.name}," if ranges else ""
    sentences = [
        "No schedule within the limits was found, though one may exist.",
        f"At best, at time step {steps.labels[t]},{worst_case} {describe(broken)}",
    ]
    failing = np.flatnonzero(worst > max(TOLERANCE, _WORTH_NAMING * worst[t]))
    if len(others := failing[failing != t]):
        sentences.append(f"Limits are also broken at {name_some('step', steps.labels[others])}.")
    sentences += _causes(steps, nearest, t, excess)
    return InfeasibleError(" ".join(sentences), setpoint_table(reading, y), steps.dated(broken, t))


def _causes(steps: Steps, nearest: Point, t: int, excess: Reals) -> list[str]:
    """Why step t has this excess on its limit rows, though it has a dispatch on its own."""
    horizon = steps.horizon
    is_broken = np.zeros(len(nearest.problem.limits))
    is_broken[steps.limit_rows_at(t)] = excess > TOLERANCE
    gradient = nearest.gradient(nearest.problem.limits.transposed @ is_broken)
    slopes = gradient[horizon.storage_entries[t]]
    powers = nearest.u[horizon.storage_entries]
    if causes := list(islice(_short_of_energy(steps, powers, t, slopes), _MOST_CAUSES)):
        return causes
    if len(horizon.needed) and _lacks_demand(steps, nearest, t, gradient):
        return ["That step alone has a dispatch, in which a load draws more than its need leaves. Raise its e_mwh."]
    if steps.storage_names:
        return [f"That step alone has a dispatch, so the energy in {steps.storage_names} falls short. Raise max_e_mwh."]
    return ["Widen that limit, or the units' ranges."]


def _lacks_demand(steps: Steps, nearest: Point, t: int, gradient: Reals) -> bool:
    """Whether a load with a need would lower the violation at step t if it drew more, as its own limits allow."""
    needed = steps.horizon.needed
    entries = needed.entries[needed.needs.step == t]
    has_spare_power = nearest.u[entries] < (1 - _AT_LIMIT) * needed.units.upper[entries]
    return bool((has_spare_power & (gradient[entries] < 0)).any())


def _short_of_energy(steps: Steps, powers: Reals, t: int, slopes: Reals) -> Iterator[str]:
    """A sentence for each storage that has the power to help at step t, but not the energy. The strongest is first.

    `powers` are by step and storage, and `slopes` are the derivatives of the violation by each storage's power.
    """
    storage = steps.horizon.storage
    lower, upper = steps.horizon.power_range
    energy = storage.energy(powers)
    is_empty = energy <= storage.least + _AT_LIMIT * storage.capacity
    is_full = energy >= storage.most - _AT_LIMIT * storage.capacity

    should_discharge = slopes > 0
    spare_power = np.where(should_discharge, powers[t] - lower[t], upper[t] - powers[t])
    could_help = spare_power > _AT_LIMIT * (upper[t] - lower[t])
    # The range of power ends where one step would empty or fill it, and that is a limit on its energy too.
    could_help |= np.where(should_discharge, is_empty[t], is_full[t])
    strength = np.where(could_help, np.abs(slopes), 0.0)

    for k in np.argsort(-strength):
        if strength[k] <= _WORTH_BLAMING * strength.max():
            return
        is_spent = is_empty[:, k] if should_discharge[k] else is_full[:, k]
        is_ready = is_full[:, k] if should_discharge[k] else is_empty[:, k]
        if not is_spent[t:].any():
            continue
        spent_at = t + int(is_spent[t:].argmax())
        was_ready = bool(is_ready[:t].any())
        describe_lack = _runs_empty if should_discharge[k] else _runs_full
        yield f"{steps.storage_name(k)} falls short: {describe_lack(steps, k, spent_at, was_ready)}"


def _runs_full(steps: Steps, k: int, t: int, was_empty: bool) -> str:
    most = steps.energy_text(steps.horizon.storage.most[t, k])
    cure = "Raise max_e_mwh." if was_empty else "Raise max_e_mwh, or lower soc_percent."
    return f"it is full after step {steps.labels[t]}, at its max_e_mwh of {most}. {cure}"


def _runs_empty(steps: Steps, k: int, t: int, was_full: bool) -> str:
    storage = steps.horizon.storage
    if steps.must_refill(t, k):
        cure = f"Add later time steps, or {_FREE_END}."
        return f"it has too little time to reach {steps.final_energy_text(k)}. {cure}"
    least = steps.energy_text(storage.least[t, k])
    cure = "It was full before, so raise max_e_mwh." if was_full else "Raise soc_percent, or start earlier."
    return f"it is down to its min_e_mwh of {least} after step {steps.labels[t]}. {cure}"
