"""Gens at their Q limits, where `pp.runpp` may end in another state than the one that is proved.

With `enforce_q_lims`, it never frees a gen once that is at a limit. So when a second gen reaches its own, the first
can be left at its most Q with its voltage above its set-point, where a real voltage controller would turn back.
"""

from dataclasses import replace

import numpy as np
import pandapower as pp

from ...._equations.interface import Point
from ...._model.arrays import Mask, Reals
from ...read.columns import Key
from ...read.reading import Reading
from .comparison import AGREEMENT_PU

STUCK = (
    "With enforce_q_lims, pp.runpp leaves a gen at a Q limit although it could hold its voltage, and so differs from "
    "this answer, in which only {names} is at a limit. The answer holds where each gen keeps its voltage while it can."
)
_AT_LIMIT_SHARE = 1e-4  # of a limit, or of 1 Mvar. pandapower's Q follows from a voltage, and so is not exact


def limited_sources(reading: Reading, point: Point) -> Mask:
    """The sources that have let their voltage go. None count if only one can, as `pp.runpp` then never differs."""
    sources = reading.source.sources
    set_vm = np.sqrt(point.problem.units.held_v(point.u))[sources.holder]
    has_left = np.abs(np.abs(point.V[sources.node]) - set_vm) > AGREEMENT_PU
    return reading.limits.letting_go & has_left & (reading.voltage.lets_go.sum() > 1)


def at_their_voltages(reading: Reading, point: Point, limited: Mask) -> tuple[Reading, Point]:
    """The same state, in which these sources are set to the voltages that they have."""
    sources = reading.source.sources
    cells: dict[Key, Reals] = {}
    y = point.y.copy()
    for source in np.flatnonzero(limited):
        key = (sources.et[source], f"vm{sources.end[source]}_pu")
        vm_pu = abs(point.V[sources.node[source]])
        cells.setdefault(key, reading.columns(*key).astype(float))[sources.table_row[source]] = vm_pu
        y[reading.problem.quantities.u[reading.problem.units.layout.held[sources.holder[source]]]] = vm_pu**2
    return replace(reading, columns=reading.columns.replacing(cells)), replace(point, y=y)


def are_at_limits(reading: Reading, point: Point, limited: Mask, solved: pp.pandapowerNet) -> bool:
    """Whether pandapower finds that these take their most Q below their set-points, and their least above."""
    sources = reading.source.sources
    low, high = reading.voltage.reactive_range or (np.zeros(0), np.zeros(0))
    fed_in = np.zeros(len(low))
    for source in np.flatnonzero(limited):
        et = sources.et[source]
        q_mvar = solved[f"res_{et}"][f"q{sources.end[source]}_mvar"].iat[sources.table_row[source]]
        fed_in[sources.holder[source]] += -q_mvar if et == "dcline" else q_mvar
    ports = np.unique(sources.holder[limited])
    is_below = np.abs(point.V[reading.voltage.held_node]) ** 2 < point.problem.units.held_v(point.u)
    limit_mvar = np.where(is_below, high, low) * reading.problem.network.base_mva
    return bool(np.allclose(fed_in[ports], limit_mvar[ports], rtol=_AT_LIMIT_SHARE, atol=_AT_LIMIT_SHARE))
