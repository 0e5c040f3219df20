"""Hold an answer against pandapower's Newton-Raphson solver, from a cold start.

What is promised is that `result.apply(net)` and a plain `pp.runpp(net)` give the answer, so that is tried first, on the
user's own tables. Where only a tidy copy of them, or only one with sgens in place of gens, gives it, a note says so.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._equations.interface import Point
from ..._errors import CrossCheckError
from ..._model.arrays import Array
from .. import private
from ..check.cells import scratch_copy
from ..notes import Finding
from ..read.reading import Reading
from .crosscheck_3ph import drop_stand_ins, solutions
from .findings import OTHER_Q
from .findings_3ph import exchange_findings
from .replay import at_setpoints, restore_sources, with_stand_ins
from .setpoints import setpoint_table

AGREEMENT_PU = 1e-6

_MISREAD = (
    "A plain pp.runpp reads some cells of this net otherwise than they are meant, such as a flag written as text, and "
    "will not give this answer. Write the flags as True or False, and the numbers as numbers."
)


@dataclass(frozen=True, eq=False)
class Validation:
    """The package's own power flow beside that of `pp.runpp`.

    Attributes:
        voltages: By bus: `vm_pu` and `va_degree`, the same from pandapower as `runpp_vm_pu` and `runpp_va_degree`,
            and `difference_pu` between the two complex voltages. NaN at buses that no slack reaches. On three phases
            they are `vm_a_pu`, `runpp_vm_a_pu` and so on, from `pp.runpp_3ph`, with the largest difference.
        max_difference_pu: The largest of those differences.

    Example:
        >>> import pp_polyrestrict as pr
        >>> voltages = pr.validate(pr.networks.two_node()).voltages
        >>> voltages.vm_pu.round(4).tolist(), voltages.runpp_vm_pu.round(4).tolist()
        ([1.0, 1.0666], [1.0, 1.0666])
    """

    voltages: pd.DataFrame
    max_difference_pu: float

    def __repr__(self) -> str:
        supplied = int(self.voltages.difference_pu.notna().sum())
        buses = f"{supplied} supplied {'bus' if supplied == 1 else 'buses'}"
        return f"Validation: {self._solver} agrees to {self.max_difference_pu:.1e} pu at {buses}"

    @property
    def _solver(self) -> str:
        return "pp.runpp" if "vm_pu" in self.voltages else "pp.runpp_3ph"


@dataclass(frozen=True, eq=False)
class Checked:
    validation: Validation
    solved: pp.pandapowerNet  # a copy of the net, with the results of pp.runpp
    findings: list[Finding]


def bus_voltages(reading: Reading, V: Array) -> Array:
    """The complex voltages, as (phases, rows of net.bus)."""
    node = reading.source.grid.bus_node
    return np.where(node >= 0, reading.problem.network.phase_voltages(V)[:, node], np.nan)


def voltage_names(reading: Reading) -> list[tuple[str, str]]:
    """The result columns of each phase's magnitude and angle."""
    return [(f"vm_{x}_pu", f"va_{x}_degree") if x else ("vm_pu", "va_degree") for x in reading.columns.phases]


def cross_check(reading: Reading, point: Point, extra: tuple[int, Array] | None = None) -> Checked:
    """Hold a power flow against pandapower's. `extra` is a bus and a further demand by phase, in per unit."""
    if reading.source.purpose.three_phase:
        return _check_phases(reading, point, extra)
    return _check_balanced(reading, point, None if extra is None else (extra[0], complex(np.sum(extra[1]))))


def _check_phases(reading: Reading, point: Point, extra: tuple[int, Array] | None) -> Checked:
    replay = at_setpoints(reading, reading.columns.net, setpoint_table(reading, point.y))
    plant = None if extra is None else (extra[0], extra[1] * reading.problem.network.base_mva)
    failure, last = "pp.runpp_3ph does not converge from a cold start", np.inf
    for solved in solutions(reading, replay, plant):
        validation, bus = _beside(reading, point, solved.res_bus_3ph)
        if validation.max_difference_pu <= AGREEMENT_PU:
            drop_stand_ins(reading, solved)
            return Checked(validation, solved, list(exchange_findings(reading, point.y, solved)))
        if not validation.max_difference_pu < 0.9 * last:
            break
        last = validation.max_difference_pu
        failure = f"pp.runpp_3ph differs by {last:.3g} pu at bus {bus}"
    raise _failed(failure)


def _check_balanced(reading: Reading, point: Point, extra: tuple[int, complex] | None) -> Checked:
    source, table = reading.source, setpoint_table(reading, point.y)
    given_q = source.sources.names(reading.columns, ~source.sources.held)
    try:
        own = _compare(reading, point, at_setpoints(reading, source.as_given, table, extra))
    except Exception:  # pandapower raises whatever an untidy cell leads it to, which the user will see for themselves
        own = None
    if isinstance(own, Checked):
        return own
    tidy = at_setpoints(reading, reading.columns.net, table, extra)
    if isinstance(found := _compare(reading, point, tidy), Checked):
        return found if own is None else Checked(found.validation, found.solved, [Finding(_MISREAD)])
    if given_q and isinstance(
        found := _compare(reading, point, with_stand_ins(reading, tidy, point.y), False), Checked
    ):
        restore_sources(reading, found.solved)
        return Checked(found.validation, found.solved, [Finding(OTHER_Q, given_q)])
    raise _failed(str(found))


def _failed(reason: str) -> CrossCheckError:
    return CrossCheckError(
        f"The cross-check failed: {reason}, so there is no result. This can happen close to voltage collapse, where "
        "tighter voltage limits help. Otherwise the net holds something that is modelled wrongly: please report it."
    )


def _compare(reading: Reading, point: Point, replay: pp.pandapowerNet, with_q: bool = True) -> Checked | str:
    """The agreement, or what stands in its way."""
    failure = "pp.runpp does not converge from a cold start"
    for net, start in _cold_starts(reading, replay, point):
        if not _solve(reading, net, start):
            continue
        validation, bus = _beside(reading, point, net.res_bus)
        if validation.max_difference_pu > AGREEMENT_PU:
            failure = f"pp.runpp differs by {validation.max_difference_pu:.3g} pu at bus {bus}"
        elif with_q and not _same_q(reading, point, net):
            return "pp.runpp splits the reactive power in another way"
        else:
            return Checked(validation, net, [])
    return failure


def _beside(reading: Reading, point: Point, results: pd.DataFrame) -> tuple[Validation, int]:
    """Our voltages beside those in a table of results, and the bus where they differ most."""
    ours, names, buses = bus_voltages(reading, point.V), voltage_names(reading), reading.columns.index("bus")
    theirs = {name: results[name].to_numpy(float) for pair in names for name in pair}
    V = np.array([theirs[vm] * np.exp(1j * np.deg2rad(theirs[va])) for vm, va in names])
    difference = np.abs(V - ours).max(axis=0)
    worst = np.where(
        np.isnan(difference), np.where((np.isnan(V) & np.isnan(ours)).all(axis=0), 0.0, np.inf), difference
    )
    columns = dict(
        zip(theirs, (part for phase in ours for part in (np.abs(phase), np.angle(phase, deg=True))), strict=True)
    )
    columns |= {f"runpp_{name}": values for name, values in theirs.items()}
    voltages = pd.DataFrame({**columns, "difference_pu": difference}, buses)
    return Validation(voltages, float(worst.max())), int(buses[worst.argmax()])


def _same_q(reading: Reading, point: Point, solved: pp.pandapowerNet) -> bool:
    """Whether the sources that were given their Q get it back from the voltage that they hold in `pp.runpp`."""
    sources, problem = reading.source.sources, reading.problem
    given = np.flatnonzero(~sources.held)
    ours = problem.units.power(point.u).imag[reading.source.source_unit[given]] * problem.network.base_mva
    theirs = [solved[f"res_{sources.et[k]}"][f"q{sources.end[k]}_mvar"].iat[sources.position[k]] for k in given]
    return bool(np.allclose(theirs, ours, rtol=1e-7, atol=1e-6))


def _cold_starts(
    reading: Reading, net: pp.pandapowerNet, point: Point
) -> Iterator[tuple[pp.pandapowerNet, dict[str, Any]]]:
    network, node = reading.problem.network, reading.source.grid.bus_node
    flat = float(np.sqrt(reading.problem.units.held_v(point.u)).mean())
    shifts = {"init_vm_pu": flat, "init_va_degree": np.angle(network.ratio[node], deg=True).tolist()}
    small_angles = np.abs(np.angle(point.V / network.ratio)).max() < 0.3
    if small_angles:
        yield net, shifts
    # That list cannot reach the open end of a branch. pandapower's DC start does, but it divides by each reactance.
    reactive = scratch_copy(net)
    for table, names in (("line", ["x_ohm_per_km"]), ("impedance", ["xft_pu", "xtf_pu"])):
        reactive[table] = net[table].assign(**{name: net[table][name].replace(0.0, 1e-11) for name in names})
    yield reactive, {"init_vm_pu": flat, "init_va_degree": "dc"}
    if not small_angles:
        yield net, shifts


def _solve(reading: Reading, net: pp.pandapowerNet, start: dict[str, Any]) -> bool:
    problem = reading.problem
    # The tolerance is really in per unit, and rounding puts a floor under the mismatch.
    rounding = 1e-14 / np.abs(reading.source.grid.case.impedance).min(initial=1.0)
    tolerance = max(1e-10 * min(problem.flow_scale.max(), 1 / problem.network.base_mva), rounding)
    # numba saves milliseconds, and takes seconds to compile.
    numba = private.numba_is_warm(with_gens=not reading.source.sources.slack.all())
    solver = {"tolerance_mva": tolerance, "max_iteration": 30, "numba": numba, "lightsim2grid": False}
    try:
        private.runpp(net, **reading.source.options, **start, **solver)
    except (pp.LoadflowNotConverged, FloatingPointError, UserWarning):
        return False
    return True
