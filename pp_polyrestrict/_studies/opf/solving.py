"""The search that `runopp` and `run_profiles` share, from a feasible start to the answer."""

from typing import Literal

import numpy as np

from ..._adapter import Positions, Reading
from ..._equations.interface import Point
from ..._errors import InvalidNetError
from ..._search.fairness import flexible_units, share_fairly
from ..._search.optimise import optimise
from ..._search.run import DEFAULT_TOLERANCE, Budget, Prices, Run
from ..._search.ties import with_least_losses
from ..pipeline import Study

Fairness = Literal["proportional"] | None

_NO_FULL_POWER = "it has no max_p_mw, of which fairness could give it a share. Set it."
_NOTHING_TO_SHARE = (
    "no controllable plant or load has a range of power that the cost wants used in full. "
    "Set max_p_mw and a negative price on those that should share, or leave it out."
)
_NO_SWITCH = "this study operates no switch. Set net.switch.controllable for the default OPF, or leave it out."


def solve(
    reading: Reading,
    start: Point,
    budget: Budget,
    fairness: Fairness,
    tolerance: float = DEFAULT_TOLERANCE,
    widely: bool = True,
    prices: Prices | None = None,
) -> Run:
    """Search from a feasible start for the least cost, after sharing out what `fairness` asks for."""
    if not is_shared_out(start, fairness):
        cheapest = optimise(start, budget, tolerance, widely, prices)
        return with_least_losses(cheapest, budget, tolerance)
    sharing = flexible_units(start)
    unlimited = sharing[np.isinf(reading.problem.units.upper[sharing])]
    if len(unlimited):
        raise InvalidNetError(f"{name}: {_NO_FULL_POWER}" for name in reading.source.layout.names(unlimited))
    return share_fairly(start, sharing, budget, tolerance, widely)


def is_shared_out(point: Point, fairness: Fairness) -> bool:
    """Whether fairness is asked for, and has any unit to share among."""
    return fairness is not None and len(flexible_units(point)) > 0


def note_idle_fairness(study: Study) -> None:
    """Say that `fairness` found nothing to share among, if it was given."""
    if study.options["fairness"] is not None:
        study.note_no_effect("fairness", _NOTHING_TO_SHARE)


def note_idle_cap(study: Study, positions: Positions) -> None:
    """Say that `max_switch_operations` has no switches to cap, if it was given."""
    if positions.switches is None and study.options.get("max_switch_operations") is not None:
        study.note_no_effect("max_switch_operations", _NO_SWITCH)
