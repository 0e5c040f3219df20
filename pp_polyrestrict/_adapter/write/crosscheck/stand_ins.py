"""Sgens in the place of the gens and dclines that were given their Q, since `pp.runpp` has those hold a voltage."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from ...._equations.interface import Point
from ...._model.arrays import Complexes, Indices, Reals, sum_at
from ...check.cells import scratch_copy
from ...read.dclines import end_powers
from ...read.reading import Reading
from .replay import add_rows

# pandapower's Q follows from a voltage, and so has the power flow's error times the net's stiffness.
_SAME_Q_SHARE = 1e-7
_SAME_Q_MVAR = 1e-6


def gives_same_q(reading: Reading, point: Point, solved: pp.pandapowerNet) -> bool:
    """Whether the sources that were given their Q get it back from the voltage that they hold in `pp.runpp`."""
    sources = reading.source.sources
    given = np.flatnonzero(~sources.held)
    if not len(given):
        return True
    ours = _unit_powers(reading, point).imag[reading.source.source_unit[given]]
    theirs = [solved[f"res_{sources.et[k]}"][f"q{sources.end[k]}_mvar"].iat[sources.table_row[k]] for k in given]
    return bool(np.allclose(theirs, ours, rtol=_SAME_Q_SHARE, atol=_SAME_Q_MVAR))


@dataclass(frozen=True, eq=False)
class StandIns:
    """One sgen for each source that gives way. A dcline gives way at both its ends."""

    reading: Reading
    replaced: Indices  # among the sources
    bus: Indices
    infeed_mva: Complexes

    @classmethod
    def of(cls, reading: Reading, point: Point) -> "StandIns":
        sources = reading.source.sources
        elements = list(zip(sources.et.tolist(), sources.table_row.tolist(), strict=True))
        given_q = {element for element, held in zip(elements, sources.held, strict=True) if not held}
        replaced = np.flatnonzero([element in given_q for element in elements])
        powers = _unit_powers(reading, point)
        buses = np.array([_bus(reading, source) for source in replaced.tolist()], np.int64)
        p_mw = np.array([_infeed_mw(reading, powers.real, source) for source in replaced.tolist()])
        q_mvar = np.array([_infeed_mvar(reading, point, powers.imag, source) for source in replaced.tolist()])
        return cls(reading, replaced, buses, p_mw + 1j * q_mvar)

    def demand_by_bus(self) -> Complexes:
        buses = self.reading.columns.index("bus")
        return sum_at(buses.get_indexer(self.bus), -self.infeed_mva, len(buses))

    def placed_in(self, replay: pp.pandapowerNet) -> pp.pandapowerNet:
        """A copy of a replay with the sources out of service, and the sgens in."""
        net = scratch_copy(replay)
        sources = self.reading.source.sources
        for et in np.unique(sources.et[self.replaced]).tolist():
            in_service = net[et].in_service.to_numpy().copy()
            in_service[sources.table_row[self.replaced[sources.et[self.replaced] == et]]] = False
            net[et] = net[et].assign(in_service=in_service)
        sgens = pd.DataFrame({"bus": self.bus, "p_mw": self.infeed_mva.real, "q_mvar": self.infeed_mva.imag})
        add_rows(net, "sgen", sgens.assign(reactive_capability_curve=False))
        return net

    def move_results(self, solved: pp.pandapowerNet) -> None:
        """This moves the results of the sgens to the elements that they stand for."""
        sources = self.reading.source.sources
        first = len(solved.res_sgen) - len(self.replaced)
        for source, bus, result in zip(self.replaced, self.bus, solved.res_sgen[first:].itertuples(), strict=True):
            et = sources.et[source]
            end = sources.end[source]
            sign = -1 if et == "dcline" else 1  # res_dcline has what each end draws
            cells = {
                f"p{end}_mw": sign * result.p_mw,
                f"q{end}_mvar": sign * result.q_mvar,
                f"vm{end}_pu": solved.res_bus.vm_pu.at[bus],
                f"va{end}_degree": solved.res_bus.va_degree.at[bus],
            }
            label = solved[et].index[sources.table_row[source]]
            solved[f"res_{et}"].loc[label, list(cells)] = list(cells.values())
        solved.res_dcline["pl_mw"] = solved.res_dcline.p_from_mw + solved.res_dcline.p_to_mw
        solved["res_sgen"] = solved.res_sgen.iloc[:first].copy()


def _unit_powers(reading: Reading, point: Point) -> Complexes:
    """Each unit's set-point in MVA and its own sign."""
    return reading.problem.units.power(point.u) * reading.problem.network.base_mva


def _bus(reading: Reading, source: int) -> int:
    sources = reading.source.sources
    column = {"": "bus", "_from": "from_bus", "_to": "to_bus"}[sources.end[source]]
    return int(reading.columns(sources.et[source], column)[sources.table_row[source]])


def _infeed_mw(reading: Reading, unit_p_mw: Reals, source: int) -> float:
    sources = reading.source.sources
    if sources.et[source] == "gen":
        return float(unit_p_mw[reading.source.source_unit[source]])
    layout = reading.source.layout
    row = sources.table_row[source]
    sent = unit_p_mw[(layout.et == "dcline") & (layout.table_row == row)][0]
    slope, offset = end_powers(reading.columns)
    end = int(sources.end[source] == "_to")
    return float(-(slope[end, row] * sent + offset[end, row]))


def _infeed_mvar(reading: Reading, point: Point, unit_q_mvar: Reals, source: int) -> float:
    sources = reading.source.sources
    if sources.held[source]:
        entry, coefficient, offset = reading.powers.fed_in(np.array([source]), 1)
        return float((coefficient * point.y[entry] + offset)[0])
    own = float(unit_q_mvar[reading.source.source_unit[source]])
    return -own if sources.et[source] == "dcline" else own
