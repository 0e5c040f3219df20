"""What must be right for a claim to be true. Nothing here calls a solver or a search.

`gate` is where to begin reading.
"""

from .claims import Dispatch, Range
from .connection import Connection, UnlimitedConnection, raises_no_limit
from .duality.claims import CostBound, NoDispatch, UnreachableEnergy
from .gate import Certificate, Claim, NotProved, certify
from .point import (
    estimated_excess,
    feasible_point,
    has_solution,
    is_feasible,
    proved_excess,
    proved_point,
    within_limits,
)
from .polytopes.polytope import Polytope
from .ranges import prove_range
from .regions import Member, SafePolytope, bytes_to_build, polytope_around
from .series.claims import ConnectionsInSeries, DispatchInSeries
from .series.steps import DispatchInSteps, StepFlows
from .setpoint_box import SetpointBox

__all__ = [
    "Certificate",
    "Claim",
    "Connection",
    "ConnectionsInSeries",
    "CostBound",
    "Dispatch",
    "DispatchInSeries",
    "DispatchInSteps",
    "Member",
    "NoDispatch",
    "NotProved",
    "Polytope",
    "Range",
    "SafePolytope",
    "SetpointBox",
    "StepFlows",
    "UnlimitedConnection",
    "UnreachableEnergy",
    "bytes_to_build",
    "certify",
    "estimated_excess",
    "feasible_point",
    "has_solution",
    "is_feasible",
    "polytope_around",
    "prove_range",
    "proved_excess",
    "proved_point",
    "raises_no_limit",
    "within_limits",
]
