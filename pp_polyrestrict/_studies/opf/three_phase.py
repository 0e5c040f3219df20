"""The optimal power flow on three phases."""

import math
import time
from typing import Any

import pandapower as pp

from ..._adapter.check.keywords import power_flow_options
from ..._adapter.notes import announce
from ..._adapter.read.reading import Purpose, read
from ..._adapter.read.uncertainty import Uncertainty, with_uncertainty
from ..._adapter.write.findings import net_findings
from ..._adapter.write.results import clear_results
from ..._errors import OptionError
from ..._search.run import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE, Budget
from ..._search.start import feasible_start
from ..pipeline.failures import explained
from ..pipeline.options import check_flags
from .result import OPFResult
from .solving import Fairness, solve
from .study import _check_options, _finish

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
    **pandapower_keywords: Any,
) -> OPFResult:
    """Minimise the net's cost, keeping the limits on every phase and each bus's `max_unbalance_percent`.

    Fills `net.res_*_3ph`, `net.res_cost` and `net.OPF_converged`. The answer is a local optimum, proved feasible and
    confirmed by `pp.runpp_3ph`. The arguments, the result and the errors are those of `runopp`.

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
    began = time.perf_counter()
    try:
        if given := [name for name in _BALANCED_ONLY if name in pandapower_keywords]:
            raise OptionError(f"{given[0]} is for balanced nets only. Leave it out, or use runopp.")
        options = power_flow_options(pandapower_keywords, runopp_3ph.__annotations__)
        check_flags(enforce_sn_mva=enforce_sn_mva)
        _check_options("moving_box", max_iterations, time_limit_s, tolerance, uncertainty, None, None, fairness)
        reading = read(net, Purpose(enforce_sn_mva=enforce_sn_mva, three_phase=True), options)
        reading = with_uncertainty(reading, uncertainty)
        notes = announce(net_findings(reading))
        budget = Budget(max_iterations, math.inf if time_limit_s is None else began + time_limit_s)
        with explained(reading):
            run = solve(reading, feasible_start(reading.formulation, reading.present), budget, fairness, tolerance)
        return _finish(net, reading, run, began, notes)
    except BaseException:
        clear_results(net, three_phase=True)
        raise
