"""Connections to be studied in one series, and the brackets of any of them in any case."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._equations.series.equations import SeriesEquations, Trials
from ..._equations.series.likeness import traits_of
from ..._model.arrays import Indices, Mask, Reals, Sparse
from ..._model.limits import LimitKind
from ..._model.plant import PlantCurve, PlantInSeries
from ..._model.rules import Rules
from ..._model.series import Series
from ..._proofs import raises_no_limit
from ..._proofs.series.baseline import Baseline, prove_baseline
from ..._proofs.series.rows import excess_at, prove_trials
from ..deadline import Deadline
from .brackets import NO_TIME, Brackets, Measured
from .capacities import least_at_buses

_BRACKET_CELLS = 500_000  # rows times brackets that are closed together


@dataclass(frozen=True, eq=False)
class Request:
    """The connections in the cases of one series. Its problem has the rows of `rules.rows`."""

    series: Series
    u: Reals
    rules: Rules
    demands: Sparse  # connections by ports, for a power of 1. The row of one that is cut off is empty
    shape: Reals | None = None  # by case: the power of a plant of size 1
    steps: Indices | None = None  # by case: its row of the profiles. None stands for 0, 1, 2 and so on
    curve: PlantCurve | None = None  # of the plant's Q
    rating: float | None = None  # that the curve goes by. None stands for the plant's size


class BrokenCase(Exception):
    """With nothing connected, `count` cases of a request break a limit or have no proved solution."""

    def __init__(self, request: int, case: int, count: int) -> None:
        super().__init__(request, case, count)
        self.request = request
        self.case = case  # the worst of them
        self.count = count


class FirstLimits(NamedTuple):
    """By trial."""

    power: Reals
    ended_by: Indices  # a limit row, NO_SOLUTION, NO_TIME, or NO_LIMIT where the trial's own power is reached


@dataclass(frozen=True, eq=False)
class Bench:
    """A request with all that is worked out for it once. That is left behind when it is sent to a worker."""

    request: Request
    number: int  # among the requests
    part: int = 0  # among the benches of that request
    first_row: int = 0  # of its limits, among those of the request that has this number

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _without_curve(self) -> SeriesEquations:
        return SeriesEquations(self.request.series, self.request.u, self.request.demands)

    @cached_property
    def equations(self) -> SeriesEquations:
        request = self.request
        if request.curve is None:
            return self._without_curve
        return replace(self._without_curve, plant=PlantInSeries(request.curve, self.shape, request.rating))

    def rated(self, rating: float) -> "Bench":
        """The bench for a plant of this rating, which may run at any power."""
        return self if self.request.curve is None else replace(self, request=replace(self.request, rating=rating))

    @cached_property
    def shape(self) -> Reals:
        shape = self.request.shape
        return np.ones(len(self.request.series)) if shape is None else np.asarray(shape, float)

    @cached_property
    def traits(self) -> Reals:
        return traits_of(self._without_curve, self.shape)

    @cached_property
    def baseline(self) -> Baseline:
        """This raises BrokenCase."""
        baseline = prove_baseline(self._without_curve, self.request.rules, self.traits)
        if baseline.is_broken.any():
            raise BrokenCase(self.number, int(baseline.worst.argmax()), int(baseline.is_broken.sum()))
        # A group's proof is for a constant power.
        return baseline if self.request.curve is None else replace(baseline, equations=self.equations, levels=())

    @cached_property
    def _capacity(self) -> Reals:
        network = self.equations.problem.network
        return least_at_buses(self.request.demands, network.capacity[network.port_bus])

    def typical_power(self, trials: Trials) -> Reals:
        """Where the plant's Q grows with its size, a case with little power is limited at little power."""
        typical = self.typical_size[trials.connection]
        grows = self.request.curve is not None and self.request.rating is None
        return typical * np.minimum(self.shape[trials.case], 1.0) if grows else typical

    @cached_property
    def typical_size(self) -> Reals:
        """By connection."""
        return np.minimum(self._capacity, self.request.series.case(0).flow_scale.max())

    @cached_property
    def _ceiling(self) -> Reals:
        network = self.equations.problem.network
        return least_at_buses(self.request.demands, network.short_circuit_power[network.port_bus])

    @cached_property
    def is_unlimited(self) -> Mask:
        """Whether each connection is cut off, or is at a slack where no power can break a limit."""
        is_unlimited = np.isinf(self._capacity)
        demands = self.request.demands[is_unlimited].toarray()
        problem = self.equations.problem
        curve = self.request.curve
        is_unlimited[is_unlimited] = [raises_no_limit(problem, own, curve) or not own.any() for own in demands]
        return is_unlimited

    def measure(self, trials: Trials, by_proofs: bool = False) -> Measured:
        """The rows at these trials. Only a proof knows the worst case of uncertain demand."""
        equations = self.equations
        excess = np.empty((len(equations.problem.limits), len(trials)))
        solved = np.empty(len(trials), bool)
        for block in equations.blocks(len(trials)):
            own = trials[block]
            easing = self.baseline.easing_in(own.case)
            if by_proofs or equations.series.uncertain is not None:
                bounds = prove_trials(equations, own, easing)
                solved[block] = bounds.solved
                excess[:, block] = np.where(bounds.solved, bounds.excess, np.nan)
            else:
                y = equations.power_flows(own)
                solved[block] = np.isfinite(y).all(axis=0)
                excess[:, block] = excess_at(equations.series, own.case, y, easing)
        return Measured(excess, solved)

    def excess_without(self, cases: Indices, by_proofs: bool = False) -> Reals:
        """The rows in these cases with nothing connected."""
        distinct, place = np.unique(cases, return_inverse=True)
        return self.measure(Trials.unconnected(distinct), by_proofs).excess[:, place]

    def first_limits(
        self, most: Trials, deadline: Deadline, by_proofs: bool = False, first_share: float = 0.0
    ) -> FirstLimits:
        """For each trial, climb to the first limit or to the trial's own power, starting at that share of it."""
        found = FirstLimits(np.zeros(len(most)), np.full(len(most), NO_TIME))
        count = max(_BRACKET_CELLS // max(len(self.equations.problem.limits), 1), 1)
        for first in range(0, len(most), count):
            if deadline.has_passed():
                break
            block = slice(first, first + count)
            brackets = self._close_brackets(most[block], deadline, by_proofs, first_share)
            found.power[block] = brackets.low
            found.ended_by[block] = brackets.ended_by
        return found

    def _close_brackets(self, most: Trials, deadline: Deadline, by_proofs: bool, first_share: float) -> Brackets:
        def measure(which: Indices, powers: Reals) -> Measured:
            return self.measure(Trials(most.case[which], most.connection[which], powers), by_proofs)

        brackets = Brackets(
            self.excess_without(most.case, by_proofs),
            self.typical_power(most),
            self._ceiling[most.connection],
            guess=first_share * most.power if first_share else None,
            enough=most.power,
        )
        brackets.close(measure, deadline)
        return brackets


def benches_of(request: Request, number: int) -> list[Bench]:
    """One bench, unless anything is uncertain and the voltage change is limited.

    Then the net's limits hold for all the demand, and the change is measured at the nominal one, on a second bench.
    """
    series = request.series
    limits = series.problem.limits
    is_change = limits.kind == LimitKind.VOLTAGE_CHANGE
    if series.uncertain is None or not is_change.any():
        return [Bench(request, number)]

    def with_rows(rows: Indices) -> Series:
        problem = replace(series.problem, limits=limits.subset(rows))
        return replace(series, problem=problem, bound=None if series.bound is None else series.bound[rows])

    own = np.flatnonzero(~is_change)
    uncertain = replace(request, series=with_rows(own), rules=replace(request.rules, max_voltage_change_pu=None))
    nominal = replace(request, series=replace(with_rows(np.flatnonzero(is_change)), uncertain=None))
    return [Bench(uncertain, number), Bench(nominal, number, part=1, first_row=len(own))]
