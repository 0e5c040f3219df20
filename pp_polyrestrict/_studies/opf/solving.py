"""The search that `runopp` and `run_profiles` share, from a feasible start to the answer."""

from typing import Literal

import numpy as np

from ..._adapter.read.reading import Purpose, Reading
from ..._adapter.read.uncertainty import Uncertainty
from ..._equations.interface import Point
from ..._errors import InvalidNetError
from ..._search.fairness import curtailable, proportional
from ..._search.optimise import optimise
from ..._search.run import DEFAULT_TOLERANCE, Budget, Prices, Run
from ..._search.ties import with_least_losses
from ..pipeline.options import check_choice

Fairness = Literal["proportional"] | None


def check_fairness(fairness: Fairness) -> None:
    if fairness is not None:
        check_choice("fairness", fairness, ("proportional",))


def opf_purpose(enforce_sn_mva: bool, uncertainty: Uncertainty) -> Purpose:
    """Where the demand varies, a gen has to be modelled by the voltage that it holds."""
    return Purpose(enforce_sn_mva=enforce_sn_mva, holding="where_useful" if uncertainty is None else "always")


def solve(
    reading: Reading,
    start: Point,
    budget: Budget,
    fairness: Fairness,
    tolerance: float = DEFAULT_TOLERANCE,
    widely: bool = True,
    prices: Prices | None = None,
) -> Run:
    if fairness is None or not len(plants := curtailable(start)):
        return with_least_losses(optimise(start, budget, tolerance, widely, prices), budget, tolerance)
    if len(endless := plants[np.isinf(reading.problem.units.upper[plants])]):
        text = "it has no max_p_mw, of which fairness could give it a share. Set it."
        raise InvalidNetError(f"{name}: {text}" for name in reading.source.layout.names(endless))
    return proportional(start, plants, budget, tolerance, widely)
