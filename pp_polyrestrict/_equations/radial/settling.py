"""The power flow on a tree whose controllers act.

Each sweep first moves the regulators to where their nodes would be at rest, and then moves each droop a part of the way
to its curve. Aitken's rule finds that part, so a loop gain above 1 does no harm. What the sweeps leave unsettled, as
they may beside many steep curves, goes to Newton's method.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, sum_at
from .equations import Equations
from .linearisation import KinkedLinearisation
from .sweep import DIVERGED_PU, Swept, has_settled, state_of, sweep

_MAX_SWEEPS = 60  # beyond so many, Newton's method is the faster
_UNTESTED_SWEEPS = 3  # the first few cannot have settled
_LEAST_RELAXATION = 1e-3  # that of a loop gain of 1,000
_MAX_NEWTON_STEPS = 60  # a step may end at each kink that it passes
_MAX_HALVINGS = 14  # of a step. The shortest is taken in any case, as it may have to cross a kink
_MAX_STALLS = 4  # so many shortest steps in a row show that there is no solution
_SETTLED = 1e-13  # Newton's step, relative to each state's size
_NEAR = 1e-10  # a step below this that no longer shrinks is rounding
_TINY = 1e-300  # keeps a division by zero away


def aitken(relaxation: Reals, along: Reals, squared: Reals) -> Reals:
    """The next share of its miss by which to move an iteration.

    For the last miss m and its change d since then, `along` is m . d and `squared` is d . d.
    """
    share = np.clip(-relaxation * along / np.maximum(squared, _TINY), _LEAST_RELAXATION, 1.0)
    return np.where((along < 0) & (squared > 0), share, np.minimum(2 * relaxation, 1.0))


def _squared(V: Complexes) -> Reals:
    """|V|^2. Numpy's modulus and its complex division each take several times as long."""
    return V.real**2 + V.imag**2


@dataclass
class _Sweeps:
    """Power flows in columns. W and I are referred through the regulators too: V = gain W."""

    equations: Equations
    u: Reals
    power: Complexes  # that which does not depend on the voltage
    slack_V: Reals
    W: Complexes
    I: Complexes
    gains: Reals  # below each regulator, and then 1 for the nodes that are below none
    drawn: Complexes  # by the law
    miss: Reals  # of the reactive power in that
    relaxation: Reals  # by island

    @classmethod
    def starting(cls, equations: Equations, u: Reals, power: Complexes, start: Complexes | None) -> "_Sweeps":
        nodes = equations.feeder.nodes
        taps = nodes.taps
        u = np.broadcast_to(u, (len(u), power.shape[1]))
        slack_V = np.sqrt(equations.problem.units.held_v(u))[nodes.tree.island]
        V = np.broadcast_to(slack_V + 0j if start is None else start, power.shape)
        turns = np.clip(np.abs(V[taps.lower] / V[taps.upper]), *np.sqrt(taps.ends)[:, :, None])
        gains = np.ones((len(taps) + 1, power.shape[1]))
        for _ in range(nodes.regulators_in_a_row):
            gains[:-1] = turns * gains[nodes.zone[taps.upper]]
        drawn = equations.law.power(equations.ratio[:, None] * np.abs(V), u)
        relaxation = np.ones((len(nodes.tree.roots), power.shape[1]))
        W = V / gains[nodes.zone]
        return cls(equations, u, power, slack_V, W, 0 * W, gains, drawn, np.zeros(power.shape), relaxation)

    def only(self, columns: Indices) -> "_Sweeps":
        arrays = {name: value[:, columns] for name, value in vars(self).items() if name != "equations"}
        return _Sweeps(self.equations, **arrays)

    def sweep(self) -> Reals:
        """The result is the largest change in each column's voltages, as it would be without the relaxation."""
        equations = self.equations
        feeder = equations.feeder
        last_W = self.W
        last_gains = self.gains.copy()
        squared = (self.gains**2)[feeder.nodes.zone] if feeder.nodes.taps else 1.0
        shunt = equations.shunt_power.conj()[:, None] * squared
        self.I = feeder.tree.below(((self.power + self.drawn).conj() * (1 / _squared(self.W)) + shunt) * self.W)
        drops: Complexes = feeder.tree.above(feeder.z[:, None] * (self.I * (1 / squared)))
        self.W = self.slack_V - drops
        self._regulate()
        change = np.maximum(np.sqrt(_squared(self.W - last_W).max(axis=0)), np.abs(self.gains - last_gains).max(axis=0))
        return np.maximum(change, self._follow_law())

    def _regulate(self) -> None:
        equations = self.equations
        nodes = equations.feeder.nodes
        taps = nodes.taps
        target = np.sqrt(self.u[equations.problem.units.layout.targets])
        wanted = target / (equations.ratio[taps.regulated, None] * np.abs(self.W[taps.regulated]))
        least, most = np.sqrt(taps.ends)[:, :, None]
        for _ in range(nodes.regulators_in_a_row):
            above = self.gains[nodes.zone[taps.upper]]
            self.gains[:-1] = np.minimum(np.maximum(wanted, least * above), most * above)

    def _follow_law(self) -> Reals | float:
        """The result is about the largest change in voltage that the whole way to the curves would bring."""
        equations = self.equations
        law = equations.law
        if not law.acts.any():
            return 0.0
        tree = equations.feeder.tree
        vm = equations.ratio[:, None] * self.gains[equations.feeder.nodes.zone] * np.sqrt(_squared(self.W))
        whole_way = law.power(vm, self.u) - self.drawn
        miss = equations.feeder.distance[:, None] * whole_way.imag
        change = miss - self.miss
        along = np.add.reduceat(self.miss * change, tree.roots)
        self.relaxation = aitken(self.relaxation, along, np.add.reduceat(change**2, tree.roots))
        self.drawn += self.relaxation[tree.island] * whole_way
        self.miss = miss
        return np.abs(miss).max(axis=0)

    def solution(self, columns: Indices) -> tuple[Complexes, Complexes]:
        """The referred voltages and series currents."""
        gain = self.gains[:, columns][self.equations.feeder.nodes.zone]
        return gain * self.W[:, columns], self.I[:, columns] / gain


def solve(equations: Equations, u: Reals, extra: Complexes | None, start: Complexes | None) -> Swept:
    """Solve one power flow for each column of u and of `extra` demand, from these referred voltages or the slack's."""
    return (_settle if equations.has_kinks else sweep)(equations, u, extra, start)


def _settle(equations: Equations, u: Reals, extra: Complexes | None, start: Complexes | None) -> Swept:
    feeder = equations.feeder
    problem = equations.problem
    extra = np.zeros((len(problem.network), 1), complex) if extra is None else extra
    power = feeder.nodes.from_buses(problem.demand.power[:, None] + problem.units.demand @ u + extra)
    V, I = np.full((2, *power.shape), np.nan, complex)
    columns = np.arange(power.shape[1])  # those that are still being swept
    last_change: Reals | float = np.inf
    with np.errstate(all="ignore"):
        sweeps = _Sweeps.starting(equations, u, power, start)
        for count in range(_MAX_SWEEPS):
            change = sweeps.sweep()
            if count < _UNTESTED_SWEEPS:
                continue
            is_settled = has_settled(change, last_change)
            going = np.flatnonzero(~is_settled & (change < DIVERGED_PU))
            last_change = change[going]
            if len(going) == len(columns):
                continue
            V[:, columns[is_settled]], I[:, columns[is_settled]] = sweeps.solution(np.flatnonzero(is_settled))
            columns = columns[going]
            sweeps = sweeps.only(going)
            if not len(columns):
                break

        V[:, columns], I[:, columns] = sweeps.solution(np.arange(len(columns)))
        x = feeder.metered(state_of(V, I))
        extra = np.broadcast_to(extra, (len(extra), power.shape[1]))
        for own_u, column in zip(sweeps.u.T, columns, strict=True):
            own = replace(equations, problem=problem.with_demand(extra[:, column]))
            x[:, column] = _newton(own, own_u, x[:, column])
            V[:, column] = feeder.phasors(x[:, column])
        return Swept(V, x)


def _newton(equations: Equations, u: Reals, x: Reals) -> Reals:
    """The solution beside x, or NaN. Each island halves its own step until its residual falls."""
    tree = equations.feeder.tree
    island = np.tile(tree.island, 4)
    distance = equations.feeder.distance
    weight = np.concatenate([distance, distance, np.ones(len(tree)), distance**2])  # each miss as one in v

    def merit(at: KinkedLinearisation) -> Reals:
        return sum_at(island, (weight * at.residual) ** 2, len(tree.roots))

    at = KinkedLinearisation(equations, u, x)
    last_size = np.inf
    stalls = 0
    for _ in range(_MAX_NEWTON_STEPS):
        if stalls == _MAX_STALLS or not np.isfinite(at.residual).all():
            break
        try:
            step = at.lu.solve(at.residual)
        except RuntimeError:  # the Jacobian is singular
            break
        sizes = np.zeros(len(tree.roots))
        np.maximum.at(sizes, island, np.abs(step) / (equations.state_scale + np.abs(at.x) + np.abs(step)))
        if sizes.max() < _SETTLED or last_size <= sizes.max() < _NEAR:
            return at.x + step
        last_size = sizes.max()

        before = merit(at)
        length = np.ones(len(tree.roots))
        x = at.x
        for _ in range(_MAX_HALVINGS):
            at = KinkedLinearisation(equations, u, x + length[island] * step)
            is_worse = ~(merit(at) < before) & (sizes > _NEAR)
            if not is_worse.any():
                break
            length[is_worse] /= 2
        stalls = stalls + 1 if is_worse.any() else 0
    return np.full(len(x), np.nan)
