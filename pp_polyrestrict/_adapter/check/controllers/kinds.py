"""Which of pandapower's own classes an object behaves as."""

import inspect
from typing import Any

# A power flow with `run_control` calls none of these.
_NOT_RUN = frozenset(("time_step", "finalize_step", "restore_init_state", "read_profiles", "set_recycle"))
# These are read once, while a property could give another value in each round, as for line-drop compensation.
_TAP_SETTINGS = ("side", "vm_lower_pu", "vm_upper_pu", "vm_set_pu", "tol", "check_tap_bounds")
_PLANT_SETTINGS = ("q_model", "pqv_area", "saturate_sn_mva", "bus", "sn_mva", "p_series_mw")
_SETTINGS = ("element", "element_index", *_TAP_SETTINGS, *_PLANT_SETTINGS)


def kind_of(thing: Any, kinds: tuple[type, ...]) -> type | None:
    """The first of these classes that it belongs to, unless it replaces a method of that class."""
    kind = next((kind for kind in kinds if isinstance(thing, kind)), None)
    if kind is None:
        return None
    added = [vars(own) for own in type(thing).__mro__ if own not in kind.__mro__]
    names = {name for members in (*added, vars(thing)) for name in members if not name.startswith("__")}
    is_changed = any(inspect.isroutine(getattr(kind, name, None)) for name in names - _NOT_RUN)
    return None if is_changed else kind


def computed_settings(thing: Any, kind: type) -> list[str]:
    """The settings that a subclass of this kind has made into properties."""
    own = {name: getattr(type(thing), name, None) for name in _SETTINGS}
    return [name for name in own if inspect.isdatadescriptor(own[name]) and own[name] is not getattr(kind, name, None)]


def copy_as(kind: type, thing: Any, **attributes: Any) -> Any:
    """A shallow copy of this class, with some attributes replaced. pandapower's own copies are deep, and slow."""
    other: Any = object.__new__(kind)
    vars(other).update(vars(thing), **attributes)
    return other
