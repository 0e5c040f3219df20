"""The optimal power flow."""

import math
import time
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter.check.keywords import power_flow_options
from ..._adapter.notes import Finding, announce
from ..._adapter.read.positions import Positions, read_positions
from ..._adapter.read.reading import Reading, read
from ..._adapter.read.uncertainty import Uncertainty, with_uncertainty
from ..._adapter.write.crosscheck import cross_check
from ..._adapter.write.findings import answer_findings, net_findings, unsupplied
from ..._adapter.write.results import clear_results, write_results
from ..._adapter.write.setpoints import setpoint_table
from ..._errors import OptionError
from ..._search.run import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE, Budget, Run
from ..._search.sensitivity import lagrangian
from ..bound import with_bound
from ..pipeline.failures import explained
from ..pipeline.options import check_choice, check_count, check_flags, check_number, check_paper_option
from ..regions.paper import run_paper
from .discrete import Answer, solve_with_positions
from .result import OPFResult, binding_table
from .solving import Fairness, check_fairness, opf_purpose

_LARGEST_TOLERANCE = 1e-3  # pandapower's delta is 1e-10 by default, and the paper's 0.1
_PAPERS_DELTA = (
    "delta={figure} has no effect: here it is pp.runopp's tolerance on the power limits, which are kept exactly. "
    'If you meant the voltage radius of the paper, pass method="paper".'
)


def runopp(
    net: pp.pandapowerNet,
    *,
    method: Literal["moving_box", "paper"] = "moving_box",
    max_iterations: int = DEFAULT_ITERATIONS,
    time_limit_s: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    enforce_sn_mva: bool = False,
    uncertainty: Uncertainty = None,
    bound: bool = False,
    delta: float | None = None,
    epsilon: float | None = None,
    fairness: Fairness = None,
    **pandapower_keywords: Any,
) -> OPFResult:
    """Minimise the net's cost over its controllable units, keeping the AC power flow within every limit.

    Reads what `pp.runopp` reads, and fills `net.res_*`, `net.res_cost` and `net.OPF_converged`. With no costs it
    minimises the losses. The answer is a local optimum, proved feasible and confirmed by `pp.runpp`. The default method
    also chooses the `tap_pos` of each controllable trafo and trafo3w, and the `step` of each controllable shunt.

    Args:
        net: Its input tables are not changed.
        method: "paper" runs the published Algorithm 1 in place of the default.
        max_iterations: The most steps to take from the first feasible point.
        time_limit_s: Take no more steps after this time. The search for a first feasible point, a step under way and
            the cross-check still finish.
        tolerance: The default method stops when a step gains less than this share of the cost at stake.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        uncertainty: Keep the limits for every power of the fixed elements in a range: a share such as 0.1 for all
            fixed loads and sgens, or a table by (et, element). Costs and results are those at the nominal powers.
        bound: Also solve the convex relaxation, and report `lower_bound` and `gap`.
        delta: For method="paper", the largest voltage deviation from the no-load voltage. 0.1 if not given.
            Otherwise it is `pp.runopp`'s tolerance, and has no effect.
        epsilon: For method="paper", the relative change in cost at which to stop. 0.01 if not given.
        fairness: With "proportional", all plants first get the largest common share of their `max_p_mw`, and then
            those that no binding limit holds get more.
        pandapower_keywords: Any keyword of `pp.runopp`. Those that change the physics are honoured, and those that
            only steer its solver have no effect.

    Raises:
        InfeasibleError: No set-points within the limits were found.
        InvalidNetError: The tables are wrong.
        UnsupportedNetError: The net holds something that is not modelled.
        CrossCheckError: `pp.runpp` does not confirm the answer.
        OptionError: An argument cannot be used.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node()  # its cost is minus the total load
        >>> result = pr.runopp(net)
        >>> round(result.cost, 2), net.res_bus.vm_pu.round(3).tolist()
        (-9.0, [1.0, 0.9, 0.9])
    """
    began = time.perf_counter()
    try:
        options = power_flow_options(pandapower_keywords, runopp.__annotations__)
        check_flags(enforce_sn_mva=enforce_sn_mva, bound=bound)
        _check_options(method, max_iterations, time_limit_s, tolerance, uncertainty, delta, epsilon, fairness)
        purpose = opf_purpose(enforce_sn_mva, uncertainty)
        reading = read(net, replace(purpose, holding="never") if method == "paper" else purpose, options)
        reading, findings = with_uncertainty(reading, uncertainty), list(net_findings(reading))
        if method != "paper" and delta is not None and delta >= _LARGEST_TOLERANCE:
            findings.append(Finding(_PAPERS_DELTA, figure=delta))
        positions = Positions() if method == "paper" else read_positions(reading.source)
        notes = announce(findings)
        budget = Budget(max_iterations, math.inf if time_limit_s is None else began + time_limit_s)
        with explained(reading):
            if method == "paper":
                found = Answer(reading, run_paper(reading, budget, delta or 0.1, epsilon or 0.01), positions.present)
            else:
                found = solve_with_positions(reading, positions, budget, fairness, tolerance)
        result = replace(_finish(net, found.reading, found.run, began, notes), positions=positions.series(found.k))
        return with_bound(result, reading) if bound else result
    except BaseException:
        clear_results(net)
        raise


def _finish(net: pp.pandapowerNet, reading: Reading, run: Run, began: float, notes: tuple[str, ...]) -> OPFResult:
    """Cross-check the answer, and write it to the net."""
    checked, prices, answer = cross_check(reading, run.answer), reading.source.prices, run.answer
    network, cost = reading.problem.network, answer.cost
    if prices is not None and prices.given and network.phases is None:
        cost = prices.total(checked.solved)
    iterates = [setpoint_table(reading, iterate.y) for iterate in run.iterates]
    history = {"cost": [it.cost for it in run.iterates], "time_s": [it.time - began for it in run.iterates]}
    result = OPFResult(
        cost=cost,
        stop_reason=run.stop_reason,
        setpoints=iterates[-1],
        iterates=iterates,
        history=pd.DataFrame(history, pd.RangeIndex(len(iterates), name="iteration")),
        binding=binding_table(reading, run),
        unsupplied_mw=float(sum(unsupplied(reading).values())),
        validation=checked.validation,
        notes=notes + announce([*checked.findings, *answer_findings(reading, answer.y)]),
    )
    marginal = np.full(len(network), complex(np.nan, np.nan))
    if run.prices is not None:
        marginal = network.by_phase(answer.sensitivities(lagrangian(answer, run.prices))[0]).mean(axis=0)
    write_results(net, reading, checked.solved, cost, marginal)
    return result


def _check_options(
    method: str,
    max_iterations: int,
    time_limit_s: float | None,
    tolerance: float,
    uncertainty: Uncertainty,
    delta: float | None,
    epsilon: float | None,
    fairness: Fairness,
) -> None:
    check_choice("method", method, ("moving_box", "paper"))
    check_count("max_iterations", max_iterations)
    check_number("tolerance", tolerance, below=1.0)
    if time_limit_s not in (None, 0, math.inf):
        check_number("time_limit_s", time_limit_s)
    check_fairness(fairness)
    if delta is not None and (method == "paper" or delta != 0):
        check_number("delta", delta, below=1.0 if method == "paper" else math.inf)
    check_paper_option("epsilon", epsilon, method)
    if method == "paper" and (uncertainty is not None or fairness is not None):
        raise OptionError('method="paper" knows no uncertainty and no fairness. Use the default method.')
