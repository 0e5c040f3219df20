"""How a net is read for a region."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..._adapter import Purpose, Reading


def purpose_of(options: Mapping[str, Any]) -> Purpose:
    """While the demand varies, a gen that is given its Q in the model would still hold its voltage in pp.runpp."""
    return Purpose(
        costs=False,
        holding="never" if options.get("uncertainty") is None else "always",
        enforce_sn_mva=bool(options.get("enforce_sn_mva")),
        three_phase=bool(options.get("three_phase")),
    )


def linear_in_setpoints(reading: Reading) -> Reading:
    """No polytope can follow a cos phi(P) curve, so it is proved for every Q that the curve can give."""
    problem = reading.problem
    return replace(reading, problem=problem.with_curves_as_uncertainty()) if problem.units.q_curves else reading
