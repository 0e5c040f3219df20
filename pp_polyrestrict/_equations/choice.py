"""Pick the equations that suit a network."""

from collections.abc import Callable
from functools import partial

from .._model.network import Network
from .._model.problem import Problem
from .interface import Formulation
from .nodal.circuit import Circuit
from .nodal.formulation import Nodal
from .radial.feeder import is_radial, refer
from .radial.formulation import BranchFlow

__all__ = ["formulate", "formulation_for", "is_radial"]


def formulation_for(network: Network) -> Callable[[Problem], Formulation]:
    """The branch-flow equations where they hold, since their proofs are tighter and cheaper. Else the nodal ones."""
    if is_radial(network):
        return partial(BranchFlow, feeder=refer(network))
    return partial(Nodal, circuit=Circuit(network))


def formulate(problem: Problem) -> Formulation:
    """A problem with the equations that suit it. For many problems on one network, `formulation_for` is cheaper."""
    return formulation_for(problem.network)(problem)
