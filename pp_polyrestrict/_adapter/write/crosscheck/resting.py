"""A state in which the regulators really rest.

An answer is proved for each voltage in a regulator's band, and its point lies in the middle, where a tap changer
seldom has a position. The cross-check takes a state that pandapower's controllers can have, which is one of those
that are proved: the power flow whose targets are the voltages there.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...._equations.choice import formulate
from ...._equations.interface import Point
from ...._model.arrays import Mask, Reals
from ...._model.problem import Problem
from ...._model.regulators import Regulators
from ... import private
from ...check.controllers import TapControl
from ...notes import Finding
from ...read.columns import Key
from ...read.reading import Reading
from ..setpoints import setpoint_table
from .comparison import AGREEMENT_PU, Disagreement
from .controllers import MOST_ROUNDS, comes_to_rest
from .replay import replay_of
from .starts import MOST_ITERATIONS, NO_SOLUTION, solver_tolerance

# "nearest" is the rest nearest to the middle of each band, and "present" that which the controllers reach from the
# tables. "middle" leaves each tap between its positions, so that two states can be compared.
Taps = Literal["nearest", "present", "middle"]

_MOST_RUNS = 3  # the Q that `apply` writes is where the next run starts, and can lead it to another rest
_AT_END = 1e-9  # of a step. pandapower takes a tap to be at its end only if the two are equal
_UNSETTLED = (
    f"The control loop of pp.runpp does not bring the controllers to rest within {MOST_ROUNDS} rounds, so the "
    "results are those of a rest that it does not reach. Raise the damping_coef of a DERController with a steep "
    "curve, and take a controller out of service if its elements are unsupplied or its tap does nothing."
)


class Hunting(Exception):
    """A regulator steps to and fro. The text names it."""


class Rest(NamedTuple):
    reading: Reading  # with the taps of this state in its columns
    point: Point
    findings: list[Finding]


def find_rest(reading: Reading, point: Point, taps: Taps) -> Rest:
    """A resting state with the point's set-points."""
    findings: list[Finding] = []
    if taps == "present" and reading.source.control:
        point, findings = _rest_from_the_tables(reading, point)
    elif taps == "nearest":
        point = _step_to_rest(reading, point, point.tap_factors, point.u)
    if reading.source.regulation.members:
        reading = replace(reading, columns=reading.columns.replacing(_tap_columns(reading, point, taps != "middle")))
    return Rest(reading, point, findings)


def _leaders(reading: Reading) -> list[TapControl]:
    regulation = reading.source.regulation
    return [regulation.controls[leader] for leader in regulation.leaders]


def _rest_from_the_tables(reading: Reading, point: Point) -> tuple[Point, list[Finding]]:
    """Where pandapower's controllers settle once the answer is applied."""
    leaders = _leaders(reading)
    source = reading.source
    regulated = reading.problem.network.regulators.bus
    bus_rows = [int(np.argmax(source.grid.bus_node == node)) for node in regulated]
    solver = {
        "tolerance_mva": solver_tolerance(reading),
        "max_iteration": MOST_ITERATIONS,
        "numba": private.numba_is_warm(with_gens=not source.sources.slack.all()),
        "lightsim2grid": False,
    }
    guess = point = _step_to_rest(reading, point, np.ones(len(leaders)), point.u)
    for _ in range(_MOST_RUNS if leaders and source.droop_units.any() else 1):
        replay = replay_of(reading, reading.columns.net, setpoint_table(reading, point.y))
        try:
            if not comes_to_rest(reading, replay, **solver):
                return guess, [Finding(_UNSETTLED)]
        except NO_SOLUTION:  # the cross-check has other starts, and names the keywords that the user needs
            return guess, []
        factors = np.array([own.factor(replay[own.et].tap_pos.iat[own.row]) for own in leaders])
        u = _with_targets(reading, point.u, replay.res_bus.vm_pu.to_numpy()[bus_rows])
        before = point
        point = _step_to_rest(reading, point, factors, u)
        if np.abs(point.V - before.V).max() <= AGREEMENT_PU:
            break
    return point, []


def _step_to_rest(reading: Reading, point: Point, factors: Reals, u: Reals) -> Point:
    """The stepping regulators start at the positions nearest to these factors. The others keep their targets in u."""
    leaders = _leaders(reading)
    regulators = point.problem.network.regulators
    is_stepping = np.array([own.is_stepping for own in leaders], bool)
    if not is_stepping.any():
        return point if np.array_equal(u, point.u) else _solved(point.formulation.power_flow(u, point))
    positions = np.rint([own.position_at(factor) for own, factor in zip(leaders, factors, strict=True)])
    ends = np.array([own.ends for own in leaders]).T
    low_pu, high_pu = np.array([(own.low_pu, own.high_pu) for own in leaders]).T
    raises_factor = [own.factor(own.ends[1]) > own.factor(own.ends[0]) for own in leaders]
    upwards = np.where(regulators.raises == raises_factor, 1, -1)  # the step that raises the voltage
    tried = set()
    while positions.tobytes() not in tried:
        tried.add(positions.tobytes())
        factors = np.array([own.factor(position) for own, position in zip(leaders, positions, strict=True)])
        frozen = _solved(formulate(_frozen(point.problem, factors, is_stepping)).power_flow(u))
        vm_pu = np.abs(frozen.V[regulators.bus])
        wanted = is_stepping * upwards * ((vm_pu < low_pu).astype(int) - (vm_pu > high_pu))
        moved = np.where(wanted != 0, np.clip(positions + wanted, *ends), positions)
        moved += 0.0  # this turns -0.0 into 0.0, as `tried` goes by the bytes
        moves = moved != positions
        if not moves.any():
            return _solved(point.formulation.power_flow(_with_targets(reading, u, vm_pu), point))
        positions = moved
    raise Hunting(", ".join(f"{leaders[k].controller} on {leaders[k].name}" for k in np.flatnonzero(moves)))


def _solved(point: Point | None) -> Point:
    if point is None:
        raise Disagreement("no power flow is found with the taps at rest")
    return point


def _with_targets(reading: Reading, u: Reals, vm_pu: Reals) -> Reals:
    """u with these voltages as its targets. One that lies beyond its band belongs to a tap at the end of its range."""
    regulation = reading.source.regulation
    u = u.copy()
    u[reading.problem.units.layout.targets] = np.clip(vm_pu**2, *regulation.bands[:, regulation.leaders])
    return u


def _frozen(problem: Problem, factors: Reals, which: Mask) -> Problem:
    """The problem in which these regulators are plain transformers at these factors."""
    network = problem.network
    old = network.regulators
    kept = np.flatnonzero(~which)
    is_kept = ~which[old.regulator]
    regulators = Regulators(
        bus=old.bus[kept],
        least=old.least[kept],
        most=old.most[kept],
        raises=old.raises[kept],
        regulator=kept.searchsorted(old.regulator[is_kept]),
        branch=old.branch[is_kept],
        end=old.end[is_kept],
    )
    layout = problem.units.layout.of_part(np.arange(len(network.held)), kept)
    return replace(
        problem,
        network=replace(network.frozen_at(np.where(which, factors, 1.0)), regulators=regulators),
        units=replace(problem.units, shared_layout=layout),
        uncertain=None,
    )


def _tap_columns(reading: Reading, point: Point, are_whole: bool) -> dict[Key, Reals]:
    regulation = reading.source.regulation
    cells: dict[Key, Reals] = {}
    for members, factor in zip(regulation.members, point.tap_factors.tolist(), strict=True):
        for control in (regulation.controls[member] for member in members):
            position = control.position_at(factor)
            if are_whole and control.is_stepping:
                position = round(position)
            position = next((end for end in control.ends if abs(position - end) < _AT_END), position)
            key = (control.et, "tap_pos")
            cells.setdefault(key, reading.columns(*key).astype(float))[control.row] = position
    return cells
