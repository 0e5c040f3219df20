"""The published method, and the region that the paper compares with, on a pandapower net."""

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter.notes import announce
from ..._adapter.read.reading import Purpose, Reading, read
from ..._adapter.write.findings import net_findings
from ..._adapter.write.setpoints import entry_labels, setpoint_table
from ..._equations.choice import is_radial
from ..._errors import OptionError, UnsupportedNetError
from ..._paper import wang
from ..._paper.restriction import MAX_NODES, PaperModel
from ..._search.run import Budget, Run
from ..._search.start import feasible_start
from ..pipeline import summary
from ..pipeline.options import check_number
from .anchoring import TableReader, anchor_around


def paper_model(reading: Reading) -> PaperModel:
    problem, cure = reading.problem, "Use the default method, which has no such limit."
    nodes = len(problem.network.tree.children)
    if not is_radial(problem.network):
        case, sources = reading.source.grid.case, reading.source.sources
        names = [case.branch_name(reading.columns.net, k) for k in np.flatnonzero(problem.network.closes_loop)]
        text = "the paper's method and Wang's region are for radial nets in which only a slack holds a voltage."
        found = [f"{name} closes a loop, but {text} {cure}" for name in names]
        found += [f"{name}: {text} {cure}" for name in sources.names(reading.columns, sources.held & ~sources.slack)]
        raise UnsupportedNetError(
            found or [f"A branch differs by direction or shifts the phase in parallel, but {text} {cure}"]
        )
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
    from ..._paper.algorithm import Algorithm1  # cvxpy takes a second to import, and most calls never need it

    method = Algorithm1(model, delta, epsilon)
    start = feasible_start(reading.formulation, reading.present)
    if (deviation := method.deviation(start)) >= delta:
        raise OptionError(
            f"delta={delta:g} leaves no room: the start already lies {deviation:.4f} from the no-load voltage, angles "
            f"included. Use a delta above {np.ceil(deviation * 1e4) / 1e4:.4f}, or the default method."
        )
    return method.run(start, budget)


class WangRegion:
    """The set-points that have exactly one power flow solution within `delta` of the anchor's.

    Distances are between complex voltages, in units of the no-load voltage. The region says nothing of the net's
    limits or the units' own. `notes` has the text of each warning.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()
        >>> near = pr.restriction(net).anchor.assign(p_mw=1.0)
        >>> round(pr.wang_region(net).radius(near), 3)
        0.031
    """

    def __init__(self, reading: Reading, around: pd.DataFrame | None, delta: float) -> None:
        self._tables, self._model, self.delta = TableReader(reading), paper_model(reading), delta
        self._anchor = anchor_around(self._tables, around)
        self.notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return summary.summary(
            f"WangRegion: exactly one power flow solution within delta = {self.delta:g} of the anchor's",
            summary.setpoints("Built around:", setpoint_table(self._tables.reading, self._anchor.y)),
            "It says nothing of the limits.",
            notes=self.notes,
        )

    def radius(self, setpoints: pd.DataFrame) -> float:
        """How far from the anchor's the solution can be. Infinite where the theorem says nothing."""
        model, anchor = self._model, self._anchor
        V, load = model.normalised(anchor.V), model.load(anchor.u)
        meanings = self._tables.meanings(setpoints, "setpoints", anchor)
        return max(np.inf if u is None else float(wang.radius(model.Z, V, load, model.load(u))) for u in meanings)

    def contains(self, setpoints: pd.DataFrame) -> bool:
        """Whether the radius is at most `delta`."""
        return self.radius(setpoints) <= self.delta


def wang_region(net: pp.pandapowerNet, *, delta: float = 0.1, around: pd.DataFrame | None = None) -> WangRegion:
    """The region of Wang, Bernstein, Le Boudec and Paolone (2018), around the same point as `restriction`.

    Example:
        >>> import pp_polyrestrict as pr
        >>> pr.wang_region(pr.networks.three_node(), delta=0.05)
        WangRegion: exactly one power flow solution within delta = 0.05 of the anchor's
          Built around:
            load, 2 units in all: 0 MW, 0 Mvar
          It says nothing of the limits.
    """
    check_number("delta", delta, below=1.0)
    reading = read(net, Purpose(costs=False, holding="never"))
    notes = announce(net_findings(reading, chosen=""))
    region = WangRegion(reading, around, delta)
    region.notes = notes
    return region
