"""Which cases differ only in their demand, their units' present powers and their held voltages."""

import numpy as np

from ...._model.arrays import Array, Indices, Mask
from ...._model.plant import CurveKind
from ...check.schema import PHASE_POWERS
from ..columns import Columns, Key
from ..profiles import Profiles
from ..reading import Source

POWERS = ("p_mw", "q_mvar", "scaling", *PHASE_POWERS)


def moves_only_arrays(source: Source, key: Key, holds_q: bool) -> Mask:
    """The rows in which a profile of this column leaves the limit rows and the units' ranges as they are."""
    table, column = key
    columns = source.columns
    rows = np.ones(len(columns.index(table)), bool)
    if column == "vm_pu":
        sources = source.sources  # those at one bus have to agree, which only a reading checks
        rows[sources.table_row[(sources.et == table) & sources.shares_node]] = False
        return rows
    if column not in POWERS:
        return ~rows
    rows[list(columns.curves.get(table, ()))] = False
    rows[_sizing_a_droop(columns, key)] = False
    if _present_power_matters(source, key, holds_q):
        rows &= ~columns(table, "controllable")
    return rows


def _sizing_a_droop(columns: Columns, key: Key) -> list[int]:
    """The rows in which this column multiplies a curve of the voltage."""
    table, column = key
    kinds = {"scaling": (CurveKind.BY_VOLTAGE, CurveKind.FACTOR_BY_VOLTAGE), "p_mw": (CurveKind.FACTOR_BY_VOLTAGE,)}
    sized = (own for own in columns.followers if own.table == table and own.plant.kind in kinds.get(column, ()))
    return [row for own in sized for row in own.rows.tolist()]


def _present_power_matters(source: Source, key: Key, holds_q: bool) -> bool:
    """Whether a unit's present power in this column is more than the start of a search, or than a plain demand."""
    table, column = key
    purpose = source.purpose
    if not purpose.dispatch:
        return table == "gen" and (purpose.enforce_sn_mva or bool(source.options.get("enforce_p_lims")))
    fills_empty_limits = purpose.three_phase
    return fills_empty_limits or (holds_q and not column.startswith("p_"))


def alike_steps(source: Source, profiles: Profiles, holds_q: bool) -> list[Indices]:
    """The steps in groups, within which all that bears on a limit row or on a unit's range is the same."""
    parts: list[Array] = [np.zeros((len(profiles.steps), 0))]
    for key, (rows, values) in profiles.values.items():
        if key[0] != "poly_cost":  # a case has no cost
            parts.append(values[:, ~moves_only_arrays(source, key, holds_q)[rows]])
        if key[1] == "p_mw":  # a reading refuses a negative power under a controller
            parts.append(values[:, source.columns.is_follower(key[0])[rows]] < 0)
    return equal_rows(np.hstack(parts))


def equal_rows(table: Array) -> list[Indices]:
    """The numbers of the rows in groups of equal ones, in the order of their first."""
    table = table[:, (table != table[0]).any(axis=0)]
    if not table.shape[1]:
        return [np.arange(len(table))]
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(table):
        groups.setdefault(row.tobytes(), []).append(number)
    return [np.array(numbers) for numbers in groups.values()]
