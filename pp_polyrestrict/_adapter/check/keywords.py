"""The keywords that scripts pass to `pp.runopp`, and the power flow options among them."""

import difflib
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..._errors import OptionError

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
    "algorithm", "max_iteration", "tolerance_mva", "init_vm_pu", "init_va_degree", "v_debug", "delta_q", "run_control",
    "tdpf_delay_s", "tdpf_update_r_theta",
    # run_timeseries and run_control
    "run", "recycle", "only_v_results", "continue_on_divergence", "check_each_level", "progress_function",
    "output_writer", "start_step", "stop_step", "max_iter",
))
# fmt: on
_SOLVER_PREFIXES = ("PDIPM_", "SCPDIPM_", "OPF_", "OUT_", "PF_", "GRB_")


def power_flow_options(keywords: Mapping[str, Any], own: Iterable[str] = ()) -> dict[str, Any]:
    """The keywords that change the model, as overrides for `user_pf_options`. The others only steer a solver.

    `own` names the caller's other parameters, so that a misspelling of one of them gets a hint too.
    """
    known = {*MODEL_OPTIONS, *_ONE_VALUE, *_NO_EFFECT}
    for name in keywords:
        # A misspelt OPF_FLOW_LIM must not pass for one of the solver's settings.
        if name not in known and (not name.startswith(_SOLVER_PREFIXES) or name.startswith("OPF_FLOW")):
            spelt = {word.lower(): word for word in (*sorted(known, reverse=True), *own)}
            close = difflib.get_close_matches(name.lower(), spelt, 1)
            hint = f" Did you mean {spelt[close[0]]!r}?" if close else ""
            raise TypeError(f"runopp() got an unexpected keyword argument {name!r}.{hint}")
    for name, value in keywords.items():
        if name in _ONE_VALUE and not _is_one_of(value, _ONE_VALUE[name][:1]):
            usual, meaning = _ONE_VALUE[name]
            raise OptionError(f"{name}={value!r} is not modelled: {meaning}. Leave it out, or pass {usual!r}.")
        if fault := option_fault(name, value):
            raise OptionError(fault)
    return {name: value for name, value in keywords.items() if name in MODEL_OPTIONS}


def option_fault(name: str, value: Any) -> str | None:
    """pandapower would take "False" as true, and drop the iron losses for an unknown `trafo3w_losses`."""
    if name not in MODEL_OPTIONS:
        return None
    choices = MODEL_OPTIONS[name]
    if choices is None:
        usable = isinstance(value, Real) and 0 <= float(value) < math.inf
        return None if usable else f"{name} is {value!r}. Use a number, 0 or more."
    if _is_one_of(value.lower() if name == "trafo3w_losses" and isinstance(value, str) else value, choices):
        return None
    return f"{name} is {value!r}. Use one of {', '.join(map(repr, choices))}."


def _is_one_of(value: Any, choices: tuple[Any, ...]) -> bool:
    return isinstance(value, str | Real | np.bool_) and value in choices
