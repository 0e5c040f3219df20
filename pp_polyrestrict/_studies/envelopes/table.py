"""The columns of a table of envelopes. They have an entry for each element, which may be several units."""

from typing import NamedTuple

import numpy as np

from ..._adapter import Reading, limit_name, setpoint_columns
from ..._model.arrays import Mask, Reals, Texts
from ..._proofs import Certificate, Range
from ..._search.envelopes.settling import NO_PROOF, NO_TIME, OWN_LIMIT
from ..._search.envelopes.sizing import Envelope

ENDS = ("min", "max")  # of a range, in the order of the widths
_WORDS = {NO_PROOF: "voltage stability", NO_TIME: "time limit"}


class OwnLimit(NamedTuple):
    """The cell of a unit's table that limits one end of its range."""

    et: str
    element: int
    column: str

    def __str__(self) -> str:
        return f"{self.et} {self.element} {self.column}"


def own_limits(reading: Reading) -> list[OwnLimit]:
    """The unit's own limit for each width."""
    layout = reading.source.layout
    units = list(zip(layout.et.tolist(), layout.label.tolist(), layout.p_name.tolist(), strict=True))
    return [OwnLimit(et, element, f"{end}_{name}") for end in ENDS for et, element, name in units]


def number_columns(reading: Reading, certificate: Certificate[Range]) -> dict[str, Reals]:
    """The certified ranges of P, and the Q and the voltages that go with them."""
    source = reading.source
    layout = source.layout
    units = reading.problem.units
    base_mva = reading.problem.network.base_mva
    claim = certificate.claim
    power = units.power(claim.origin.u)

    # Clipping only undoes rounding, so that a range which reaches its unit's limit gives that very number.
    ends = [power.real + claim.low, power.real + claim.high]
    ends_mw = np.clip(ends, units.lower[units.layout.p], units.upper[units.layout.p]) * base_mva
    columns = {}
    for name in _column_names("p_mw", layout.p_name):
        for end, p_mw in zip(ENDS, ends_mw, strict=True):
            columns[f"{end}_{name}"] = _by_element(reading, layout.p_name == name, p_mw)

    keeps_q = np.isnan(units.tan_phi)
    keeps_q[source.holding_units] = False
    for name in _column_names("q_mvar", layout.q_name):
        columns[name] = _by_element(reading, (layout.q_name == name) & keeps_q, power.imag * base_mva)

    if len(source.holding_units):
        for name, values in setpoint_columns(reading, claim.origin.y).items():
            if name.startswith("vm_"):
                columns[name] = values[: len(layout.index)]  # the rows of the slacks come after those of the units
    return columns


def limit_name_columns(reading: Reading, envelope: Envelope) -> dict[str, Texts]:
    """What ends each range. An element of several phases is named after a phase that the net ends, or its widest."""
    layout = reading.source.layout
    ended_by = envelope.draft.ended_by
    names = np.empty(len(ended_by), object)
    names[:] = [str(limit) for limit in own_limits(reading)]
    for row in np.unique(ended_by[ended_by != OWN_LIMIT]).tolist():
        names[ended_by == row] = _WORDS.get(row) or limit_name(reading.problem.limits, row)

    shape = (len(ENDS), len(layout))
    span = envelope.widths.reshape(shape).sum(axis=0)
    columns = {}
    for end, own_names, own_ended_by in zip(ENDS, names.reshape(shape), ended_by.reshape(shape), strict=True):
        # Of the units of one element, the last in this order is written last, and stays.
        order = np.lexsort((span, own_ended_by != OWN_LIMIT))
        order = order[layout.p_name[order] != ""]
        column = np.empty(len(layout.index), object)
        column[layout.row[order]] = own_names[order]
        columns[f"{end}_limit"] = column
    return columns


def _column_names(usual: str, by_unit: Texts) -> list[str]:
    """The usual name, and then each other that a unit has."""
    return [name for name in dict.fromkeys([usual, *by_unit.tolist()]) if name]


def _by_element(reading: Reading, which: Mask, by_unit: Reals) -> Reals:
    """The values of these units at their elements, and NaN at the others."""
    layout = reading.source.layout
    column = np.full(len(layout.index), np.nan)
    column[layout.row[which]] = by_unit[which]
    return column
