"""Hold an answer against `pp.runpp`, from a cold start.

What is promised is that `result.apply(net)` and a plain `pp.runpp(net)` give the answer, so that is tried first, on the
user's own tables. Where only a tidy copy of them, or only one with sgens in place of gens, gives it, a note says so.
"""

from dataclasses import replace

import numpy as np
import pandapower as pp

from ...._equations.interface import Point
from ...notes import Finding
from ...read.reading import Reading
from ..findings import OTHER_Q
from ..setpoints import setpoint_table
from .comparison import Agreement, Disagreement, compare_voltages
from .constant_power import ConstantPowers
from .controllers import set_controlled_q
from .limited_gens import STUCK, are_at_limits, at_their_voltages, limited_sources
from .replay import NewPlant, replay_of
from .stand_ins import StandIns, gives_same_q
from .starts import cold_starts, solves_tightly, start_findings

_MISREAD = (
    "A plain pp.runpp reads some cells of this net otherwise than they are meant, such as a flag written as text, and "
    "will not give this answer. Write the flags as True or False, and the numbers as numbers."
)


def solve_balanced(reading: Reading, point: Point, plant: NewPlant | None) -> Agreement:
    """A replay that agrees, or else this raises `Disagreement`."""
    try:
        return _first_agreement(reading, point, plant)
    except Disagreement:
        limited = limited_sources(reading, point)
        if not limited.any():
            raise
        agreement = _first_agreement(*at_their_voltages(reading, point, limited), plant)
        if not are_at_limits(reading, point, limited, agreement.solved):
            raise
    names = reading.source.sources.names(reading.columns, limited)
    return replace(agreement, findings=[*agreement.findings, Finding(STUCK, names)])


def _first_agreement(reading: Reading, point: Point, plant: NewPlant | None) -> Agreement:
    """The first of the three replays that agrees."""
    powers = _constant_powers(reading, point, plant)
    findings = []
    try:
        return _solve_as_applied(reading, point, powers, reading.source.as_given)
    except Disagreement:
        findings.append(Finding(_MISREAD))
    except Exception:  # pandapower raises whatever an untidy cell leads it to, which the user will see for themselves
        pass
    try:
        tidy = _solve_as_applied(reading, point, powers, reading.columns.net)
    except Disagreement:
        if reading.source.sources.held.all():
            raise
        return _solve_with_stand_ins(reading, point, powers)
    return replace(tidy, findings=[*findings, *tidy.findings])


def _constant_powers(reading: Reading, point: Point, plant: NewPlant | None) -> ConstantPowers:
    buses = reading.columns.index("bus")
    nothing = np.zeros(len(buses), complex)
    plant_demand = nothing.copy()
    if plant is not None:
        plant_demand[buses.get_loc(plant.bus)] = np.sum(plant.demand_mva)
    return ConstantPowers(reading, setpoint_table(reading, point.y), point.V, plant_demand, stand_ins=nothing)


def _replay(reading: Reading, net: pp.pandapowerNet, powers: ConstantPowers) -> pp.pandapowerNet:
    replay = replay_of(reading, net, powers.setpoints)
    set_controlled_q(reading, replay, np.abs(powers.V))
    return replay


def _solve_as_applied(reading: Reading, point: Point, powers: ConstantPowers, net: pp.pandapowerNet) -> Agreement:
    replay = _replay(reading, net, powers)
    drawn = powers.add_to(replay)
    agreement = _solve_cold(reading, point, replay, as_applied=True)
    powers.remove_from(agreement.solved, drawn)
    return agreement


def _solve_with_stand_ins(reading: Reading, point: Point, powers: ConstantPowers) -> Agreement:
    stand_ins = StandIns.of(reading, point)
    powers = replace(powers, stand_ins=stand_ins.demand_by_bus())
    replay = stand_ins.placed_in(_replay(reading, reading.columns.net, powers))
    drawn = powers.add_to(replay)
    agreement = _solve_cold(reading, point, replay, as_applied=False)
    powers.remove_from(agreement.solved, drawn)
    stand_ins.move_results(agreement.solved)
    sources = reading.source.sources
    return replace(agreement, findings=[Finding(OTHER_Q, sources.names(reading.columns, ~sources.held))])


def _solve_cold(reading: Reading, point: Point, replay: pp.pandapowerNet, as_applied: bool) -> Agreement:
    """The first cold start that agrees. `as_applied` says that the replay is the net that the user will solve."""
    failure = "pp.runpp does not converge from a cold start"
    for start in cold_starts(reading, replay):
        if not solves_tightly(reading, start):
            continue
        comparison = compare_voltages(reading, point.V, start.net.res_bus)
        if not comparison.agrees:
            failure = comparison.mismatch("pp.runpp")
            continue
        if not as_applied:
            return Agreement(start.net, comparison, [])
        if not gives_same_q(reading, point, start.net):
            raise Disagreement("pp.runpp splits the reactive power in another way")
        return Agreement(start.net, comparison, start_findings(reading, replay, point, start))
    raise Disagreement(failure)
