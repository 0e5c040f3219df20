"""A lower bound on the cost, from the convex relaxation."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter import (
    MOST_COMBINATIONS,
    Finding,
    Positions,
    Purpose,
    Reading,
    Uncertainty,
    entry_labels,
    has_positions,
    limit_table,
    no_positions,
    read_positions,
    setpoint_table,
)
from .._errors import InvalidNetError, PolyrestrictError, UnsupportedNetError
from .._model.arrays import Indices, Reals
from .._model.problem import Problem
from .._proofs import Certificate, CostBound, proved_excess, proved_point
from .._search.bounds.solving import least_cost
from .._search.run import Budget
from .._search.sensitivity import cost_sizes
from .opf.discrete import solve_with_positions
from .opf.result import OPFResult
from .pipeline import Result, Study, summary
from .pipeline.failures import certificate_if_proved, explained
from .secure.members import Members

_EXACT = 1e-6  # in the limits and in the cost: a hundred times what the solver and the proof lose
_NEAR_COSTS = 10  # times the costs at a point. It stands in for the cost's range where a huge price blows that up
_MOST_NAMED = 3  # set-points in a message
_UNTRIED = (
    "No lower bound is given, as the search leaves out some positions of {names}: those that supply a dark bus, open a "
    "loop despite outages, or move a spare or a parallel transformer alone. Set controllable to False for them."
)
_NOT_MODELLED = "No lower bound is given, as a switching state cannot be modelled: {names}"
_TOO_MANY = (
    f"No lower bound is given, as the positions of {{names}} have more than {MOST_COMBINATIONS} combinations. "
    "Narrow their ranges, or set controllable to False for a bound at the present positions."
)
_KEPT_BY_THE_PAPER = (
    'No lower bound is given, as method="paper" keeps the controllable taps, shunts and switches where they are. '
    "Use pr.lower_bound, or set controllable to False for a bound at the present positions."
)
_NARROWED = (
    "No lower bound is given, as the model allows {names} less than pp.runpp does. Leave out enforce_sn_mva if that "
    "is a plant with a curve for Q, or enforce_q_lims if it is a gen."
)
_NOT_PROVED = "No lower bound is given, as none could be proved from what the cone solver found. "
_OUT_OF_TIME = (
    "No lower bound is given, as time_limit_s passed before all combinations of the positions were solved. Raise it."
)
_CONTRADICTION = (
    "No lower bound is given, as the one that was found lies above the cost of a proved dispatch. "
    "Please report this net."
)


def _no_binding() -> pd.DataFrame:
    return pd.DataFrame(columns=["et", "element", "column", "limit", "value", "price"])


@dataclass(frozen=True, eq=False)
class LowerBound(Result):
    """The optimum of the second-order cone relaxation.

    Attributes:
        cost: No feasible point costs less. That is proved from the solver's multipliers, in our own arithmetic.
        setpoints: The relaxation's set-points. They are not proved feasible: use `runopp` for that.
        exact: Whether a power flow at those set-points keeps the limits and has that cost, both to 1e-6. They are
            then a global optimum.
        notes: The text of each warning.
        positions: The positions of the controllable taps, shunts and switches that the set-points belong to.
        binding: The net's limits that bind in the relaxation, as in `OPFResult.binding`.
        options, version: The options of the call, and the version of the package that made the result.

    Example:
        >>> import pp_polyrestrict as pr
        >>> bound = pr.lower_bound(pr.networks.three_node("max"))
        >>> round(bound.cost, 2), bound.exact
        (-9.0, True)
    """

    cost: float
    setpoints: pd.DataFrame = field(repr=False)
    exact: bool
    notes: tuple[str, ...] = ()
    positions: pd.Series = field(default_factory=no_positions, repr=False)
    binding: pd.DataFrame = field(default_factory=_no_binding, repr=False)

    def __repr__(self) -> str:
        return summary.summary(
            f"LowerBound: no dispatch costs less than {self.cost:.6g}",
            "It is exact: its set-points are a global optimum."
            if self.exact
            else "It is not exact: the optimum may cost more, and its set-points may break a limit.",
            self._scope,
            summary.setpoints("Set-points:", self.setpoints),
            summary.positions(self.positions),
            summary.binding(self.binding),
            notes=self.notes,
        )

    @property
    def _scope(self) -> str:
        devices = "these taps and switches"
        if "switch" in self.positions.index.get_level_values(0):
            devices = "all allowed positions and switching"
        elif len(self.positions):
            devices = "these switches, all allowed positions"
        controllers = "all that the controllers can do" if self.options.get("run_control") else "no controllers"
        return f"The proof covers these fixed powers, {devices}, and {controllers}."


def lower_bound(
    net: pp.pandapowerNet,
    *,
    enforce_sn_mva: bool = False,
    uncertainty: Uncertainty = None,
    time_limit_s: float | None = None,
    progress: bool = False,
    **pandapower_keywords: Any,
) -> LowerBound:
    """Solve the convex relaxation of the problem that `runopp` solves. The net is not changed.

    Where taps, shunts or switches are controllable, it is solved at each combination of their positions.

    Args:
        net: The net.
        enforce_sn_mva: Keep each controllable unit within its `sn_mva`.
        uncertainty: As for `runopp`. The bound is that at the nominal powers, and `exact` asks for all of them.
        time_limit_s: Begin no further combination of positions after this time. There is then no bound.
        progress: Show a progress bar over the combinations.
        pandapower_keywords: As for `runopp`.

    Raises:
        InfeasibleError: The relaxation is proved infeasible, so no dispatch exists.
        UnsupportedNetError: The positions have too many combinations, or the model allows an element less than
            `pp.runpp` does.
        PolyrestrictError: No bound could be proved, or not in time.

    Example:
        >>> import pp_polyrestrict as pr
        >>> net = pr.networks.three_node("min")  # where an upper voltage limit binds, the bound can be loose
        >>> round(pr.lower_bound(net).cost, 1), round(pr.runopp(net).cost, 1)
        (-70.0, -15.0)
    """
    study = Study(
        "lower_bound",
        pandapower_keywords,
        enforce_sn_mva=enforce_sn_mva,
        uncertainty=uncertainty,
        time_limit_s=time_limit_s,
        progress=progress,
    )
    reading = study.read(net, Purpose(switches=True))
    positions = read_positions(reading.source)
    if obstacle := _beyond_proof(reading.problem, positions):
        raise UnsupportedNetError([str(obstacle)])

    proof = _prove_bound(study, Members.of(reading), positions, study.deadline)
    least = proof.least
    if least is None:
        if proof.obstacle is None:
            with explained(reading):
                solve_with_positions(reading, positions, Budget(0), None)  # raises, with the least-violating point
        raise PolyrestrictError(str(proof.obstacle or _CONTRADICTION))
    return study.report(
        LowerBound,
        proof.certificates,
        cost=least.bound.cost,
        setpoints=setpoint_table(least.reading, least.y),
        exact=_is_exact(least),
        positions=positions.series(least.setting),
        binding=_binding_table(least),
    )


def with_bound(study: Study, result: OPFResult, members: Members, positions: Positions) -> OPFResult:
    """The result gets its `lower_bound` and `gap`, or a note. The members are at the present positions.

    Further situations only take feasible points away, so a bound for the members holds for all.
    """
    obstacle = _beyond_proof(members.problem, positions)
    if study.options.get("method") == "paper" and has_positions(members.first.columns.net):
        obstacle = Finding(_KEPT_BY_THE_PAPER)
    proof = _Proof(obstacle=obstacle) if obstacle else _prove_bound(study, members, positions, math.inf)
    if proof.least is not None and proof.least.bound.cost <= result.cost:
        return replace(result, lower_bound=proof.least.bound.cost, gap=result.cost - proof.least.bound.cost)
    study.note([proof.obstacle or Finding(_CONTRADICTION)])
    return replace(result, notes=study.warn())


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The relaxation's optimum at one setting, and the bound that is proved there. u and y are those of the stack."""

    setting: Indices
    reading: Reading
    u: Reals
    y: Reals
    bound: CostBound


@dataclass(frozen=True, eq=False)
class _Proof:
    """Each setting has a certificate, of a bound or of infeasibility. If one has none, there is only the obstacle."""

    certificates: tuple[Certificate, ...] = ()
    least: _Optimum | None = None  # None if no setting has a dispatch
    obstacle: Finding | None = None


def _prove_bound(study: Study, present: Members, positions: Positions, deadline: float) -> _Proof:
    certificates: list[Certificate] = []
    optima = []
    with study.progress(positions.combinations, "relaxation") as bar:
        for setting in positions.every():
            if certificates and time.perf_counter() >= deadline:
                return _Proof(obstacle=Finding(_OUT_OF_TIME))
            try:
                members = present.at_positions(positions, setting)
            except (InvalidNetError, UnsupportedNetError) as error:
                return _Proof(obstacle=Finding(_NOT_MODELLED, tuple(error.faults[:1])))
            reading = members.first
            relaxed = least_cost(members.problem)
            certificate = certificate_if_proved(members.stack, relaxed.bound or relaxed.infeasible)
            if certificate is None:
                return _Proof(obstacle=_not_proved(reading))
            certificates.append(certificate)
            if relaxed.bound is not None and relaxed.u is not None and relaxed.y is not None:
                optima.append(_Optimum(setting, reading, relaxed.u, relaxed.y, relaxed.bound))
            bar.update()
    return _Proof(tuple(certificates), min(optima, key=lambda optimum: optimum.bound.cost, default=None))


def _binding_table(optimum: _Optimum) -> pd.DataFrame:
    """The prices are the multipliers that prove the bound. Those of the limits come first among the inequalities."""
    limits = optimum.reading.problem.limits
    excess = limits.excess(optimum.y) - limits.inner_margin
    prices = optimum.bound.multipliers.inequalities[: len(limits)]
    table = limit_table(limits, np.flatnonzero(excess > -summary.BINDING), limits.excess(optimum.y), prices)
    return table.sort_values("price", ascending=False, kind="stable", ignore_index=True)


def _is_exact(optimum: _Optimum) -> bool:
    """Whether the power flow at the relaxation's set-points keeps the limits, and costs no more than the bound."""
    point = proved_point(optimum.reading.formulation, optimum.u)
    if point is None or proved_excess(point).max(initial=0.0) > _EXACT:
        return False
    size = min(point.problem.cost_range, _NEAR_COSTS * (abs(point.cost) + cost_sizes(point).present))
    return bool(abs(point.cost - optimum.bound.cost) <= _EXACT * size)


def _beyond_proof(problem: Problem, positions: Positions) -> Finding | None:
    """What keeps a bound from being proved over all dispatches and positions, if anything does."""
    if problem.narrowed:
        return Finding(_NARROWED, problem.narrowed)
    if positions.combinations > MOST_COMBINATIONS:
        names = [device.name for group in positions.groups for device in group.members]
        if len(positions.first_states) > 1:
            names.append("the controllable switches")
        return Finding(_TOO_MANY, tuple(names))
    return Finding(_UNTRIED, positions.untried) if positions.untried else None


def _not_proved(reading: Reading) -> Finding:
    """The proof needs a range for each variable, so a limit that is missing is the likeliest cause."""
    units = reading.problem.units
    unlimited = units.free[np.isinf(units.upper - units.lower)[units.free]][:_MOST_NAMED]
    if not len(unlimited):
        return Finding(_NOT_PROVED + "Give every bus a max_vm_pu, and look for a branch with almost no impedance.")
    names = tuple(f"the {column} of {et} {element}" for et, element, column in entry_labels(reading, unlimited))
    return Finding(_NOT_PROVED + "Set both limits on {names}, and give every bus a max_vm_pu.", names)
