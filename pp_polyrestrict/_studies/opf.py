"""The optimal power flow."""

import math
import time
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter.read.reading import read
from .._adapter.read.uncertainty import Uncertainty, with_uncertainty
from .._adapter.write.crosscheck import cross_check
from .._adapter.write.results import clear_results, write_results
from .._adapter.write.setpoints import setpoint_table
from .._errors import OptionError
from .._solve.driver import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE, feasible_start, optimise
from .._solve.loop import Budget
from .._solve.sensitivity import marginal_costs
from .bound import relax
from .failures import explained
from .options import check_choice, check_count, check_number, check_paper_option
from .paper import run_paper
from .result import OPFResult, binding_table

# run_timeseries and run_control hand these to whatever they run. None bears on an OPF.
_FROM_TIMESERIES = frozenset(
    (
        "run",
        "recycle",
        "only_v_results",
        "continue_on_divergence",
        "check_each_level",
        "verbose",
        "progress_function",
        "output_writer",
    )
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
    **timeseries_arguments: Any,
) -> OPFResult:
    """Minimise the net's cost over its controllable units, keeping the AC power flow within every limit.

    Reads what `pp.runopp` reads, and fills `net.res_*`, `net.res_cost` and `net.OPF_converged`. With no costs it
    minimises the losses. The answer is a local optimum, proved feasible and confirmed by `pp.runpp`.

    Args:
        net: A radial net. Its input tables are not changed.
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
        epsilon: For method="paper", the relative change in cost at which to stop. 0.01 if not given.
        timeseries_arguments: Only what `run_timeseries` passes on. Anything else is an error.

    Raises:
        InfeasibleError: No set-points within the limits were found.
        InvalidNetError: The tables are wrong.
        UnsupportedNetError: The net has a loop, or something else that is not modelled.
        CrossCheckError: `pp.runpp` does not confirm the answer.
        OptionError: An argument cannot be used.
    """
    began = time.perf_counter()
    try:
        if unknown := sorted(timeseries_arguments.keys() - _FROM_TIMESERIES):
            raise TypeError(
                f"runopp() got an unexpected keyword argument {unknown[0]!r}. "
                "Options of the power flow go in net.user_pf_options, by pp.set_user_pf_options."
            )
        _check_options(method, max_iterations, time_limit_s, tolerance, uncertainty, delta, epsilon)
        reading = with_uncertainty(read(net, enforce_sn_mva=enforce_sn_mva), uncertainty)
        reading.warn()
        budget = Budget(max_iterations, math.inf if time_limit_s is None else began + time_limit_s)
        with explained(reading):
            if method == "paper":
                run = run_paper(reading, budget, delta or 0.1, epsilon or 0.01)
            else:
                run = optimise(feasible_start(reading.problem, reading.present), budget, tolerance)
        validation, solved = cross_check(reading, run.answer.u, run.answer.V)
        prices = reading.source.prices
        cost = prices.total(solved) if prices is not None and prices.given else run.answer.cost
        least = relax(reading).cost if bound else None
        iterates = [setpoint_table(reading, iterate.u, iterate.x) for iterate in run.iterates]
        history = {"cost": [it.cost for it in run.iterates], "time_s": [it.time - began for it in run.iterates]}
        result = OPFResult(
            cost=cost,
            stop_reason=run.stop_reason,
            setpoints=iterates[-1],
            iterates=iterates,
            history=pd.DataFrame(history, pd.RangeIndex(len(iterates), name="iteration")),
            binding=binding_table(reading, run),
            unsupplied_mw=float(sum(reading.unsupplied().values())),
            validation=validation,
            lower_bound=least,
            gap=None if least is None else max(cost - least, 0.0),
        )
        marginal = np.nan * run.answer.x if run.prices is None else marginal_costs(run.answer, run.prices)
        write_results(net, reading, solved, cost, marginal)
    except BaseException:
        clear_results(net)
        raise
    return result


def _check_options(
    method: str,
    max_iterations: int,
    time_limit_s: float | None,
    tolerance: float,
    uncertainty: Uncertainty,
    delta: float | None,
    epsilon: float | None,
) -> None:
    check_choice("method", method, ("moving_box", "paper"))
    check_count("max_iterations", max_iterations)
    check_number("tolerance", tolerance, below=1.0)
    if time_limit_s not in (None, 0, math.inf):
        check_number("time_limit_s", time_limit_s)
    check_paper_option("delta", delta, method)
    check_paper_option("epsilon", epsilon, method)
    if method == "paper" and uncertainty is not None:
        raise OptionError('method="paper" knows no uncertainty. Use the default method.')
