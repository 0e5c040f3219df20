"""The published method on a pandapower net: the nets that it takes, and a run of its Algorithm 1."""

from collections.abc import Iterator

import numpy as np

from ..._adapter import Reading, entry_labels
from ..._equations.choice import is_radial
from ..._errors import OptionError, UnsupportedNetError
from ..._paper.restriction import MAX_NODES, PaperModel
from ..._search.run import Budget, Run
from ..._search.start import feasible_start

DEFAULT_DELTA = 0.1  # as in the paper's examples

_CURE = "Use the default method, which has no such limit."
_RADIAL_ONLY = "the paper's method and Wang's region are for radial nets in which only a slack holds a voltage."
_DELTA_DECIMALS = 4


def paper_model(reading: Reading) -> PaperModel:
    """Build the paper's model of the net, or refuse by name what the paper does not cover."""
    for find_refusals in (_mesh_refusals, _size_refusals, _model_refusals):
        if refusals := list(find_refusals(reading)):
            raise UnsupportedNetError(refusals)
    return PaperModel.of(reading.problem)


def _mesh_refusals(reading: Reading) -> Iterator[str]:
    network = reading.problem.network
    if is_radial(network):
        return
    case = reading.source.grid.converted
    sources = reading.source.sources
    loops = [case.branch_name(reading.columns.net, k) for k in np.flatnonzero(network.closes_loop)]
    holders = sources.names(reading.columns, sources.held & ~sources.slack)
    yield from (f"{name} closes a loop, but {_RADIAL_ONLY} {_CURE}" for name in loops)
    yield from (f"{name}: {_RADIAL_ONLY} {_CURE}" for name in holders)
    if not loops and not holders:
        yield f"A branch differs by direction or shifts the phase in parallel, but {_RADIAL_ONLY} {_CURE}"


def _size_refusals(reading: Reading) -> Iterator[str]:
    nodes = len(reading.problem.network.tree.children)
    if nodes > MAX_NODES:
        text = f"net.bus: the paper's dense matrices are built for up to {MAX_NODES} buses, and this net has {nodes}."
        yield f"{text} {_CURE}"


def _model_refusals(reading: Reading) -> Iterator[str]:
    problem = reading.problem
    if problem.has_controllers:
        yield f"net.controller: the paper has no controllers. Leave out run_control. Or: {_CURE}"
    elif problem.voltage_spread.any():
        yield f"uncertainty: the paper's slack voltage is fixed. Leave out the band on it. Or: {_CURE}"
    free = problem.units.free
    for et, element, _ in entry_labels(reading, free[problem.units.layout.is_voltage(free)]):
        yield f"{et} {element}: the paper's slack voltage is fixed. Set controllable to False. Or: {_CURE}"
    by_node = np.append(problem.demand.current != 0, False)  # the last entry serves the buses with no node
    has_constant_current = by_node[reading.source.grid.bus_node]
    yield from reading.columns.faults("bus", has_constant_current, f"the paper has no constant-current load. {_CURE}")


def run_paper(reading: Reading, budget: Budget, delta: float, epsilon: float) -> Run:
    """Run Algorithm 1 from the present set-points, or from the default's feasible start if they break a limit."""
    model = paper_model(reading)
    from ..._paper.algorithm import Algorithm1  # cvxpy takes a second to import, and most calls never need it

    method = Algorithm1(model, delta, epsilon)
    start = feasible_start(reading.formulation, reading.present)
    deviation = method.deviation(start.V)
    if deviation >= delta:
        least_delta = np.ceil(deviation * 10**_DELTA_DECIMALS) / 10**_DELTA_DECIMALS
        raise OptionError(
            f"delta={delta:g} leaves no room: the start already lies {deviation:.4f} from the no-load voltage, angles "
            f"included. Use a delta above {least_delta:.4f}, or the default method."
        )
    return method.run(start, budget)
