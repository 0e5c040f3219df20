"""The limits on what a source feeds in where that is no set-point, but follows from the voltage that it holds."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._model.arrays import Indices, Mask, Reals, sparse
from ...._model.limits import LimitKind
from ...._model.network import Network
from ..powers import ACTIVE, REACTIVE, Powers
from .rows import Block, block_of

if TYPE_CHECKING:
    from . import NetLimits

EQUALITY_BAND_MW = 5e-7  # a minimum that equals its maximum is met to within this

_ROW_UNIT_MW = (0.01, 1.0)  # the least and the most. With less, a row's tolerance would drown in rounding
_POLYGON_SIDES = 64  # such a polygon reaches 99.88 % of its circle's radius


def row_unit_mw(network: Network) -> float:
    """A row on a power counts in MW, or on a weak net in what its far end could take."""
    return float(np.clip(network.capacity.min() * network.base_mva, *_ROW_UNIT_MW))


def equality_easing(half_width: Reals) -> Reals:
    """How far each end of a range moves outwards, so that the range is wide enough to be met."""
    return np.maximum(EQUALITY_BAND_MW - half_width, 0.0)


def exchange_rows(limits: "NetLimits") -> Iterator[Block]:
    """The limits on a slack's P, and on the Q of each source that holds its voltage whatever that takes."""
    sources = limits.powers.sources
    holds = sources.held & ~limits.letting_go
    yield from _power_rows(limits.powers, ACTIVE, "p{}_mw", sources.slack, LimitKind.ACTIVE_EXCHANGE)
    yield from _power_rows(limits.powers, REACTIVE, "q{}_mvar", holds, LimitKind.REACTIVE_EXCHANGE)


def _power_rows(powers: Powers, part: int, power: str, among: Mask, kind: LimitKind) -> Iterator[Block]:
    sources = powers.sources
    ends = sources.limits(powers.columns, power)
    which, end = np.nonzero((np.isfinite(ends) & among).T)  # each minimum beside its maximum
    if not len(which):
        return
    limit = ends[end, which]
    outwards = np.where(end == 0, -1, 1)
    half_width = (ends[1] - ends[0])[which] / 2
    easing = equality_easing(half_width)
    unit_mw = row_unit_mw(powers.grid.network)
    fed_in = powers.fed_in(which, part)
    entries = [(np.arange(len(which)), fed_in.entry, fed_in.coefficient), *powers.drawn_within(which, part)]
    names = [power.format(suffix) for suffix in sources.end[which]]
    yield block_of(
        sparse(entries, (len(which), powers.at.size)),
        limit + outwards * easing - fed_in.offset,
        gain=outwards * unit_mw,
        limit=limit,
        column=np.char.add(np.where(end == 0, "min_", "max_"), names),
        kind=kind,
        offset=fed_in.offset,
        half_width=(half_width + easing) / unit_mw,
        **_labels(powers, which),
    )


def rating_rows(limits: "NetLimits") -> Iterator[Block]:
    """The Q of a gen that holds its voltage is no set-point, so its `sn_mva` is a polygon of rows inside the circle."""
    if not limits.enforce_sn_mva:
        return
    powers = limits.powers
    unit = powers.layout.unit_of(powers.sources)
    rating = powers.sources.column(powers.columns, "sn_mva")
    rated = np.flatnonzero(powers.sources.held & (unit >= 0) & np.isfinite(rating))
    if not len(rated):
        return
    which = np.repeat(rated, _POLYGON_SIDES)
    row = np.arange(len(which))
    # The corners lie on the circle and on the axes, so each side comes this close to the centre.
    apothem = np.cos(np.pi / _POLYGON_SIDES)
    normal = np.exp(2j * np.pi * (row + 0.5) / _POLYGON_SIDES) / apothem
    p = powers.chosen(unit[which], ACTIVE)
    q = powers.fed_in(which, REACTIVE)
    entries = [(row, p.entry, normal.real * p.coefficient), (row, q.entry, normal.imag * q.coefficient)]
    offset = normal.imag * q.offset
    yield block_of(
        sparse(entries, (len(row), powers.at.size)),
        rating[which] - offset,
        gain=rating[which],
        limit=rating[which],
        column="sn_mva",
        kind=LimitKind.RATING,
        offset=offset,
        inner_margin=1 / apothem - 1,
        **_labels(powers, which),
    )


def _labels(powers: Powers, which: Indices) -> dict[str, Any]:
    sources = powers.sources
    return {"et": sources.et[which], "element": sources.labels(powers.columns)[which], "node": sources.node[which]}
