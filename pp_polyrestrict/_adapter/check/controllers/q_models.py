"""pandapower's Q models as tables. The values come from each model's own `step`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pandapower.control.controller.DERController import DERBasics, QModels

from ...._errors import OptionError
from ...._model.arrays import Reals
from ...._model.curve import Curve
from ...._model.plant import CurveKind, PlantCurve
from .elements import NotModelled, by_element
from .kinds import kind_of

_CONSTANT = (QModels.QModelConstQ, QModels.QModelCosphiSn)
_PROPORTIONAL = (QModels.QModelCosphiP, QModels.QModelCosphiPQ)
# For each model with a curve: the attribute that holds it, its class, and the names of its points' two coordinates.
_CURVED = {
    QModels.QModelQVCurve: ("qv_curve", DERBasics.QVCurve, "vm_points_pu", "q_points_pu"),
    QModels.QModelCosphiVCurve: ("cosphi_v_curve", DERBasics.CosphiVCurve, "vm_points_pu", "cosphi_points"),
    QModels.QModelCosphiPCurve: ("cosphi_p_curve", DERBasics.CosphiPCurve, "p_points_pu", "cosphi_points"),
}
_MODELS = (*_CONSTANT, *_PROPORTIONAL, *_CURVED)

_TABLE_ERROR = 1e-6  # as a share of the plant's size, where a curve is not made of straight lines
_SHORTEST_PIECE = 1e-13  # shorter ones would be rounding. At a power factor of 1, a curve starts like a square root
_TESTED = np.array([0.25, 0.5, 0.75])  # the places in each piece at which its error is measured
_MOST_POWER = 1e4  # of the rating. A table of the power ends here, which no plant reaches
_LEAST_COS_PHI = 0.05  # towards 0, Q grows without end


def read_q_model(q_model: Any) -> PlantCurve:
    """The curve of the option `q_model`."""
    try:
        return plant_curves(q_model, 1, {})[0]
    except NotModelled as reason:
        raise OptionError(f"q_model cannot be used: {reason}") from None


def plant_curves(model: Any, count: int, known: dict[Any, PlantCurve]) -> list[PlantCurve]:
    """The curve of each of so many elements. Models that are alike share one, which is kept in `known`."""
    if isinstance(model, str):
        raise NotModelled(f"its Q model is only the text {model!r}, as pp.to_json leaves it. Make the model anew.")
    kind = kind_of(model, _MODELS)
    if kind is None:
        names = ", ".join(each.__name__ for each in _MODELS)
        raise NotModelled(f"a {type(model).__name__} is not modelled as a Q model. Use one of {names}.")
    if kind in _CURVED:
        x, y = _points(model, kind)
        key = (kind, x.tobytes(), y.tobytes())
        if key not in known:
            known[key] = _table(model, kind, x, y)
        return [known[key]] * count
    by_element(model, "q_pu" if kind is QModels.QModelConstQ else "cosphi", count)
    if kind is QModels.QModelConstQ and np.shape(model.q_pu) not in ((), (count,)):
        raise NotModelled("its q_pu is a list, but not one with a number for each of its elements. Correct it.")
    if kind is QModels.QModelCosphiPQ:
        _check_power_factors(model.cosphi)
    ends = [np.broadcast_to(model.step(np.ones(count), np.full(count, p)), count) for p in (0.0, _MOST_POWER)]
    powers = np.array([0.0, _MOST_POWER])
    lines = np.array(ends, float).T
    return [known.setdefault(tuple(line), PlantCurve(Curve(powers, line), CurveKind.BY_POWER)) for line in lines]


def _points(model: Any, kind: type) -> tuple[Reals, Reals]:
    attribute, curve_class, x_name, y_name = _CURVED[kind]
    curve = getattr(model, attribute)
    if kind_of(curve, (curve_class,)) is None:
        raise NotModelled(f"a {type(curve).__name__} is not modelled as a curve. Use a {curve_class.__name__}.")
    count = np.size(getattr(curve, x_name))
    x = by_element(curve, x_name, count)
    y = by_element(curve, y_name, count)
    is_jump = (np.diff(x) == 0) & (np.diff(y) != 0)
    if not count or np.size(getattr(curve, y_name)) != count or (np.diff(x) < 0).any() or is_jump.any():
        raise NotModelled(f"the {x_name} of its curve do not rise. Give rising ones, each with one of {y_name}.")
    x, first = np.unique(x, return_index=True)
    return x, y[first]


def _check_power_factors(cos_phi: Any) -> None:
    if not ((np.abs(cos_phi) >= _LEAST_COS_PHI) & (np.abs(cos_phi) <= 1)).all():
        raise NotModelled(f"it has a power factor beyond 1, or within {_LEAST_COS_PHI} of 0. Correct it.")


def _table(model: Any, kind: type, x: Reals, y: Reals) -> PlantCurve:
    def of_voltage(vm: Reals) -> Reals:
        return np.asarray(model.step(vm_pu=vm, p_pu=np.ones(len(vm))), float)

    def of_power(p: Reals) -> Reals:
        return np.asarray(model.step(vm_pu=np.ones(len(p)), p_pu=p), float)

    if kind is QModels.QModelQVCurve:
        return PlantCurve(Curve(x, of_voltage(x)), CurveKind.BY_VOLTAGE)
    _check_power_factors(y)
    # Between two power factors of opposite signs, pandapower goes through 1, where the curve is upright.
    knots = np.union1d(x, Curve(x, np.where(y < 0, y + 2, y)).crossings(1.0))
    if kind is QModels.QModelCosphiVCurve:
        return PlantCurve(_refined(of_voltage, knots), CurveKind.FACTOR_BY_VOLTAGE)
    knots = np.union1d(np.clip(knots, 0.0, _MOST_POWER), [0.0, _MOST_POWER])
    return PlantCurve(_refined(of_power, knots), CurveKind.BY_POWER)


def _refined(function: Callable[[Reals], Reals], knots: Reals) -> Curve:
    """A table of the function. Each piece between these knots is halved until it is close enough."""
    while True:
        curve = Curve(knots, function(knots))
        width = np.diff(knots)
        tested = (knots[:-1, None] + width[:, None] * _TESTED).ravel()
        if not len(tested):
            return curve
        error = np.abs(function(tested) - curve(tested)).reshape(-1, len(_TESTED)).max(axis=1)
        is_coarse = (error > _TABLE_ERROR) & (width > _SHORTEST_PIECE)
        if not is_coarse.any():
            return curve
        knots = np.union1d(knots, (knots[:-1] + width / 2)[is_coarse])
