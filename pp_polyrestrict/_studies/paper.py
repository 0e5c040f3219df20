"""The published method, and the region that the paper compares with, on a pandapower net."""

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.read.reading import Reading, read
from .._adapter.write.setpoints import entry_labels, setpoint_vector
from .._errors import OptionError, UnsupportedNetError
from .._restrictions import wang
from .._restrictions.paper import MAX_NODES, PaperModel
from .._solve.driver import feasible_start
from .._solve.loop import Budget, Run, descend
from .anchoring import anchor_around
from .options import check_number


def paper_model(reading: Reading) -> PaperModel:
    problem, cure = reading.problem, "Use the default method, which has no such limit."
    nodes = len(problem.feeder.tree.children)
    if nodes > MAX_NODES:
        text = f"net.bus: the paper's dense matrices are built for up to {MAX_NODES} buses, and this net has {nodes}."
        raise UnsupportedNetError([f"{text} {cure}"])
    free = problem.units.free
    refusals = [
        f"{et} {element}: the paper's slack voltage is fixed. Set controllable to False. Or: {cure}"
        for et, element, _ in entry_labels(reading, free[free >= 2 * len(problem.units)])
    ]
    constant_current = np.append(problem.demand.current != 0, False)[reading.source.grid.bus_node]
    refusals += reading.columns.faults("bus", constant_current, f"the paper has no constant-current load. {cure}")
    if refusals:
        raise UnsupportedNetError(refusals)
    return PaperModel.of(problem)


def run_paper(reading: Reading, budget: Budget, delta: float, epsilon: float) -> Run:
    model = paper_model(reading)
    from .._solve.paper import Algorithm1  # cvxpy takes a second to import, and most calls never need it

    method = Algorithm1(model, delta, epsilon)
    start = feasible_start(reading.problem, reading.present)
    if (deviation := method.deviation(start)) >= delta:
        raise OptionError(
            f"delta={delta:g} leaves no room: the start already lies {deviation:.4f} from the no-load voltage, angles "
            f"included. Use a delta above {np.ceil(deviation * 1e4) / 1e4:.4f}, or the default method."
        )
    return descend(start, method, budget)


class WangRegion:
    """The set-points that have exactly one power flow solution within `delta` of the anchor's.

    Distances are between complex voltages, in units of the no-load voltage. The region says nothing of the net's
    limits or the units' own.
    """

    def __init__(self, reading: Reading, around: pd.DataFrame | None, delta: float) -> None:
        self._reading, self._model, self.delta = reading, paper_model(reading), delta
        self._anchor = anchor_around(reading, around)

    def radius(self, setpoints: pd.DataFrame) -> float:
        """How far from the anchor's the solution can be. Infinite where the theorem says nothing."""
        model, anchor = self._model, self._anchor
        load = model.load(setpoint_vector(self._reading, setpoints, "setpoints"))
        return float(wang.radius(model.Z, model.normalised(anchor.V), model.load(anchor.u), load))

    def contains(self, setpoints: pd.DataFrame) -> bool:
        """Whether the radius is at most `delta`."""
        return self.radius(setpoints) <= self.delta


def wang_region(net: pp.pandapowerNet, *, delta: float = 0.1, around: pd.DataFrame | None = None) -> WangRegion:
    """The region of Wang, Bernstein, Le Boudec and Paolone (2018), around the same point as `restriction`."""
    check_number("delta", delta, below=1.0)
    reading = read(net, with_costs=False)
    reading.warn()
    return WangRegion(reading, around, delta)
