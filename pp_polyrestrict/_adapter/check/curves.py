"""The points of the P-Q capability curves in a tidy net, and what is wrong with them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._model.arrays import Reals
from ..notes import Finding
from .schema import CURVE_FLAG, CURVE_TABLES
from .values import LARGEST, is_empty, number, numbers

# pandapower 3.1.1 has the second of each pair of names.
_ID_COLUMNS = ("id_q_capability_characteristic", "id_q_capability_curve_characteristic")
_CHARACTERISTIC_TABLES = ("q_capability_characteristic", "q_capability_curve_characteristic")
_POINT_TABLE = "q_capability_curve_table"
_POINT_COLUMNS = ("p_mw", "q_min_mvar", "q_max_mvar")

_MISSING = (
    "The net has no capability curve with the id of {names}, so only min_q_mvar and max_q_mvar limit its Q. "
    f"Add its points to net.{_POINT_TABLE}, or set {CURVE_FLAG} to False."
)
_STALE = (
    f"The capability curve of {{names}} in net.{_POINT_TABLE} differs from the characteristic that was made of it. "
    "As in pandapower, the characteristic counts. Call create_q_capability_characteristics_object again."
)


@dataclass(frozen=True, eq=False)
class Curve:
    """The least and the most Q at each P. As in pandapower, straight lines join the points, and the ends are held."""

    p_mw: Reals
    q_min_mvar: Reals
    q_max_mvar: Reals
    in_power_flow: bool  # `pp.runpp` knows a curve only once a characteristic has been made of its points

    def q_range(self, p_mw: float) -> tuple[float, float]:
        lowest = np.interp(p_mw, self.p_mw, self.q_min_mvar)
        highest = np.interp(p_mw, self.p_mw, self.q_max_mvar)
        return float(lowest), float(highest)


Curves = Mapping[str, Mapping[int, Curve]]  # by table and row. A table without any is left out


def read_curves(net: pp.pandapowerNet, limits: bool, faults: list[str], findings: list[Finding]) -> Curves:
    """The curves that count: under `enforce_q_lims` all, and else those that are `limits` on a Q that can change."""
    clips_q = bool(net["user_pf_options"].get("enforce_q_lims"))
    curves: dict[str, dict[int, Curve]] = {}
    by_id: dict[Any, _Found] = {}
    for table, row, curve_id in _curve_ids(net):
        if not (clips_q or (limits and (table == "gen" or net[table]["controllable"].iat[row]))):
            continue
        if curve_id not in by_id:
            by_id[curve_id] = _find(net, curve_id)
        found = by_id[curve_id]
        name = f"{table} {net[table].index[row]}"
        if found.fault:
            faults.append(f"{name}: in its capability curve, {found.fault}. Correct net.{_POINT_TABLE}.")
        elif found.curve is not None:
            curves.setdefault(table, {})[row] = found.curve
        if found.warning:
            findings.append(Finding(found.warning, (name,)))
    return curves


def _curve_ids(net: pp.pandapowerNet) -> Iterator[tuple[str, int, float | None]]:
    """The table, the row and the curve's id of each element in service that has one."""
    for table in CURVE_TABLES:
        frame = net[table]
        if not len(frame.index) or not frame[CURVE_FLAG].values.any():
            continue
        columns = [column for column in _ID_COLUMNS if column in frame]
        for row in np.flatnonzero(frame[CURVE_FLAG].values & frame["in_service"].values).tolist():
            # SimBench sets the flag on gens that have no id, and pandapower then takes their plain limits.
            ids = [frame[column].iat[row] for column in columns if not is_empty(frame[column].iat[row])]
            if ids:
                yield table, row, number(ids[0])


@dataclass(frozen=True)
class _Found:
    curve: Curve | None = None
    fault: str | None = None
    warning: str | None = None


def _find(net: pp.pandapowerNet, curve_id: float | None) -> _Found:
    made = _characteristic_points(net, curve_id)
    listed = _table_points(net, curve_id)
    points = listed if made is None else made
    if points is None:
        return _Found(warning=_MISSING)
    if fault := _point_fault(points):
        return _Found(fault=fault)
    p_mw, q_min_mvar, q_max_mvar = points
    curve = Curve(p_mw, q_min_mvar, q_max_mvar, in_power_flow=made is not None)
    is_stale = listed is not None and not (listed.shape == points.shape and np.allclose(listed, points))
    return _Found(curve, warning=_STALE if is_stale else None)


def _characteristic_points(net: pp.pandapowerNet, curve_id: float | None) -> Reals | None:
    """The rows P, least Q and most Q, from the objects that pandapower evaluates. A spreadsheet loses those."""
    for name in _CHARACTERISTIC_TABLES:
        try:
            lower = net[name]["q_min_characteristic"].loc[curve_id]
            upper = net[name]["q_max_characteristic"].loc[curve_id]
            p_mw = np.array(lower.x_vals, float)
            if np.array_equal(p_mw, upper.x_vals, equal_nan=True):
                return np.array([p_mw, lower.y_vals, upper.y_vals], float)
            p_mw = np.union1d(p_mw, upper.x_vals)
            return np.array([p_mw, lower(p_mw), upper(p_mw)], float)
        except (KeyError, AttributeError, TypeError, ValueError):
            continue
    return None


def _table_points(net: pp.pandapowerNet, curve_id: float | None) -> Reals | None:
    table = net.get(_POINT_TABLE)
    if not isinstance(table, pd.DataFrame) or "id_q_capability_curve" not in table:
        return None
    ids, _ = numbers(table["id_q_capability_curve"].to_numpy(object))
    own = table[ids == curve_id].reindex(columns=_POINT_COLUMNS)
    return numbers(own.to_numpy(object))[0].T if len(own) else None


def _point_fault(points: Reals) -> str | None:
    p_mw, q_min_mvar, q_max_mvar = points
    if not points.size or not (np.abs(points) <= LARGEST).all():
        return f"each point needs an ordinary number in {', '.join(_POINT_COLUMNS)}"
    if (np.diff(p_mw) < 0).any():
        return "p_mw must rise from each point to the next"
    if (q_min_mvar > q_max_mvar).any():
        return f"q_min_mvar is above q_max_mvar at {p_mw[np.argmax(q_min_mvar > q_max_mvar)]:g} MW"
    return None
