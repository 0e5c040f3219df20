"""Replay set-points in pandapower's Newton-Raphson solver, from a cold start."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import CrossCheckError
from ..._model.arrays import Array
from .. import private
from ..check.cells import scratch_copy
from ..check.schema import POWER_LIMITS
from ..read.reading import Reading

AGREEMENT_PU = 1e-6


@dataclass(frozen=True, eq=False)
class Validation:
    """The package's own power flow beside that of `pp.runpp`.

    Attributes:
        voltages: By bus: `vm_pu` and `va_degree`, the same from pandapower as `runpp_vm_pu` and `runpp_va_degree`,
            and `difference_pu` between the two complex voltages. NaN at buses that no slack reaches.
        max_difference_pu: The largest of those differences.
    """

    voltages: pd.DataFrame
    max_difference_pu: float


def bus_voltages(reading: Reading, V: Array) -> Array:
    """The true complex voltage at each row of net.bus."""
    return np.append(V * reading.problem.feeder.ratio, np.nan)[reading.source.grid.bus_node]


def cross_check(
    reading: Reading, u: Array, V: Array, extra: tuple[int, complex] | None = None
) -> tuple[Validation, pp.pandapowerNet]:
    """Hold the referred voltages V against `pp.runpp` at the set-points u. Returns the solved copy too.

    `extra` is a bus and a further demand there, in per unit.
    """
    replay = _at_setpoints(reading, u)
    if extra is not None:
        power = extra[1] * reading.problem.feeder.base_mva
        replay["storage"] = replay.storage.copy()
        pp.create_storage(replay, extra[0], p_mw=power.real, q_mvar=power.imag, max_e_mwh=1.0)
    ours, failure = bus_voltages(reading, V), "pp.runpp does not converge from a cold start"
    for net, start in _cold_starts(reading, replay, u):
        if not _solve(reading, net, start):
            continue
        vm, va = net.res_bus.vm_pu.to_numpy(), net.res_bus.va_degree.to_numpy()
        difference = np.abs(vm * np.exp(1j * np.deg2rad(va)) - ours)
        worst = np.where(np.isnan(vm) & np.isnan(ours), 0.0, np.where(np.isnan(difference), np.inf, difference))
        if worst.max() <= AGREEMENT_PU:
            _restore_gens(reading, net)
            columns = {
                "vm_pu": np.abs(ours),
                "va_degree": np.angle(ours, deg=True),
                "runpp_vm_pu": vm,
                "runpp_va_degree": va,
            }
            return Validation(
                pd.DataFrame({**columns, "difference_pu": difference}, net.bus.index), float(worst.max())
            ), net
        failure = f"pp.runpp differs by {worst.max():.3g} pu at bus {net.bus.index[worst.argmax()]}"
    raise CrossCheckError(
        f"The cross-check failed: {failure}, so there is no result. This can happen close to voltage collapse, where "
        "tighter voltage limits help. Otherwise the net holds something that is modelled wrongly: please report it."
    )


def _at_setpoints(reading: Reading, u: Array) -> pp.pandapowerNet:
    """A copy of the net with the set-points in its tables. Each gen gives way to an sgen with its P and Q."""
    columns, layout, units = reading.columns, reading.source.layout, reading.problem.units
    net, power = scratch_copy(columns.net), units.power(u) * reading.problem.feeder.base_mva
    changes = dict(columns.replaced)

    def put(table: str, column: str, rows: Any, values: Any) -> None:
        changes[table, column] = np.array(changes.get((table, column), columns(table, column)), float)
        changes[table, column][rows] = values

    for table, rows in layout.positions.items():
        if len(rows):
            own = power[layout.et == table]
            for column, values in (("p_mw", own.real), ("q_mvar", own.imag), ("scaling", 1.0)):
                put(table, column, rows, values)
            if reading.source.options.get("enforce_p_lims") or reading.source.options.get("enforce_q_lims"):
                for column in POWER_LIMITS:
                    put(table, column, rows, np.nan)
    for slack, v in zip(reading.source.grid.slacks, units.slack_v(u), strict=True):
        put(slack.et, "vm_pu", slack.position, np.sqrt(v))
    for table in {table for table, _ in changes}:
        net[table] = net[table].copy()
    for (table, column), values in changes.items():
        net[table][column] = values
    gens = layout.positions["gen"]
    if len(gens):
        stand_ins = net.gen.iloc[gens][["bus", "p_mw", "q_mvar", "scaling", "in_service"]]
        stand_ins.index = max(net.sgen.index, default=-1) + 1 + np.arange(len(gens))
        stand_ins = stand_ins.assign(reactive_capability_curve=False)
        net["sgen"] = pd.concat([net.sgen, stand_ins]) if len(net.sgen) else stand_ins
        net.gen["in_service"] &= net.gen.slack
    return net


def _restore_gens(reading: Reading, net: pp.pandapowerNet) -> None:
    gens = reading.source.layout.positions["gen"]
    if len(gens):
        labels, voltage = net.gen.index[gens], ["vm_pu", "va_degree"]
        net.res_gen.loc[labels, ["p_mw", "q_mvar"]] = net.res_sgen[["p_mw", "q_mvar"]].to_numpy()[-len(gens) :]
        net.res_gen.loc[labels, voltage] = net.res_bus.loc[net.gen.bus.iloc[gens], voltage].fillna(0.0).to_numpy()
        net["res_sgen"] = net.res_sgen.iloc[: -len(gens)].copy()


def _cold_starts(
    reading: Reading, net: pp.pandapowerNet, u: Array
) -> Iterator[tuple[pp.pandapowerNet, dict[str, Any]]]:
    feeder, node = reading.problem.feeder, reading.source.grid.bus_node
    flat = float(np.sqrt(reading.problem.units.slack_v(u)).mean())
    yield net, {"init_vm_pu": flat, "init_va_degree": np.angle(feeder.ratio[node], deg=True).tolist()}
    # That list cannot reach the open end of a branch. pandapower's DC start does, but it divides by each reactance.
    net = scratch_copy(net)
    for table, names in (("line", ["x_ohm_per_km"]), ("impedance", ["xft_pu", "xtf_pu"])):
        net[table] = net[table].assign(**{name: net[table][name].replace(0.0, 1e-11) for name in names})
    yield net, {"init_vm_pu": flat, "init_va_degree": "dc"}


def _solve(reading: Reading, net: pp.pandapowerNet, start: dict[str, Any]) -> bool:
    problem = reading.problem
    # The tolerance is really in per unit, and rounding puts a floor under the mismatch.
    rounding = 1e-14 / np.abs(reading.source.grid.case.impedance).min(initial=1.0)
    tolerance = max(1e-10 * min(problem.flow_scale.max(), 1 / problem.feeder.base_mva), rounding)
    try:
        # numba would take seconds to compile, to save milliseconds on one power flow.
        options = {"tolerance_mva": tolerance, "max_iteration": 30, "numba": False, "lightsim2grid": False}
        private.runpp(net, **reading.source.options, **start, **options)
    except (pp.LoadflowNotConverged, FloatingPointError):
        return False
    return True
