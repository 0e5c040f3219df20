"""Which of pandapower's own classes an object behaves as."""

import inspect
from typing import Any

# A power flow with `run_control` calls none of these.
_NOT_RUN = frozenset(("time_step", "finalize_step", "restore_init_state", "read_profiles", "set_recycle"))


def kind_of(thing: Any, kinds: tuple[type, ...]) -> type | None:
    """The first of these classes that it belongs to, unless it replaces a method of that class."""
    kind = next((kind for kind in kinds if isinstance(thing, kind)), None)
    if kind is None:
        return None
    added = [vars(own) for own in type(thing).__mro__ if own not in kind.__mro__]
    names = {name for members in (*added, vars(thing)) for name in members if not name.startswith("__")}
    is_changed = any(inspect.isroutine(getattr(kind, name, None)) for name in names - _NOT_RUN)
    return None if is_changed else kind


def copy_as(kind: type, thing: Any, **attributes: Any) -> Any:
    """A shallow copy of this class, with some attributes replaced. pandapower's own copies are deep, and slow."""
    other: Any = object.__new__(kind)
    vars(other).update(vars(thing), **attributes)
    return other
