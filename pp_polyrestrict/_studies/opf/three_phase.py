"""The optimal power flow on three phases."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import pandapower as pp
import pandas as pd

from ..._adapter import Uncertainty
from ..._errors import OptionError
from ..._search.run import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE
from ..pipeline import Study
from .result import OPFResult
from .solving import Fairness
from .study import optimal_power_flow, results_cleared_on_failure

_BALANCED_ONLY = ("method", "bound", "epsilon")


def runopp_3ph(
    net: pp.pandapowerNet,
    *,
    max_iterations: int = DEFAULT_ITERATIONS,
    time_limit_s: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    enforce_sn_mva: bool = False,
    uncertainty: Uncertainty = None,
    fairness: Fairness = None,
    max_switch_operations: int | None = None,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outages: Mapping[str, Any] | Literal["all"] | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> OPFResult:
    """Minimise the net's cost, keeping the limits on every phase and each bus's `max_unbalance_percent`.

    Fills `net.res_*_3ph`, `net.res_cost` and `net.OPF_converged`. The answer is a local optimum, proved feasible and
    confirmed by `pp.runpp_3ph`. It is `runopp` with `three_phase=True`.

    The units are the controllable asymmetric loads and sgens, with limits such as `max_p_a_mw`, and the controllable
    loads, sgens and storage, which split evenly. A power with no limits keeps its present value.

    Example:
        >>> import pandapower as pp, pandapower.networks as pn, pp_polyrestrict as pr
        >>> net = pn.ieee_european_lv_asymmetric()
        >>> net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, 1.1
        >>> pv = pp.create_asymmetric_sgen(net, 899)
        >>> net.asymmetric_sgen[["controllable", "min_p_c_mw", "max_p_c_mw"]] = True, 0.0, 0.02
        >>> _ = pp.create_poly_cost(net, pv, "asymmetric_sgen", cp1_eur_per_mw=-1.0)
        >>> pr.runopp_3ph(net).setpoints.p_c_mw.round(3).tolist()
        [0.011]
    """
    with results_cleared_on_failure(net, three_phase=True):
        for name in _BALANCED_ONLY:
            if name in pandapower_keywords:
                raise OptionError(f"{name} is for balanced nets only. Leave it out, or use runopp.")
        study = Study(
            "runopp_3ph",
            pandapower_keywords,
            max_iterations=max_iterations,
            time_limit_s=time_limit_s,
            tolerance=tolerance,
            enforce_sn_mva=enforce_sn_mva,
            uncertainty=uncertainty,
            fairness=fairness,
            max_switch_operations=max_switch_operations,
            three_phase=True,
            cases=cases,
            outages=outages,
            executor=executor,
            progress=progress,
        )
        return optimal_power_flow(study, net)
