"""The columns of a table of envelopes. They have an entry for each element, which may be several units."""

from typing import NamedTuple

import numpy as np

from ..._adapter import Reading, limit_name, setpoint_columns
from ..._model.arrays import Array, Indices, Mask, Reals, Texts
from ..._proofs import Certificate, Range
from ..._search.envelopes.settling import NO_PROOF, NO_TIME, OWN_LIMIT
from ..._search.envelopes.sizing import Envelope
from ..secure.members import Members

ENDS = ("min", "max")  # of a range, in the order of the widths
_WORDS = {NO_PROOF: "voltage stability", NO_TIME: "time limit"}
_PREFIXES = (
    "min_",
    "",
)  # of `case` and `outage` for each end. The upper end is a unit's size, so it has the plain name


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


def number_columns(members: Members, certificate: Certificate[Range]) -> dict[str, Reals]:
    """The certified ranges of P, and the Q and the voltages that go with them."""
    reading = members.first
    source = reading.source
    layout = source.layout
    units = members.problem.units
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
    keeps_q[source.droop_units] = False
    for curves in units.q_curves:
        keeps_q[curves.unit] = False
    for name in _column_names("q_mvar", layout.q_name):
        columns[name] = _by_element(reading, (layout.q_name == name) & keeps_q, power.imag * base_mva)

    if len(source.holding_units):
        for name, values in setpoint_columns(reading, members.quantities_of(0, claim.origin)).items():
            if name.startswith("vm_"):
                columns[name] = values[: len(layout.index)]  # the rows of the slacks come after those of the units
    return columns


def limit_name_columns(members: Members, envelope: Envelope) -> dict[str, Array]:
    """What ends each range. An element of several phases is named after a phase that the net ends, or its widest."""
    reading = members.first
    layout = reading.source.layout
    ended_by = envelope.draft.ended_by
    names = np.empty(len(ended_by), object)
    names[:] = [str(limit) for limit in own_limits(reading)]
    for row in np.unique(ended_by[ended_by != OWN_LIMIT]).tolist():
        names[ended_by == row] = _WORDS.get(row) or limit_name(members.problem.limits, row)

    shape = (len(ENDS), len(layout))
    span = envelope.widths.reshape(shape).sum(axis=0)
    columns = {}
    naming_units = []
    for end, own_names, own_ended_by in zip(ENDS, names.reshape(shape), ended_by.reshape(shape), strict=True):
        # Of the units of one element, the last in this order is written last, and stays.
        order = np.lexsort((span, own_ended_by != OWN_LIMIT))
        order = order[layout.p_name[order] != ""]
        naming_unit = np.zeros(len(layout.index), int)
        naming_unit[layout.row[order]] = order
        naming_units.append(naming_unit)
        columns[f"{end}_limit"] = own_names[naming_unit]

    if reading.labels:
        numbers = _ending_situations(members, ended_by).reshape(shape)
        for prefix, own_numbers, naming_unit in zip(_PREFIXES, numbers, naming_units, strict=True):
            for name, labels in members.situations.label_columns(own_numbers[naming_unit]).items():
                columns[prefix + name] = labels
    return columns


def _ending_situations(members: Members, ended_by: Indices) -> Indices:
    """For each width, the situation that ends it, or -1. A unit's own limit has one only if the cases move it."""
    each = [reading.problem.units for reading in members.readings]
    own_ends = np.array([np.append(-units.lower[units.layout.p], units.upper[units.layout.p]) for units in each])
    is_supplied = np.array([np.tile(units.sign != 0, len(ENDS)) for units in each])
    own_ends[~is_supplied] = np.inf
    base = members.situations.base.problem.units
    is_moved = own_ends.min(axis=0) != np.append(-base.lower[base.layout.p], base.upper[base.layout.p])

    numbers = np.array(members.numbers)
    ending = np.where((ended_by == OWN_LIMIT) & is_moved & is_supplied[0], numbers[own_ends.argmin(axis=0)], -1)
    by_net = ended_by >= 0
    ending[by_net] = numbers[members.problem.limits.case[ended_by[by_net]]]
    return ending


def _column_names(usual: str, by_unit: Texts) -> list[str]:
    """The usual name, and then each other that a unit has."""
    return [name for name in dict.fromkeys([usual, *by_unit.tolist()]) if name]


def _by_element(reading: Reading, which: Mask, by_unit: Reals) -> Reals:
    """The values of these units at their elements, and NaN at the others."""
    layout = reading.source.layout
    column = np.full(len(layout.index), np.nan)
    column[layout.row[which]] = by_unit[which]
    return column
