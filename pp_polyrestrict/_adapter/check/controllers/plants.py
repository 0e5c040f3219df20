"""The elements whose Q a `DERController` sets."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ...._errors import name_some
from ...._model.arrays import Indices, Mask, Reals
from ...._model.plant import CurveKind, PlantCurve
from ...notes import Finding
from .elements import NotModelled, element_rows
from .q_models import plant_curves

_TABLES = ("sgen", "load", "storage")
_NOTABLE_Q_SHARE = 0.01  # of a rating. pandapower's default tolerance stays below this for any plant above 200 VA
_STOPS_EARLY = (
    "pp.runpp can stop {names} more than 1 % of a rating away from the Q of its model, and the answer holds for that "
    "Q alone. Lower the controller's max_q_error."
)


class PlantControl(NamedTuple):
    """The elements of one controller."""

    controller: str
    table: str
    rows: Indices
    sn_mva: Reals  # as the controller has kept it since it was made
    q_model: Any  # pandapower's
    curves: list[PlantCurve]


@dataclass(frozen=True, eq=False)
class Followers:
    """Rows of one table that follow one curve. It gives the cell `q_mvar`, which `scaling` then multiplies."""

    table: str
    rows: Indices
    sn_mva: Reals
    plant: PlantCurve
    is_clipped: bool  # whether `enforce_q_lims` keeps that cell within the row's Q limits

    @property
    def has_droop(self) -> bool:
        return self.plant.kind is not CurveKind.BY_POWER

    def subset(self, which: Mask | Indices) -> "Followers":
        return replace(self, rows=self.rows[which], sn_mva=self.sn_mva[which])

    def fixed_q(self, p_mw: Reals) -> Reals:
        """The Q at these powers that does not depend on the voltage. Cases may stand in rows."""
        return np.zeros(p_mw.shape) if self.has_droop else self.sn_mva * self.plant.curve(p_mw / self.sn_mva)


def read_plant_control(
    net: pp.pandapowerNet, name: str, controller: Any, known: dict[Any, PlantCurve], findings: list[Finding]
) -> PlantControl | None:
    """It is None for a controller with no Q model, which only feeds time series. `known` is as in `plant_curves`."""
    table = controller.element
    if table not in _TABLES:
        raise NotModelled(f"it acts on net.{table}. Let it act on one of {', '.join(_TABLES)}.")
    if controller.pqv_area is not None:
        raise NotModelled("its pqv_area is not modelled. Leave it out, and keep the Q model within the area.")
    if not np.isnan(np.asarray(controller.saturate_sn_mva, float)).all():
        raise NotModelled("its saturate_sn_mva is not modelled. Leave it out, and pass enforce_sn_mva=True.")
    rows = element_rows(net, table, controller.element_index)
    _check_kept_columns(controller)
    sn_mva = np.asarray(controller.sn_mva, float)
    _check_elements(net, controller, rows, sn_mva)
    if controller.q_model is None:
        return None
    curves = plant_curves(controller.q_model, len(rows), known)
    tolerance_mvar = np.multiply(controller.max_q_error, controller.damping_coef)  # it is tested on the damped step
    if (net[table]["in_service"].to_numpy()[rows] & (tolerance_mvar > _NOTABLE_Q_SHARE * sn_mva)).any():
        findings.append(Finding(_STOPS_EARLY, (name,)))
    return PlantControl(name, table, rows, sn_mva, controller.q_model, curves)


def _check_kept_columns(controller: Any) -> None:
    """A controller keeps some columns from when it was made, which pandapower reads both by place and by label."""
    labels = np.atleast_1d(controller.element_index)
    for column in ("bus", "sn_mva"):
        kept = getattr(controller, column)
        has_other_labels = isinstance(kept, pd.Series) and not np.array_equal(kept.index, labels)
        if has_other_labels or np.shape(kept) != labels.shape:
            raise NotModelled(f"its {column} no longer matches its element_index. Make the controller anew.")


def _check_elements(net: pp.pandapowerNet, controller: Any, rows: Indices, sn_mva: Reals) -> None:
    frame = net[controller.element]
    p_mw = frame["p_mw"].to_numpy()[rows]
    is_chosen = frame["controllable"].to_numpy()[rows]
    is_used = frame["in_service"].to_numpy()[rows]

    def refuse(which: Mask, text: str) -> None:
        if which.any():
            raise NotModelled(text.format(name_some(controller.element, frame.index[rows[which]])))

    refuse(is_used & ~(sn_mva > 0), "it was made while {} had no sn_mva. Set that, and make the controller anew.")
    has_moved = np.asarray(controller.bus) != frame["bus"].to_numpy()[rows]
    refuse(is_used & has_moved, "it was made while {} was at another bus. Make the controller anew.")
    if hasattr(controller, "p_series_mw"):
        is_overruled = is_chosen | (np.asarray(controller.p_series_mw, float) != p_mw)
        refuse(is_used & is_overruled, "it holds {} at the power of a past time series. Make the controller anew.")
    if controller.q_model is None:  # with one, this is tested for each time step
        may_be_negative = ~(frame.get("min_p_mw", frame["p_mw"] * np.nan).to_numpy()[rows] >= 0)
        is_negative = np.where(is_chosen, may_be_negative, p_mw < 0)
        refuse(is_used & is_negative, "it allows {} no negative power. Set p_mw and min_p_mw to 0 or more.")


def followers_of(net: pp.pandapowerNet, controls: Iterable[PlantControl], clips_sgens: bool) -> tuple[Followers, ...]:
    """The rows in service, in one group for each table and curve, however many controllers they have."""
    groups: dict[tuple[str, PlantCurve], list[tuple[int, float]]] = {}
    in_service = {table: net[table]["in_service"].to_numpy() for table in _TABLES}
    for control in controls:
        for row, sn_mva, curve in zip(control.rows.tolist(), control.sn_mva.tolist(), control.curves, strict=True):
            if in_service[control.table][row]:
                groups.setdefault((control.table, curve), []).append((row, sn_mva))
    followers = []
    for (table, curve), members in groups.items():
        rows, ratings = map(np.array, zip(*members, strict=True))
        followers.append(Followers(table, rows, ratings, curve, clips_sgens and table == "sgen"))
    return tuple(followers)
