"""The model's units, from the rows that the layout names."""

from typing import NamedTuple

import numpy as np

from ...._model.arrays import Complexes, Indices, Reals, Sparse, sparse
from ...._model.setpoints import SetpointLayout
from ...._model.units import Units
from ..columns import Columns
from ..dclines import end_powers
from ..demand import SIGN
from ..layout import Group, Layout
from ..limits.voltage import VoltageRange
from ..network import Grid
from .following import present_q, read_q_curves
from .ranges import Ranges, group_ranges

_GENERATING = [table for table, sign in SIGN.items() if sign < 0]


class _Connections(NamedTuple):
    """One entry for each port that a unit is connected to."""

    unit: Indices
    port: Indices
    share: Reals  # of the unit's power


def read_units(
    grid: Grid,
    columns: Columns,
    layout: Layout,
    setpoints: SetpointLayout,
    holding: Indices,
    held_vm: VoltageRange,
    enforce_sn_mva: bool,
) -> tuple[Units, Reals]:
    """The units, and their present set-points. Those in `holding` hold a voltage, so their Q is no set-point."""
    base_mva = grid.network.base_mva
    ranges, present = _ranges_and_powers(columns, layout, enforce_sn_mva)

    # A unit that no slack reaches has no power at all.
    has_p = layout.node >= 0
    has_q = has_p.copy()
    has_q[holding] = False

    def vector(p_mw: Reals, q_mvar: Reals, vm_pu: Reals) -> Reals:
        p = np.where(has_p, p_mw / base_mva, 0.0)
        q = np.where(has_q, q_mvar / base_mva, 0.0)
        return setpoints.join(p, q, vm_pu**2)

    rating = ranges.rating / base_mva
    rating[holding] = np.inf  # limit rows keep it
    sign = np.where(np.isin(layout.et, _GENERATING), -1.0, 1.0) * has_p
    q_curves = read_q_curves(columns, layout, has_q & (ranges.q_high > ranges.q_low), base_mva)
    for curves in q_curves:
        ranges.tan_phi[curves.unit] = 0.0  # its Q is not chosen
    units = Units(
        node=np.maximum(layout.node, 0),
        sign=sign,
        demand=_demand(grid, columns, layout, setpoints, sign),
        lower=vector(ranges.p_low, ranges.q_low, held_vm.lowest),
        upper=vector(ranges.p_high, ranges.q_high, held_vm.highest),
        tan_phi=ranges.tan_phi,
        rating=rating,
        shared_layout=setpoints,
        q_curves=q_curves,
    )
    return units, vector(present.real, present.imag, held_vm.present)


def _ranges_and_powers(columns: Columns, layout: Layout, enforce_sn_mva: bool) -> tuple[Ranges, Complexes]:
    """Each unit's ranges, and its present P + iQ in MVA."""
    ranges: list[Reals] = [np.zeros((len(Ranges._fields), 0))]
    powers: list[Complexes] = [np.zeros(0, complex)]
    for group in layout.groups:
        if len(group.rows):
            ranges.append(np.array(group_ranges(columns, group, enforce_sn_mva))[:, group.rows])
            powers.append(_present_power(columns, group)[group.rows])
    return Ranges(*np.hstack(ranges)), np.concatenate(powers)


def _present_power(columns: Columns, group: Group) -> Complexes:
    scaling = 1.0 if group.et == "dcline" else columns(group.et, "scaling")
    p_mw = columns(group.et, group.p_name) * scaling if group.p_name else 0.0
    q_mvar = columns(group.et, group.q_name, 0.0)
    if group.et not in ("gen", "dcline"):  # theirs is the result of a power flow
        q_mvar = present_q(columns, group.et, np.asarray(p_mw), q_mvar * scaling)
    return p_mw + 1j * q_mvar


def _demand(grid: Grid, columns: Columns, layout: Layout, setpoints: SetpointLayout, sign: Reals) -> Sparse:
    """The matrix that gives the power drawn at each port from u."""
    p_entry = setpoints.p.copy()
    drawn_per_p = sign.copy()
    # Both ends of a DC line draw in proportion to the one P, which is that of its from end.
    ends = np.flatnonzero(layout.et == "dcline").reshape(2, -1)
    if ends.size:
        from_end = ends[0]
        p_entry[ends] = setpoints.p[from_end]
        drawn_per_p[ends] = end_powers(columns).slope[:, layout.table_row[from_end]]

    unit, port, share = _connections(grid, layout)
    active = (port, p_entry[unit], share * drawn_per_p[unit])
    reactive = (port, setpoints.q[unit], 1j * share * sign[unit])
    return sparse([active, reactive], (len(grid.network.port_bus), setpoints.size))


def _connections(grid: Grid, layout: Layout) -> _Connections:
    parts = [_Connections(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    first = 0
    for group in layout.groups:
        if not len(group.rows):
            continue
        ports = group.node[None] if group.et == "dcline" else grid.ports(group.et, group.phase)[:, group.rows]
        live = ports >= 0
        _, unit = np.nonzero(live)
        parts.append(_Connections(first + unit, ports[live], np.full(len(unit), 1 / len(ports))))
        first += len(group.rows)
    return _Connections(*map(np.concatenate, zip(*parts, strict=True)))
