"""The keywords that scripts pass to `pp.runopp`, and the power flow options among them."""

import difflib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import OptionError
from .values import LARGEST

_FLAG = (True, False)
# The options that change the model, and the values that each takes. None stands for a number, 0 or more.
MODEL_OPTIONS: dict[str, tuple[Any, ...] | None] = {
    "calculate_voltage_angles": (*_FLAG, "auto"),
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "switch_rx_ratio": None,
    "neglect_open_switch_branches": _FLAG,
    "consider_line_temperature": _FLAG,
    "voltage_depend_loads": _FLAG,
    "enforce_p_lims": _FLAG,
    "enforce_q_lims": _FLAG,
}
RUN_CONTROL = "run_control"  # it changes the model too, but `pp.runpp` does not take it from `user_pf_options`
_CHANGING_THE_MODEL = {**MODEL_OPTIONS, RUN_CONTROL: _FLAG}
# The only value that is modelled, and what it stands for.
_ONE_VALUE = {
    "OPF_FLOW_LIM": (2, "max_loading_percent limits the current"),
    "trafo_loading": ("current", "max_loading_percent limits the current"),
    "PF_DC": (False, "the power flow is AC"),
    "ac": (True, "the power flow is AC"),
    "distributed_slack": (False, "each slack balances its own part of the net"),
    "tdpf": (False, "a line's temperature does not follow its current"),
}
# fmt: off
_NO_EFFECT = frozenset((
    # pp.runopp and PYPOWER
    "verbose", "check_connectivity", "suppress_warnings", "delta", "init", "numba", "use_umfpack", "permc_spec",
    "lightsim2grid", "cost_function", "VERBOSE", "INIT", "ENFORCE_Q_LIMS", "RETURN_RAW_DER",
    # pp.runpp, whose options scripts often hand to both
    "algorithm", "max_iteration", "tolerance_mva", "init_vm_pu", "init_va_degree", "v_debug", "delta_q",
    "tdpf_delay_s", "tdpf_update_r_theta",
    # run_timeseries and run_control
    "run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level", "progress_function",
    "output_writer", "start_step", "stop_step", "max_iter",
))
# fmt: on
_SOLVER_PREFIXES = ("PDIPM_", "SCPDIPM_", "OPF_", "OUT_", "PF_", "GRB_")
_KNOWN = frozenset((*_CHANGING_THE_MODEL, *_ONE_VALUE, *_NO_EFFECT))


def power_flow_options(keywords: Mapping[str, Any], own: Iterable[str] = (), caller: str = "runopp") -> dict[str, Any]:
    """The keywords that change the model, as overrides for `user_pf_options`. The others only steer a solver.

    `own` names the other parameters of the function `caller`, so that a misspelling of one of them gets a hint too.
    """
    for name in keywords:
        if not _is_known(name):
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}.{_hint(name, own)}")
    for name, value in keywords.items():
        if name in _ONE_VALUE:
            usual, meaning = _ONE_VALUE[name]
            if not _is_one_of(value, (usual,)):
                raise OptionError(f"{name}={value!r} is not modelled: {meaning}. Leave it out, or pass {usual!r}.")
        if fault := option_fault(name, value):
            raise OptionError(fault)
    return {name: value for name, value in keywords.items() if name in _CHANGING_THE_MODEL}


def _is_known(name: str) -> bool:
    # A misspelt OPF_FLOW_LIM must not pass for one of the solver's settings.
    steers_solver = name.startswith(_SOLVER_PREFIXES) and not name.startswith("OPF_FLOW")
    return name in _KNOWN or steers_solver


def _hint(name: str, own: Iterable[str]) -> str:
    spelling = {word.lower(): word for word in (*sorted(_KNOWN, reverse=True), *own)}
    close = difflib.get_close_matches(name.lower(), spelling, 1)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def option_fault(name: str, value: Any) -> str | None:
    """pandapower would take "False" as true, and drop the iron losses for an unknown `trafo3w_losses`."""
    if name not in _CHANGING_THE_MODEL:
        return None
    choices = _CHANGING_THE_MODEL[name]
    if choices is None:
        usable = isinstance(value, Real) and not value < 0 and value <= LARGEST
        return None if usable else f"{name} is {value!r}. Use a number, 0 or more."
    ignores_case = name == "trafo3w_losses" and isinstance(value, str)
    if _is_one_of(value.lower() if ignores_case else value, choices):
        return None
    return f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}."


def _is_one_of(value: Any, choices: tuple[Any, ...]) -> bool:
    return isinstance(value, str | Real | np.bool_) and value in choices
