"""A line for each step of a search, on the logger "pp_polyrestrict" at the level DEBUG.

Nothing is worked out for it unless that level is enabled.
"""

import logging

import numpy as np

from .._equations.interface import Point
from .._proofs import estimated_excess
from .run import StopReason

_logger = logging.getLogger("pp_polyrestrict")


def step(phase: str, verdict: str, trial: Point | None, **figures: float) -> None:
    """Say what came of a step. `trial` is the last power flow that it led to."""
    if not _logger.isEnabledFor(logging.DEBUG):
        return
    known = [f"{name} {value:.3g}" for name, value in figures.items() if not np.isnan(value)]
    parts = [verdict, ", ".join(known)]
    if trial is not None:
        parts += [f"cost {trial.cost:.8g}", _worst_limit(trial)]
    _logger.debug("%s: %s", phase, "; ".join(filter(None, parts)))


def stop(phase: str, reason: StopReason, cause: str) -> None:
    """Say why a search ends."""
    _logger.debug("%s: %s, as %s", phase, reason.value, cause)


def out_of_budget(phase: str, reason: StopReason) -> None:
    stop(phase, reason, "the budget is spent")


def note(phase: str, text: str) -> None:
    _logger.debug("%s: %s", phase, text)


def _worst_limit(point: Point) -> str:
    limits = point.problem.limits
    if not len(limits):
        return ""
    excess = estimated_excess(point)
    if not np.isfinite(excess).all():
        excess = point.values
    row = excess.argmax()
    name = f"{limits.et[row]} {limits.element[row]} {limits.column[row]}"
    if limits.phase[row]:
        name += f" on phase {limits.phase[row]}"
    if limits.case.any():
        name += f" in case {limits.case[row]}"
    value = limits.values(excess / limits.divisor(point.y))[row]
    return f"worst limit {name}: {value:.8g} against {limits.limit[row]:g}"
