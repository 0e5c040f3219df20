"""A series at given set-points, with the new connections that may be tried in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Array, Complexes, Indices, Mask, Reals, Sparse, scaled, take
from ..._model.demand import Demand
from ..._model.plant import PlantInSeries
from ..._model.problem import Problem
from ..._model.series import Series, columns
from ..choice import formulation_for
from ..interface import Formulation, Point
from .forcing import FINE, Injections, solve_forcing
from .response import Response, limited_entries, respond

_CELLS = 30_000  # ports times power flows in one block, so that its arrays stay in the cache
_POINTS_KEPT = 64  # of single cases. A search returns to the few that end its connections
_LEAST_BLOCK = 64  # fewer rows would slow the products of large matrices

# A response is dense, so it has to serve enough power flows.
_LEAST_FLOWS = 4
_WORTH_AN_ANCHOR = 16  # power flows that the first anchor does not serve
_FEW_PORTS = 300  # up to this many, a dense power flow costs less than a sparse one
_PORTS_PER_CASE = 8  # with more ports, each case pays for this many
_LARGEST_RESPONSE = 8_000_000  # ports times results, at about 50 bytes each


@dataclass(frozen=True, eq=False)
class Trials:
    """Some power flows. Each is one case, with one connection at some power."""

    case: Indices
    connection: Indices
    power: Reals

    @staticmethod
    def unconnected(cases: Indices) -> "Trials":
        return Trials(cases, np.zeros(len(cases), int), np.zeros(len(cases)))

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, which: Indices | Mask | slice) -> "Trials":
        return Trials(self.case[which], self.connection[which], self.power[which])


@dataclass(frozen=True, eq=False)
class SeriesEquations:
    """None of this is a proof. Where the shared Jacobian does not serve, each case has its own equations."""

    series: Series
    u: Reals
    demands: Sparse | None = None  # connections by ports, for a power of 1
    drawn_at_anchor: Complexes | float = 0.0  # by port, besides the mean demand
    plant: PlantInSeries | None = None  # if the connections have a curve for their Q

    @property
    def problem(self) -> Problem:
        return self.series.problem

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the equations have no controller and no band on a voltage, as the shared Jacobian needs."""
        uncertain = self.series.uncertain
        has_band = uncertain is not None and uncertain.voltage_radius is not None
        return not (self.problem.has_controllers or has_band or self.plant)

    def blocks(self, count: int, multiple: int = 1) -> Iterator[slice]:
        """Slices that cut so many power flows into blocks."""
        size = max(_CELLS // len(self.problem.network.port_bus), _LEAST_BLOCK)
        size = max(size // multiple, 1) * multiple
        return (slice(first, first + size) for first in range(0, count, size))

    def power_flows(self, trials: Trials) -> Reals:
        """y in a column for each trial, NaN where none is found. Entries that no limit is on may be left at 0."""
        y = self._solve_together(trials)
        for which, nearer, own in self.nearer_anchors(trials, np.isnan(y[0])):
            y[:, which] = nearer._solve_together(own)
        unsolved = np.isnan(y[0])
        if self.plant is not None:
            for k in np.flatnonzero(unsolved):
                point = self.point_of(trials[k : k + 1])
                y[:, k] = np.nan if point is None else point.y
            return y
        for case in np.unique(trials.case[unsolved]):
            own = unsolved & (trials.case == case)
            base = self.point(case)
            if base is not None:
                y[:, own] = base.formulation.power_flows(base.u[:, None], self.extra_demand(trials[own]), base)[1]
        return y

    def _solve_together(self, trials: Trials) -> Reals:
        response = self.response
        if response is None:
            return np.full((self.problem.quantities.size, len(trials)), np.nan)
        forcing = solve_forcing(response, self.injections(trials), FINE)
        y = self.quantities(response.measured(response.phasors(forcing)), trials.case)
        y[:, np.isnan(forcing[:, 0])] = np.nan
        return y

    def nearer_anchors(self, trials: Trials, has_failed: Mask) -> Iterator[tuple[Indices, "SeriesEquations", Trials]]:
        """For each connection with many failed trials: their places, equations anchored among them, and their trials.

        A large connection turns the voltages far from those of the mean case, but alike in all cases.
        """
        if self.response is None:
            return
        for connection in np.unique(trials.connection[has_failed]):
            which = np.flatnonzero(has_failed & (trials.connection == connection))
            if len(which) >= _WORTH_AN_ANCHOR:
                own = trials[which]
                demand = None if self.demands is None else take(self.demands, own.connection[:1])
                drawn = self.extra_demand(own).mean(axis=1)
                nearer = SeriesEquations(self.series.subset(own.case), self.u, demand, drawn)
                yield which, nearer, replace(Trials.unconnected(np.arange(len(own))), power=own.power)

    def solve(self, problem: Problem, u: Reals) -> Point | None:
        """The power flow of any problem on the series' network."""
        formulation = self._formulate(problem)
        point = formulation.power_flow(u, self._anchor)
        return formulation.power_flow(u) if point is None and self._anchor is not None else point

    def point(self, case: int) -> Point | None:
        """The power flow of one case on its own equations, with nothing connected."""
        if case not in self._points:
            if len(self._points) >= _POINTS_KEPT:
                self._points.clear()
            u = self.series.setpoints(self.u, np.array([case]))[:, 0]
            self._points[case] = self.solve(self.series.case(case), u)
        return self._points[case]

    @cached_property
    def _points(self) -> dict[int, Point | None]:
        return {}

    def point_of(self, trial: Trials) -> Point | None:
        """The power flow of a single trial on its own equations."""
        point = self.point(int(trial.case[0]))
        extra = self.extra_demand(trial)[:, 0]
        if point is None or not extra.any():
            return point
        problem = point.problem.with_demand(extra)
        if self.plant is not None:
            (size,) = self.plant.curve.droop_size(trial.power, self.plant.ratings(trial.case, trial.power))
            problem = self.plant.curve.with_droop(problem, self.demand_of(trial.connection[0]), size)
        return point.formulation.under(problem).power_flow(point.u, point)

    def demand_of(self, connection: int) -> Complexes:
        """What one connection draws by port, for a power of 1."""
        assert self.demands is not None
        return take(self.demands, np.array([connection])).toarray()[0]

    def extra_demand(self, trials: Trials) -> Complexes:
        """The constant power that the connections draw, as ports by trials."""
        if self.demands is None:
            return np.zeros((len(self.problem.network.port_bus), len(trials)), complex)
        per_unit = take(self.demands, trials.connection)
        drawn = scaled(per_unit, trials.power).toarray().T
        if self.plant is not None:
            q = self.plant.curve.fixed_q(trials.power, self.plant.ratings(trials.case, trials.power))
            drawn = drawn + 1j * q * per_unit.real.toarray().T
        return drawn

    def quantities(self, measured: Reals, cases: Indices | None = None) -> Reals:
        """y in columns, from the response's entries in rows and the set-points of these cases. The rest is 0."""
        assert self.response is not None
        at = self.problem.quantities
        y = np.zeros((at.size, len(measured)))
        y[self.response.entries] = measured.T
        if cases is not None:
            y[at.u] = self.series.setpoints(self.u, cases)
        return y

    def injections(self, trials: Trials) -> Injections:
        """What the trials feed in at the response's ports. Uncertain demand is at the centre of its range."""
        injections = self._injections.take(trials.case)
        if trials.power.any():
            injections.power[:] += self.fed_by_connections[trials.connection] * trials.power[:, None]
        return injections

    def uncertain_radius(self, cases: Indices) -> Complexes | None:
        """How far the real and the imaginary part of `Injections.power` may each lie from that centre."""
        assert self.response is not None
        uncertain = self.series.uncertain
        if uncertain is None:
            return None
        radius = columns(uncertain.radius, cases)[self.response.ports].T
        return np.ascontiguousarray(np.broadcast_to(radius, (len(cases), radius.shape[1])), complex)

    @cached_property
    def fed_by_connections(self) -> Complexes:
        """Connections by the response's ports, for a power of 1."""
        assert self.response is not None and self.demands is not None
        return -self.demands[:, self.response.ports].toarray()

    @cached_property
    def response(self) -> Response | None:
        """The response around the mean of the cases, or None where there is none or it would not pay."""
        if not self.is_smooth:
            return None
        ports = self._loaded_ports()
        cases = len(self.series)
        flows = cases * (1 if self.demands is None else self.demands.shape[0])
        pays = flows >= _LEAST_FLOWS and (len(ports) <= _FEW_PORTS or len(ports) <= _PORTS_PER_CASE * cases)
        if not pays or len(ports) * (len(ports) + len(limited_entries(self.problem))) > _LARGEST_RESPONSE:
            return None
        return None if self._anchor is None else respond(self._anchor, ports)

    def _loaded_ports(self) -> Indices:
        demand = self.series.demand
        uncertain = self.series.uncertain
        by_case = [demand.power, demand.current, demand.impedance]
        if uncertain is not None:
            by_case += [uncertain.centre, uncertain.radius]
        is_loaded = self.problem.units.demand @ self.u != 0
        for values in by_case:
            is_loaded |= values.any(axis=1)
        if self.demands is not None:
            is_loaded[self.demands.indices] = True
        return np.flatnonzero(is_loaded)

    @cached_property
    def _formulate(self) -> Callable[[Problem], Formulation]:
        return formulation_for(self.problem.network)

    @cached_property
    def _anchor(self) -> Point | None:
        """The power flow at the mean demand and the mean held voltages."""
        series = self.series
        demand = series.demand
        power = demand.power.mean(axis=1) + self.drawn_at_anchor
        mean = Demand(power, demand.current.mean(axis=1), demand.impedance.mean(axis=1))
        u = self.u.copy()
        u[self.problem.units.layout.v] = self._held_v().mean(axis=1)
        return self._formulate(replace(self.problem, demand=mean, uncertain=None)).power_flow(u)

    def _held_v(self) -> Reals:
        """The squared voltages of u, by cases or in one column."""
        own = self.u[self.problem.units.layout.v, None]
        held_v = self.series.held_v
        return own if held_v is None else np.where(np.isnan(held_v), own, held_v)

    @cached_property
    def _injections(self) -> Injections:
        """Those of every case, with nothing connected."""
        response = self.response
        assert response is not None
        series = self.series
        units = self.problem.units

        def by_case(values: Array) -> Array:
            return np.broadcast_to(values.T, (len(series), len(values)))

        def at_ports(drawn: Complexes, per_unit: Reals) -> Complexes | None:
            return by_case(-drawn[response.ports] * per_unit[:, None]) if drawn.any() else None

        power = np.ascontiguousarray(series.demand.power[response.ports].T, complex)
        power += (units.demand @ self.u)[response.ports]
        if series.uncertain is not None:
            power += series.uncertain.centre[response.ports].T
        power *= -1
        power[:, : response.held] += response.exchange

        ratio = self._held_v()[units.layout.voltage_of_port] / response.vm[: response.held, None] ** 2
        held = ratio - 1
        held[: response.slacks] = 2 * (np.sqrt(ratio[: response.slacks]) - 1)
        current = at_ports(series.demand.current, response.vm)
        impedance = at_ports(series.demand.impedance, response.vm**2)
        return Injections(power, current, impedance, by_case(held))
