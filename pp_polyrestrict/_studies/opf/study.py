"""The optimal power flow."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import (
    Checked,
    Finding,
    Positions,
    Purpose,
    Reading,
    Situations,
    Uncertainty,
    answer_findings,
    clear_results,
    cut_off_findings,
    read_positions,
    setpoint_table,
    unsupplied,
    write_results,
)
from ..._errors import OptionError
from ..._search.run import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE
from ..bound import with_bound
from ..pipeline import Study
from ..pipeline.options import check_number, check_paper_option
from ..pipeline.progress import counting_steps, history_table
from ..regions.paper import run_paper
from ..secure.dispatch import DispatchExam
from ..secure.failures import explained_for
from ..secure.members import Members
from ..secure.rounds import solve_for_all
from ..validate import validation_of
from .confirming import certify_answer, cross_check_others
from .discrete import Answer, solve_with_positions
from .prices import binding_table, marginal_costs
from .result import OPFResult
from .solving import Fairness, is_shared_out, note_idle_cap, note_idle_fairness

# The values of the paper's own case study.
_PAPERS_DELTA = 0.1
_PAPERS_EPSILON = 0.01

# pandapower's delta is 1e-10 by default. From here up, the paper's was probably meant.
_LARGEST_TOLERANCE = 1e-3
_NOT_THE_PAPERS_DELTA = (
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
    max_switch_operations: int | None = None,
    three_phase: bool = False,
    cases: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outages: Mapping[str, Any] | Literal["all"] | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> OPFResult:
    """Minimise the net's cost over its controllable units, keeping the AC power flow within every limit.

    Reads what `pp.runopp` reads, and fills `net.res_*`, `net.res_cost` and `net.OPF_converged`. With no costs it
    minimises the losses. The answer is a local optimum, proved feasible and confirmed by `pp.runpp`. The default method
    also chooses the `tap_pos` of each controllable trafo and trafo3w, the `step` of each controllable shunt, and the
    state of each controllable switch.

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
        fairness: With "proportional", all plants and flexible loads first get the largest common share of their
            `max_p_mw`, and then those that no binding limit holds get more.
        max_switch_operations: The most switches whose state may differ from that in `net.switch`.
        three_phase: Keep the limits on every phase. This is `runopp_3ph`.
        cases: Profiles with a row for each further case in which the same set-points and positions keep the limits.
            The cost and the results are those of the net as it stands.
        outages: Keep the limits after each of these too, with the set-points unchanged: a dict such as
            {"line": {"index": [3, 4]}}, or "all" for each line and transformer. The N-1 limit columns apply then.
        executor: A `concurrent.futures.Executor`, on which the answer is proved in the cases and outages.
        progress: Show a progress bar, which counts the steps and gives the cost so far.
        pandapower_keywords: Any keyword of `pp.runopp`. Those that change the physics are honoured, and those that
            only steer its solver have no effect. With `run_control=True`, the answer holds once the net's own
            controllers have acted.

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
    with results_cleared_on_failure(net, three_phase):
        study = Study(
            "runopp",
            pandapower_keywords,
            method=method,
            max_iterations=max_iterations,
            time_limit_s=time_limit_s,
            tolerance=tolerance,
            enforce_sn_mva=enforce_sn_mva,
            uncertainty=uncertainty,
            bound=bound,
            delta=delta,
            epsilon=epsilon,
            fairness=fairness,
            max_switch_operations=max_switch_operations,
            three_phase=three_phase,
            cases=cases,
            outages=outages,
            executor=executor,
            progress=progress,
        )
        _check_combinations(study)
        return optimal_power_flow(study, net)


@contextmanager
def results_cleared_on_failure(net: pp.pandapowerNet, three_phase: object) -> Iterator[None]:
    """Leave nothing in the net that could pass for the result of a call that failed, even for a bad option."""
    try:
        yield
    except BaseException:
        clear_results(net, three_phase=isinstance(three_phase, Integral | np.bool_) and bool(three_phase))
        raise


def _check_combinations(study: Study) -> None:
    """Refuse the options that contradict each other, and note those that have no effect."""
    options = study.options
    is_paper = options["method"] == "paper"
    if options["three_phase"] and (is_paper or options["bound"]):
        name = 'method="paper"' if is_paper else "bound"
        raise OptionError(f"{name} is for balanced nets only. Leave it out, or leave out three_phase.")
    check_paper_option("epsilon", options["epsilon"], options["method"])
    delta = options["delta"]
    if not is_paper:
        if delta is not None and delta >= _LARGEST_TOLERANCE:
            study.note([Finding(_NOT_THE_PAPERS_DELTA, figure=delta)])
        return
    if delta is not None:
        check_number("delta", delta, below=1.0)
    if options["uncertainty"] is not None or options["fairness"] is not None:
        raise OptionError('method="paper" knows no uncertainty and no fairness. Use the default method.')
    if options["cases"] is not None or options["outages"] is not None:
        raise OptionError('method="paper" knows no cases and no outages. Use the default method.')
    if options["tolerance"] != DEFAULT_TOLERANCE:
        study.note_no_effect("tolerance", "the published method stops by its epsilon. Pass that in its place.")


def optimal_power_flow(study: Study, net: pp.pandapowerNet) -> OPFResult:
    """Take a study with checked options through the other stages, and write its answer to the net."""
    is_paper = study.options.get("method") == "paper"
    purpose = Purpose(holding="never" if is_paper else "where_useful", switches=not is_paper)
    situations = study.read_situations(net, purpose, as_it_stands=True)
    cap = study.options.get("max_switch_operations")
    positions = Positions() if is_paper else read_positions(situations.base.source, cap)
    positions = replace(positions, keeps_loops=situations.has_outages)
    note_idle_cap(study, positions)

    found = _solve(study, situations, positions)
    members = found.members  # at the chosen positions
    reading = members.first
    run = found.run
    if positions.switches is not None:
        study.note(cut_off_findings(members.situations))

    certified = certify_answer(members, run)
    certificates = list(certified.values())
    answer = certificates[-1].claim.point

    as_it_stands = members.point_of(0, answer)
    checked = study.cross_check(reading, as_it_stands, taps="present")
    study.note(answer_findings(reading, as_it_stands.y))
    cross_check_others(study, members, answer, run.prices)
    if not is_shared_out(answer, study.options["fairness"]):
        note_idle_fairness(study)

    iterates = [setpoint_table(reading, members.quantities_of(0, each.claim.point)) for each in certificates]
    cost = answer.cost
    if reading.source.regulation.members:  # the results are those at which the regulators settle
        iterates[-1] = setpoint_table(reading, checked.point.y)
        cost += checked.point.cost - as_it_stands.cost
    result = study.report(
        OPFResult,
        certificates,
        cost=_cost(reading, checked, cost),
        stop_reason=run.stop_reason,
        setpoints=iterates[-1],
        iterates=iterates,
        history=history_table(list(certified), study.began),
        binding=binding_table(members, answer, run.prices),
        unsupplied_mw=float(sum(unsupplied(reading).values())),
        validation=validation_of(checked),
        positions=positions.series(found.setting),
    )
    write_results(net, reading, checked.solved, result.cost, marginal_costs(members, answer, run.prices))
    if not study.options.get("bound"):
        return result
    return with_bound(study, result, Members(situations, members.numbers), positions)


def _solve(study: Study, situations: Situations, positions: Positions) -> Answer:
    options = study.options

    def solve(members: Members, last: Answer | None) -> Answer:
        budget = replace(study.budget(), on_step=counting_steps(bar))
        with explained_for(members):
            if options.get("method") == "paper":
                delta = options["delta"] or _PAPERS_DELTA
                epsilon = options["epsilon"] or _PAPERS_EPSILON
                return Answer(members, run_paper(members.first, budget, delta, epsilon), positions.present)
            return solve_with_positions(members, positions, budget, options["fairness"], options["tolerance"], last)

    def exam_of(found: Answer) -> DispatchExam:
        return DispatchExam(found.members.setpoints_of_first(found.run.answer.u))

    with study.progress(None, "it") as bar:
        return solve_for_all(study, situations, solve, exam_of, bar, shares_ranges=options["fairness"] is not None)


def _cost(reading: Reading, checked: Checked, own_cost: float) -> float:
    """The cost of the results of `pp.runpp`, so that it agrees with the `res_*` tables to the last digit.

    On three phases it is our own, since `res_ext_grid_3ph` leaves out a part of the exchange.
    """
    prices = reading.source.prices
    if prices is None or not prices.given or reading.source.purpose.three_phase:
        return own_cost
    return prices.total(checked.solved)
