"""The controllers in `net.controller`, as `pp.runpp(net, run_control=True)` runs them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import DERController
from pandapower.control.controller.pq_control import PQController

from ...._model.plant import PlantCurve
from ...notes import Finding
from ..values import flag
from .elements import NotModelled
from .kinds import computed_settings, copy_as, kind_of
from .plants import PlantControl, read_plant_control
from .taps import TapControl, read_tap_controls

_FOR_TAPS = (DiscreteTapControl, ContinuousTapControl)
_ONLY_FOR_TIME_SERIES = (PQController, ConstControl, Controller)  # a subclass comes before its base
_UNKNOWN = (
    "this kind of controller is not modelled. Take it out of service, or use a DiscreteTapControl, a "
    "ContinuousTapControl or a DERController with pandapower's own methods."
)
_THREE_PHASES = "controllers are not modelled on three phases. Take it out of service, or study the balanced net."


class Listed(NamedTuple):
    """A row of `net.controller`."""

    name: str
    controller: Any
    level: Any  # a number, or several


@dataclass(frozen=True, eq=False)
class Controllers:
    """The controllers that have an effect."""

    listed: tuple[Listed, ...] = ()  # with copies of the user's objects
    taps: tuple[TapControl, ...] = ()
    plants: tuple[PlantControl, ...] = ()
    findings: tuple[Finding, ...] = ()  # on those that look as if they had one

    def __bool__(self) -> bool:
        return bool(self.listed)

    def table(self) -> pd.DataFrame:
        """A `net.controller` with new copies of them. All see the same results in a round, so their order is free."""
        objects = [
            copy_as(type(each.controller), each.controller, index=index, p_curtailment=0)
            for index, each in enumerate(self.listed)
        ]
        table = pd.DataFrame({"object": objects, "level": [each.level for each in self.listed]})
        return table.assign(in_service=True, order=0.0, initial_run=True, recycle=False)


def controllers_in_service(net: pp.pandapowerNet) -> Iterator[Listed]:
    table = net.get("controller")
    if table is None or not len(table):
        return
    levels = table["level"] if "level" in table else np.zeros(len(table))
    for label, controller, used, level in zip(table.index, table["object"], table["in_service"], levels, strict=True):
        if flag(used) != 0:
            yield Listed(f"controller {label} ({type(controller).__name__})", controller, level)


def read_controllers(
    net: pp.pandapowerNet, work: pp.pandapowerNet, three_phase: bool, refusals: list[str]
) -> Controllers:
    """The controllers of the user's net, on the tables of its tidy copy. What is not modelled joins `refusals`."""
    listed = []
    findings: list[Finding] = []
    taps: list[TapControl] = []
    plants: list[PlantControl] = []
    curves: dict[Any, PlantCurve] = {}
    for name, controller, level in controllers_in_service(net):
        kind = kind_of(controller, (*_FOR_TAPS, DERController, *_ONLY_FOR_TIME_SERIES))
        if kind in _ONLY_FOR_TIME_SERIES:
            continue
        try:
            if kind is None:
                raise NotModelled(_UNKNOWN)
            if computed := computed_settings(controller, kind):
                raise NotModelled(
                    f"its {computed[0]} is a property, which may change as it runs. Make it a plain value."
                )
            own_taps = read_tap_controls(work, name, controller, level, findings) if kind in _FOR_TAPS else []
            plant = read_plant_control(work, name, controller, curves, findings) if kind is DERController else None
        except NotModelled as reason:
            refusals.append(f"{name}: {reason}")
            continue
        if own_taps or plant:
            listed.append(Listed(name, copy_as(kind, controller, data_source=None), level))
            taps += own_taps
            plants += [plant] if plant else []
    if three_phase:
        refusals += [f"{each.name}: {_THREE_PHASES}" for each in listed]
        return Controllers()
    controllers = Controllers(tuple(listed), tuple(taps), tuple(plants), tuple(findings))
    refusals += _shared_elements(work, controllers)
    refusals += _left_behind(listed)
    return controllers


def _shared_elements(net: pp.pandapowerNet, controllers: Controllers) -> Iterator[str]:
    """Two controllers of one element would work against each other."""
    named = [(tap.controller, tap.et, tap.row) for tap in controllers.taps]
    named += [(plant.controller, plant.table, row) for plant in controllers.plants for row in plant.rows.tolist()]
    counts = Counter((et, row) for _, et, row in named)
    for name, et, row in named:
        if counts[et, row] > 1:
            yield f"{name}: {et} {net[et].index[row]} is under more than one controller. Leave it one."


def _left_behind(listed: list[Listed]) -> Iterator[str]:
    """pandapower runs the levels one after another, and never goes back to one that a later level has disturbed."""
    highest = [np.max(np.asarray(each.level, float), initial=-np.inf) for each in listed]
    last = np.nanmax([-np.inf, *highest])
    for each, level in zip(listed, highest, strict=True):
        if level != last:
            yield (
                f"{each.name}: it does not run on the last level, so later controllers can leave it away from its "
                "set-point. Give all controllers that act one level in net.controller."
            )
