"""The equations of a stack whose cases share no set-point, solved one case at a time.

The admittance matrix and the factors of the whole take memory for every case. Here the cases use the matrices of their
own network, which time steps share, and only the latest point keeps its Jacobians. That pays where each case is large.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._model.arrays import Complexes, Indices, Reals, Sparse, csr, sparse, stacked, take
from .._model.problem import Problem
from .._model.stack import Stack
from .choice import formulate, is_radial
from .interface import Formulation, Point, StepModel

_LARGE_CASE = 500  # nodes. Below this, the fixed time of each case's sparse operations outweighs their work
_FREE_TO_DIFFER = ("cost", "couplings")  # no power flow and no proof of one depends on these


def formulate_stack(stack: Stack, cases: Sequence[Formulation]) -> Formulation:
    """The equations that suit a stack, given those of each of its cases."""
    shares_nothing = stack.u_entries.size == len(stack.u_entries.flat)
    is_large = all(len(case.network.shunt) >= _LARGE_CASE and not is_radial(case.network) for case in stack.cases)
    if len(stack) > 1 and shares_nothing and is_large and not stack.problem.has_controllers:
        return CaseByCase(stack.problem, stack, tuple(cases))
    return formulate(stack.problem)


@dataclass(frozen=True, eq=False)
class CaseByCase(Formulation):
    """The problem may differ from that of the stack in its cost and its couplings alone."""

    stack: Stack
    cases: tuple[Formulation, ...]

    def __post_init__(self) -> None:
        own = self.stack.problem
        names = (field.name for field in fields(Problem) if field.name not in _FREE_TO_DIFFER)
        is_same = all(getattr(self.problem, name) is getattr(own, name) for name in names)
        if not is_same or any(
            case.problem is not read for case, read in zip(self.cases, self.stack.cases, strict=True)
        ):
            raise ValueError("These equations are those of the stack's own cases, and of no other problem.")

    def power_flow(self, u: Reals, near: Point | None = None) -> "CasesPoint | None":
        stack = self.stack
        V = np.empty(stack.islands.nodes.size, complex)
        y = np.empty(stack.y_entries.size)
        starts = self._starts(near)
        for k, (case, start) in enumerate(zip(self.cases, starts, strict=True)):
            own = u[stack.u_entries[k]]
            is_same = start is not None and np.array_equal(own, start.u)
            found = start if is_same else case.power_flow(own, start)
            if found is None:
                return None
            V[stack.islands.nodes[k]] = found.V
            y[stack.y_entries[k]] = found.y
        return self.point_at(u, V, y)

    def _starts(self, near: Point | None) -> Iterable[Point | None]:
        """Each case's solution at a point of these equations. The search moves on, so it gives up its Jacobians."""
        if not (isinstance(near, CasesPoint) and near.formulation.cases is self.cases):
            return [None] * len(self.cases)
        return vars(near).pop("_kept_parts", None) or self.case_points(near)

    def power_flows(self, u: Reals, extra: Complexes | None, near: Point) -> tuple[Complexes, Reals]:
        whole = formulate(self.problem)
        return whole.power_flows(u, extra, whole.point_at(near.u, near.V, near.y))

    def point_at(self, u: Reals, V: Complexes, y: Reals) -> "CasesPoint":
        return CasesPoint(self, u, V, y)

    def case_points(self, point: Point) -> Iterator[Point]:
        """The point of each case in turn. Each is made anew, so that what it caches goes with it."""
        stack = self.stack
        for k, case in enumerate(self.cases):
            u = point.u[stack.u_entries[k]]
            yield case.point_at(u, point.V[stack.islands.nodes[k]], point.y[stack.y_entries[k]])


@dataclass(frozen=True, eq=False)
class CasesPoint(Point):
    """A power flow of each case."""

    formulation: CaseByCase

    @cached_property
    def _kept_parts(self) -> list[Point]:
        """A step asks for several derivatives at one point."""
        return list(self.formulation.case_points(self))

    def sensitivities(self, weights: Reals) -> tuple[Complexes, Reals]:
        stack = self.formulation.stack
        islands = stack.islands
        on_demand = np.zeros((islands.ports.size, *weights.shape[1:]), complex)
        on_held = np.zeros((islands.held.size, *weights.shape[1:]))
        for k, part in enumerate(self._kept_parts):
            own = weights[stack.y_entries[k]]
            if own[: part.problem.quantities.measured].any():
                on_demand[islands.ports[k]], on_held[islands.held[k]] = part.sensitivities(own)
        return on_demand, on_held

    def step_model(self, size: float, relaxed: bool = False) -> StepModel:
        """The variables are the free set-points of the whole, and then the other variables of each case in turn."""
        stack = self.formulation.stack
        placed = []
        width = len(self.problem.units.free)
        for k, part in enumerate(self._kept_parts):
            placed.append(_PlacedModel.of(part, size, self.problem, stack.u_entries[k], width))
            width = placed[-1].change.shape[1]

        row_of_entry = stack.y_entries.flat.argsort()
        change = take(stacked([own.change for own in placed], width), row_of_entry)
        equal = stacked([rows for own in placed for rows in own.equal], width)
        series = stacked([own.series for own in placed], width)
        by_case = stacked([own.squares for own in placed], width)

        def squares(entries: Indices) -> Sparse:
            return take(by_case, row_of_entry[entries])

        return StepModel(change, [(equal, np.zeros(equal.shape[0]))], [], squares, series)


def _still_model(problem: Problem) -> StepModel:
    """The model of a case with nothing to choose, which needs no variables."""

    def squares(entries: Indices) -> Sparse:
        return sparse([], (len(entries), 0))

    no_change = sparse([], (problem.quantities.size, 0))
    return StepModel(no_change, [], [], squares, series=sparse([], (len(problem.network.branches), 0)))


@dataclass(frozen=True, eq=False)
class _Columns:
    """Each variable of a case is `factor` times that of the whole at `column`."""

    column: Indices
    factor: Reals
    width: int

    def place(self, rows: Sparse) -> Sparse:
        """Rows on the variables of the whole, from rows on those of the case."""
        data = rows.data * self.factor[rows.indices]
        used = np.flatnonzero(data)
        starts = np.searchsorted(used, rows.indptr)
        return csr(data[used], self.column[rows.indices[used]], starts, (rows.shape[0], self.width))


@dataclass(frozen=True, eq=False)
class _PlacedModel:
    """One case's model, on the variables of the whole."""

    change: Sparse
    equal: list[Sparse]
    series: Sparse
    squares: Sparse  # for each entry of y

    @classmethod
    def of(cls, part: Point, size: float, whole: Problem, u_entries: Indices, first_column: int) -> "_PlacedModel":
        model = part.step_model(size) if len(part.problem.units.free) else _still_model(part.problem)
        assert model.series is not None and model.squares is not None
        own_free = part.problem.units.free
        free = u_entries[own_free]
        others = model.change.shape[1] - len(free)
        columns = _Columns(
            column=np.append(np.searchsorted(whole.units.free, free), first_column + np.arange(others)),
            factor=np.append(whole.unit_scale[free] / part.problem.unit_scale[own_free], np.ones(others)),
            width=first_column + others,
        )
        equal = [columns.place(rows) for rows, _ in model.equal]
        squares = model.squares(np.arange(part.problem.quantities.size))
        return cls(columns.place(model.change), equal, columns.place(model.series), columns.place(squares))
