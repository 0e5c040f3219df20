"""The transformers that a `DiscreteTapControl` or a `ContinuousTapControl` moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

from ...._model.arrays import Indices, Reals
from ...notes import Finding
from ..schema import TAP_SIDES
from ..values import is_whole
from .elements import NotModelled, by_element, element_rows

# With check_tap_bounds=False a tap has no ends. No net that has a power flow needs turns beyond these.
_ENDLESS_TURNS = (0.25, 4.0)
_ROUNDING_PU = 1e-12  # a band that was meant to be one step wide may miss that by this much
_IDLE = (
    "pandapower does not apply the tap_pos of {names}, so its controller has no effect, here as in pp.runpp. "
    'Set tap_changer_type to "Ratio", and fill in tap_neutral and tap_step_percent. A tap at the star point also '
    "needs a tap_step_degree of 0."
)


@dataclass(frozen=True)
class TapControl:
    """One transformer under a controller. Its *turns* are those of the tapped winding, as a share of the rated ones."""

    controller: str
    et: str
    row: int
    label: int
    side: str  # whose bus it regulates
    tap_side: str
    at_star_point: bool
    is_stepping: bool
    low_pu: float  # it rests between these two voltages
    high_pu: float
    neutral: float
    step: float  # the change in the turns from one position to the next, with its sign
    position: float  # in the table
    ends: tuple[float, float]  # the least and the most position
    levels: frozenset[float] = frozenset()  # on which its controller runs
    # The rows whose voltages can set its tap moving. A ContinuousTapControl moves all its taps until all are at rest.
    prompting_rows: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.et} {self.label}"

    def turns(self, position: float) -> float:
        return 1 + self.step * (position - self.neutral)

    def factor(self, position: float) -> float:
        """The model's factor at a position. At the star point, pandapower divides the turns of the other end."""
        ratio = self.turns(position) / self.turns(self.position)
        return 1 / ratio if self.at_star_point else ratio

    def position_at(self, factor: float) -> float:
        ratio = 1 / factor if self.at_star_point else factor
        return self.neutral + (ratio * self.turns(self.position) - 1) / self.step

    @property
    def factor_range(self) -> list[float]:
        return sorted(self.factor(position) for position in self.ends)


def read_tap_controls(
    net: pp.pandapowerNet, name: str, controller: Any, level: Any, findings: list[Finding]
) -> list[TapControl]:
    """The transformers of a tidy net on which a controller has an effect."""
    et = controller.element
    if et not in TAP_SIDES or controller.side not in TAP_SIDES[et]:
        raise NotModelled(f"it regulates the side {controller.side!r} of a {et}. Correct its element and side.")
    rows = element_rows(net, et, controller.element_index)
    if _has_nothing_to_do(net, controller, rows):
        return []
    is_stepping = isinstance(controller, DiscreteTapControl)
    is_bounded = is_stepping or bool(controller.check_tap_bounds)
    levels = frozenset(np.asarray(level, float).ravel().tolist())
    all_rows = tuple(rows.tolist())
    controls = []
    for row, (low_pu, high_pu) in zip(all_rows, _bands(controller, len(rows)).T.tolist(), strict=True):
        cells = net[et].iloc[row]
        if not cells.in_service:
            continue
        _check_tap_changer(et, cells)
        at_star_point = et == "trafo3w" and bool(cells.get("tap_at_star_point", False))
        step = _step(cells, at_star_point)
        if not step:
            findings.append(Finding(_IDLE, (f"{et} {cells.name}",)))
            continue
        if not is_stepping and cells.tap_step_percent < 0:  # its `control_step` takes that sign into account twice
            raise NotModelled(
                f"with a negative tap_step_percent, pandapower would move the tap of {et} {cells.name} the wrong way. "
                "Make it positive, and count the positions the other way round."
            )
        control = TapControl(
            controller=name,
            et=et,
            row=row,
            label=int(cells.name),
            side=controller.side,
            tap_side=cells.tap_side,
            at_star_point=at_star_point,
            is_stepping=is_stepping,
            low_pu=low_pu,
            high_pu=high_pu,
            neutral=float(cells.tap_neutral),
            step=step,
            position=float(cells.get("tap_pos", np.nan)),
            ends=_ends(cells, step, is_bounded),
            levels=levels,
            prompting_rows=(row,) if is_stepping else all_rows,
        )
        _check_range(control)
        if control.ends[0] < control.ends[1]:
            _check_band(control)
            controls.append(control)
    return controls


def _has_nothing_to_do(net: pp.pandapowerNet, controller: Any, rows: Indices) -> bool:
    """pandapower skips a controller if each of its transformers is out of service or regulates an ext_grid's bus."""
    table = net[controller.element]
    slack_buses = net.ext_grid.bus.to_numpy()[net.ext_grid.in_service.to_numpy()]
    at_slack = np.isin(table[f"{controller.side}_bus"].to_numpy()[rows], slack_buses)
    return not (table.in_service.to_numpy()[rows] & ~at_slack).any()


def _bands(controller: Any, count: int) -> Reals:
    """The lowest and the highest voltage at which each rests, as (2, transformers)."""
    if isinstance(controller, DiscreteTapControl):
        return np.array([by_element(controller, edge, count) for edge in ("vm_lower_pu", "vm_upper_pu")])
    target = by_element(controller, "vm_set_pu", count)
    tolerance = by_element(controller, "tol", count)
    if not ((tolerance > 0) & (tolerance < 1)).all():
        raise NotModelled("its tol is not between 0 and 1. Set it to a small number, such as 0.001.")
    return np.array([target / (1 + tolerance), target / (1 - tolerance)])


def _check_tap_changer(et: str, cells: pd.Series) -> None:
    name = f"{et} {cells.name}"
    if cells.controllable:
        raise NotModelled(f"{name} is controllable too. Set that to False, or take the controller out of service.")
    if cells.get("tap_side") not in TAP_SIDES[et]:
        raise NotModelled(f"{name} has no tap_side. Set it to one of {', '.join(TAP_SIDES[et])}.")
    for column in ("tap_dependency_table", "tap_dependent_impedance"):
        if cells.get(column, False):
            raise NotModelled(f"{name} takes its values from a characteristic. Set {column} to False.")
    is_ideal = cells.get("tap_changer_type", "Ideal" if cells.get("tap_phase_shifter") else None) == "Ideal"
    if is_ideal or np.nan_to_num(cells.get("tap_step_degree", 0.0)) % 180:
        raise NotModelled(f'the tap of {name} shifts the phase. Use a "Ratio" tap with a tap_step_degree of 0.')


def _step(cells: pd.Series, at_star_point: bool) -> float:
    """It is 0 where pandapower does not apply the tap. A net from pandapower 2 has tap_phase_shifter for a type."""
    changer_type = cells.get("tap_changer_type", "Ratio" if "tap_phase_shifter" in cells else None)
    degree = cells.get("tap_step_degree", np.nan)
    lacks_angle = np.isnan(degree) and at_star_point
    if changer_type not in ("Ratio", "Symmetrical") or np.isnan(cells.get("tap_neutral", np.nan)) or lacks_angle:
        return 0.0
    direction = -1 if np.nan_to_num(degree) % 360 else 1
    return direction * float(np.nan_to_num(cells.get("tap_step_percent", 0.0))) / 100


def _ends(cells: pd.Series, step: float, is_bounded: bool) -> tuple[float, float]:
    if is_bounded:
        return float(cells.get("tap_min", np.nan)), float(cells.get("tap_max", np.nan))
    least, most = sorted(float(cells.tap_neutral + (turns - 1) / step) for turns in _ENDLESS_TURNS)
    return least, most


def _check_range(control: TapControl) -> None:
    least, most = control.ends
    if not least <= control.position <= most:
        raise NotModelled(f"the tap_pos of {control.name} does not lie from its tap_min to its tap_max. Set all three.")
    if control.is_stepping and not is_whole(np.array([least, control.position, most])).all():
        raise NotModelled(f"{control.name} needs whole numbers in tap_pos, tap_min and tap_max. Round them.")
    if not all(0 < control.turns(position) < np.inf for position in control.ends):
        raise NotModelled(f"{control.name} has no ratio at one end of its range. Correct tap_min and tap_max.")


def _check_band(control: TapControl) -> None:
    if not 0 < control.low_pu < control.high_pu:
        raise NotModelled(f"its band for {control.name} is empty. Give it positive voltages, the lower one first.")
    if control.is_stepping and control.high_pu - control.low_pu < abs(control.step) - _ROUNDING_PU:
        raise NotModelled(
            f"its band is narrower than a step of {control.name}, so it may never come to rest. "
            f"Make the band wider than {abs(control.step):g} pu."
        )
