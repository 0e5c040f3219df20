"""Open what version 0.1.0 pickled.

Its pickles name each class by the private module that it then lay in. The public classes now name the package alone,
so the first table is complete. The second grows when a class moves that a region of that version held.
"""

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from ._studies.feeder import Feeder, from_pandapower

_PUBLIC = {
    "_adapter.write.crosscheck": "Validation",
    "_algorithms.run": "StopReason",
    "_studies.bound": "LowerBound",
    "_studies.flexibility": "FlexibilityArea",
    "_studies.paper": "WangRegion",
    "_studies.profiles": "ProfileResult",
    "_studies.region": "Region",
    "_studies.result": "OPFResult",
    "_studies.schedule_result": "Schedule",
}

# What a Feeder or a region held inside. They are built again from the net in it, so these only have to open.
_PRIVATE = {
    "_adapter.private": ("Case",),
    "_adapter.read.columns": ("Columns",),
    "_adapter.read.layout": ("Group", "Layout"),
    "_adapter.read.limits": ("NetLimits",),
    "_adapter.read.network": ("Grid",),
    "_adapter.read.powers": ("Powers",),
    "_adapter.read.reading": ("Purpose", "Reading", "Source"),
    "_adapter.read.sources": ("Sources",),
    "_adapter.read.voltage_limits": ("VoltageLimits",),
    "_algorithms.corners": ("Explorer",),
    "_formulations.branch_flow.box": ("Anchor",),
    "_formulations.branch_flow.factors": ("Elimination", "Factors"),
    "_formulations.branch_flow.feeder": ("Feeder",),
    "_formulations.branch_flow.formulation": ("BranchFlow", "TreePoint"),
    "_formulations.nodal.equations": ("Circuit", "Jacobian"),
    "_formulations.nodal.formulation": ("Nodal", "NodalPoint"),
    "_formulations.nodal.polytope": ("_System",),
    "_formulations.nodal.remainders": ("Remainders",),
    "_formulations.paper.restriction": ("PaperModel",),
    "_formulations.polytope": ("Polytope",),
    "_model.arrays": ("Pattern",),
    "_model.cost": ("Cost", "Lines"),
    "_model.limits": ("Limits",),
    "_model.network": ("Branches", "Network"),
    "_model.problem": ("Demand", "Problem"),
    "_model.quantities": ("Quantities",),
    "_model.tree": ("Reduction", "Tree"),
    "_model.units": ("Units",),
    "_studies.anchoring": ("TableReader",),
    "_studies.region_matrices": ("Matrices",),
}


class _Record:
    """Keeps the attributes of an object whose class is gone."""

    holds = None  # a meshed region pickled this method of its polytope by name

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


class _OldFeeder:
    """Turns into today's Feeder of the net that it holds."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = vars(vars(state["_reading"])["source"])
        net = source["as_given"]
        net["user_pf_options"] = source["options"]
        vars(self).update(vars(from_pandapower(net)), version="")
        self.__class__ = Feeder  # type: ignore[assignment]


def restore_paths(public: Mapping[str, Any]) -> None:
    """Let pickle find each of the old names."""
    for path, name in _PUBLIC.items():
        vars(_module(path)).setdefault(name, public[name])
    for path, names in _PRIVATE.items():
        for name in names:
            vars(_module(path)).setdefault(name, _Record)
    vars(_module("_studies.model"))["Feeder"] = _OldFeeder


def _module(path: str) -> ModuleType:
    """The package's module at this path. Where there is none, an empty one stands in for it."""
    name = f"{__package__}.{path}"
    if parent := path.rpartition(".")[0]:
        _module(parent)
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))
