"""The one way in which a region hands out set-points: through the gate."""

import contextlib
from collections.abc import Iterator

import pandas as pd

from ..._adapter import Reading, setpoint_table
from ..._errors import OptionError
from ..._model.arrays import Reals
from ..._proofs import Member, Polytope
from ..._search.regions.explorer import EmptyPolytope
from ..pipeline.certificates import certificate_for


def certified_table(reading: Reading, polytope: Polytope, u: Reals) -> pd.DataFrame:
    """Build the set-point table of a point of the polytope. A power flow is run only if some cell needs one."""
    table = setpoint_table(reading, reading.problem.quantities.unsolved(u))
    at_anchor = setpoint_table(reading, polytope.anchor.y)
    needs_power_flow = (table.isna().to_numpy() & at_anchor.notna().to_numpy()).any()
    point = reading.formulation.power_flow(u, polytope.anchor) if needs_power_flow else None
    member = certificate_for(reading, Member(polytope, u, point)).claim
    return table if member.shown is None else setpoint_table(reading, member.shown.y)


@contextlib.contextmanager
def emptiness_explained() -> Iterator[None]:
    """Only the paper's polytope can be empty: any other is refused when it is built."""
    try:
        yield
    except EmptyPolytope:
        text = "The paper's polytope has no feasible point here. Use a lighter anchor, or the default method."
        raise OptionError(text) from None
