"""What only an answer shows: an overloaded branch that has no limit, or a battery used beyond its charge."""

from collections.abc import Iterator

import numpy as np

from ...._model.arrays import Indices, Mask, Reals
from ...._model.limits import Limits
from ...notes import Finding
from ...read.columns import Columns
from ...read.findings import scaled_unit_findings
from ...read.reading import Reading

_UNRATED = "The answer loads {names} to as much as {figure} %, as nothing limits that. Set max_loading_percent."
_MAYBE_UNRATED = "The region may load {names} above 100 %, as nothing limits that. Set max_loading_percent."
_EMPTY = "The answer discharges {names}, which is empty. Set its min_p_mw to 0, or let pr.schedule track its energy."
_FULL = "The answer charges {names}, which is full. Set its max_p_mw to 0, or let pr.schedule track its energy."

_OVERLOAD_PERCENT = 100.0001  # a branch that other limits hold at its rating is not overloaded by rounding
_IDLE_EXCESS = -0.5  # of a loading row, (l / rating^2 - 1) / 2, with no current
_IDLE_SHARE = 1e-5  # of a unit's size. The solvers leave less than this on a unit that they do not use
_ROUNDING = 1e-9


def answer_findings(reading: Reading, y: Reals, energy: bool = True) -> Iterator[Finding]:
    """What the quantities y of an answer show. Several answers may stand in columns."""
    y = y.reshape(len(y), -1)
    yield from _overloads(reading.unrated, y)
    if reading.source.purpose.switches:
        yield from scaled_unit_findings(reading.source)
    if energy:
        yield from _storage_findings(reading, y)


def unsearched_findings(reading: Reading, y: Reals, rows: Indices) -> Iterator[Finding]:
    """The rows of `unrated` that a region could overload, unless its points y already show an overload."""
    if len(rows) and not any(_overloads(reading.unrated, y.reshape(len(y), -1))):
        yield Finding(_MAYBE_UNRATED, _branch_names(reading.unrated, rows))


def _overloads(unrated: Limits, y: Reals) -> Iterator[Finding]:
    worst_excess = np.fmax.reduce(unrated.excess(y), axis=1, initial=_IDLE_EXCESS)
    loading = unrated.values(worst_excess)
    rows = np.flatnonzero(loading > _OVERLOAD_PERCENT)
    if len(rows):
        rows = rows[np.argsort(-loading[rows], kind="stable")]
        yield Finding(_UNRATED, _branch_names(unrated, rows), round(loading[rows[0]], 1))


def _branch_names(unrated: Limits, rows: Indices) -> tuple[str, ...]:
    return tuple(dict.fromkeys(f"{unrated.et[row]} {unrated.element[row]}" for row in rows))


def _storage_findings(reading: Reading, y: Reals) -> Iterator[Finding]:
    layout = reading.source.layout
    storages = np.flatnonzero(layout.et == "storage")
    if not len(storages):
        return
    problem = reading.problem
    entries = problem.units.layout.p[storages]
    charging = y[problem.quantities.u[entries]]
    noise = _IDLE_SHARE * problem.unit_scale[entries, None]
    rows = layout.table_row[storages]
    drained = _is_empty(reading.columns)[rows] & (charging < -noise).any(axis=1)
    if drained.any():
        yield Finding(_EMPTY, layout.names(storages[drained]))
    is_full = reading.columns("storage", "soc_percent") >= 100
    overfilled = is_full[rows] & (charging > noise).any(axis=1)
    if overfilled.any():
        yield Finding(_FULL, layout.names(storages[overfilled]))


def _is_empty(columns: Columns) -> Mask:
    soc_percent = columns("storage", "soc_percent")
    stored_mwh = soc_percent / 100 * columns("storage", "max_e_mwh")
    return (soc_percent <= 0) | (stored_mwh <= columns("storage", "min_e_mwh") * (1 + _ROUNDING))
