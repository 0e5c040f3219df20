"""Open what the first release pickled.

Its pickles name each class by the private module that it then lay in. The public classes now name the package alone,
so this table is complete: no later move adds to it.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

_RESULTS = {
    "_adapter.write.crosscheck": "Validation",
    "_algorithms.run": "StopReason",
    "_studies.bound": "LowerBound",
    "_studies.flexibility": "FlexibilityArea",
    "_studies.profiles": "ProfileResult",
    "_studies.result": "OPFResult",
    "_studies.schedule_result": "Schedule",
}


def restore_paths(public: Mapping[str, Any]) -> None:
    """Let pickle find each of the old names."""
    for module, name in _RESULTS.items():
        setattr(_module(module), name, public[name])


def _module(path: str) -> ModuleType:
    """The package's module at this path. Where there is none, an empty one stands in for it."""
    name = f"{__package__}.{path}"
    if name not in sys.modules:
        if parent := path.rpartition(".")[0]:
            _module(parent)
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]
