"""The cold starts of `pp.runpp`, and the keywords that the user's own call needs to find an answer.

The default start comes first. Where it works, which is usual, one power flow settles both.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp

from ...._equations.interface import Point
from ...._model.arrays import Reals
from ... import private
from ...check.cells import scratch_copy
from ...notes import Finding
from ...read.reading import Reading
from .comparison import compare_voltages
from .replay import has_zero_reactance, with_reactance

Keywords = dict[str, Any]

# How pandapower ends a power flow that finds nothing. Its DC start divides by each reactance.
NO_SOLUTION = (pp.LoadflowNotConverged, FloatingPointError, UserWarning)
# The defaults of `pp.runpp`. Its tolerance is really in per unit.
_DEFAULT_ITERATIONS = 10
_DEFAULT_TOLERANCE = 1e-8
MOST_ITERATIONS = 100  # voltage-dependent loads make Newton's method linear, as pandapower's Jacobian leaves them out
_TOLERANCE_SHARE = 1e-10  # of the largest flow, or of 1 MVA if that is less
_ROUNDING_PU = 1e-14  # fifty roundings of a voltage. Over the least impedance, that is a floor under the mismatch
SAME_SOLUTION_PU = 1e-4  # a call with the default tolerance is less exact, and another solution is much further off

_NEEDS_KEYWORDS = "A plain {solver} does not find this answer from its default start. Call it with {keywords}."
_NEEDS_RESULTS = " That needs the answer's voltages in net.res_bus, where pr.runopp leaves them."
_NO_KEYWORDS = (
    "A plain {solver} does not find this answer from its default start, nor with another init. Look for very short "
    "branches, and for branches with no reactance."
)


@dataclass(frozen=True, eq=False)
class Start:
    """One try of the cross-check."""

    net: pp.pandapowerNet
    keywords: Keywords
    is_default: bool = False


def cold_starts(reading: Reading, replay: pp.pandapowerNet) -> Iterator[Start]:
    """The starts to try. None knows more of the answer than the voltages that its sources hold."""
    slack_vm = _held_magnitudes(replay, "ext_grid")
    gen_vm = _held_magnitudes(replay, "gen")
    # This is pandapower's default magnitude, for which it would run slow queries.
    default = float(np.append(slack_vm, gen_vm).mean())
    if solver_tolerance(reading) > _DEFAULT_TOLERANCE:  # rounding may keep the plain call from its tolerance, or not
        plain = {"tolerance_mva": _DEFAULT_TOLERANCE, "max_iteration": _DEFAULT_ITERATIONS}
        yield Start(replay, {"init_vm_pu": default, **plain}, is_default=True)
    yield Start(replay, {"init_vm_pu": default}, is_default=True)
    shifts = np.angle(reading.problem.network.ratio[reading.source.grid.bus_node], deg=True).tolist()
    # Beside a short line, a start that differs from a source's magnitude has flows that can lead to another solution.
    own_levels = [float(vm.mean()) for vm in (slack_vm, gen_vm) if len(vm)]
    for magnitude in dict.fromkeys([*own_levels, default]):
        yield Start(replay, {"init_vm_pu": magnitude, "init_va_degree": shifts})
        # That list cannot reach the open end of a branch, which the DC start does.
        if magnitude != default or has_zero_reactance(replay):
            yield Start(with_reactance(replay), {"init_vm_pu": magnitude, "init_va_degree": "dc"})


def _held_magnitudes(net: pp.pandapowerNet, table: str) -> Reals:
    return net[table].vm_pu.to_numpy(float)[net[table].in_service.to_numpy(bool)]


def solver_tolerance(reading: Reading) -> float:
    """The mismatch in per unit at which the cross-check stops."""
    problem = reading.problem
    scale = min(problem.flow_scale.max(), 1 / problem.network.base_mva)
    floor = _ROUNDING_PU / np.abs(reading.source.grid.converted.impedance).min(initial=1.0)
    return float(max(_TOLERANCE_SHARE * scale, floor))


def solves_tightly(reading: Reading, start: Start) -> bool:
    """This runs `pp.runpp` on the start's net, and says whether it converged."""
    accuracy = {"tolerance_mva": solver_tolerance(reading), "max_iteration": MOST_ITERATIONS}
    return _converges(reading, start.net, {**accuracy, **start.keywords})


def _converges(reading: Reading, net: pp.pandapowerNet, keywords: Keywords) -> bool:
    # numba saves milliseconds, and takes seconds to compile.
    numba = private.numba_is_warm(with_gens=not reading.source.sources.slack.all())
    try:
        private.runpp(net, **reading.source.options, **keywords, numba=numba, lightsim2grid=False)
    except NO_SOLUTION:
        return False
    return True


def start_findings(reading: Reading, replay: pp.pandapowerNet, point: Point, start: Start) -> list[Finding]:
    """The warning for an answer that `start` has found, if the user's plain call would not."""
    own = reading.source.solver_options  # a plain call follows these
    if reading.source.scaled_units.any():  # no start gives the answer then, and the study says why
        return []
    if start.is_default and _covers_plain_call(reading, start, own):
        return []

    def finds_answer(keywords: Keywords) -> bool:
        net = scratch_copy(replay)
        net.update({name: table.copy() for name, table in start.net.items() if _is_result_table(name, table)})
        # pandapower takes a start either as `init` or in its two parts.
        kept = {name: value for name, value in own.items() if not ("init" in keywords and name.startswith("init"))}
        try:
            converged = _converges(reading, net, {**kept, **keywords})
        except (ValueError, KeyError, TypeError, NotImplementedError):  # the net's own solver options do not suit it
            return False
        return converged and compare_voltages(reading, point.V, net.res_bus).max_difference_pu <= SAME_SOLUTION_PU

    return keyword_findings("pp.runpp", finds_answer, _cures(reading))


def _is_result_table(name: str, table: Any) -> bool:
    return name.startswith("res_") and hasattr(table, "columns") and len(table) > 0


def _covers_plain_call(reading: Reading, start: Start, own: Keywords) -> bool:
    """Whether the plain call takes the same steps as the cross-check took from the default start, and stops sooner."""
    tolerance = start.keywords.get("tolerance_mva", solver_tolerance(reading))
    return (
        own.keys() <= {"max_iteration", "tolerance_mva"}
        and tolerance <= own.get("tolerance_mva", _DEFAULT_TOLERANCE)
        and own.get("max_iteration", "auto") == "auto"
        and private.iterations(start.net) <= _DEFAULT_ITERATIONS
    )


def _cures(reading: Reading) -> Iterator[Keywords]:
    """The keywords to offer, the simplest first. A start from results comes last, as it needs those at hand."""
    patience: list[Keywords] = [{}, {"max_iteration": MOST_ITERATIONS}]
    tolerance = solver_tolerance(reading)
    if tolerance > _DEFAULT_TOLERANCE:
        next_power_of_ten = float(f"1e{int(np.ceil(np.log10(tolerance)))}")
        patience += [{**keywords, "tolerance_mva": next_power_of_ten} for keywords in patience]
    for more in patience:
        if more:
            yield more
        yield {"init": "flat", **more}
        yield {"init": "dc", **more}
    for more in patience:
        yield {"init": "results", **more}


def keyword_findings(solver: str, finds_answer: Callable[[Keywords], bool], cures: Iterator[Keywords]) -> list[Finding]:
    """Nothing if the plain call finds the answer. Otherwise the warning names the first cure that is seen to work."""
    if finds_answer({}):
        return []
    cure = next(filter(finds_answer, cures), None)
    if cure is None:
        return [Finding(_NO_KEYWORDS.format(solver=solver))]
    spelt = ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in cure.items())
    text = _NEEDS_KEYWORDS.format(solver=solver, keywords=spelt)
    return [Finding(text + _NEEDS_RESULTS if cure.get("init") == "results" else text)]
