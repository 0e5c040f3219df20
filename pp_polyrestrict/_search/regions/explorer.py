"""Points of a polytope, each proposed by a solver and then tested without one."""

from functools import cached_property, partial

import numpy as np

from ..._model.arrays import Reals
from ..._model.problem import Unbounded
from ..._proofs import Polytope
from ..shorten import Shortened, shorten
from ..solvers.conic import Program, minimise

_OWN_MARGIN = 2e-7  # some twenty times Clarabel's tolerance
_MARGIN_SHARES = (1.0, 0.1, 0.01)  # of a margin, tried in turn until one leaves the polytope a point
_SAMPLE_REACH = 2.0  # a ray aims at most this many typical sizes away, for a unit with no limit


class EmptyPolytope(Exception):
    """No point of the polytope was found, and its anchor is none."""


class Explorer:
    """It finds the centre, the optima and random points of one polytope."""

    def __init__(self, polytope: Polytope) -> None:
        self.polytope = polytope
        self._tightened: dict[float, Reals] = {}

    def tightened(self, margin: float) -> Reals:
        """The result is b_ub less the margin, or less as much of it as leaves the polytope a point."""
        if margin not in self._tightened:
            self._tightened[margin] = self._largest_that_fits(margin)
        return self._tightened[margin]

    def _largest_that_fits(self, margin: float) -> Reals:
        system = self.polytope.system
        takes_margin = system.per_margin > 0
        for share in _MARGIN_SHARES:
            b_ub = system.b_ub - share * margin * system.per_margin
            keeps_anchor = (b_ub[takes_margin] >= 0).all()
            if keeps_anchor or self._solve(None, b_ub) is not None:
                return b_ub
        # Where nothing can move a row away from its bound, only the others can have a margin.
        b_ub = system.b_ub - margin * system.per_margin
        return np.where(b_ub >= 0, b_ub, system.b_ub)

    @property
    def has_point(self) -> bool:
        """This is False if neither the anchor nor a solver gives a point of the polytope."""
        try:
            return self.polytope.holds(self.polytope.anchor.u) or self.polytope.holds(self.centre)
        except EmptyPolytope:
            return False

    @cached_property
    def centre(self) -> Reals:
        """These set-points lie deep inside: an interior-point method finds such when it has nothing to minimise."""
        anchor = self.polytope.anchor
        inner = self._solve(None, self.polytope.system.b_ub)
        found = None if inner is None else self.towards(anchor.u, inner)
        if found is not None:
            return found.value
        if not self.polytope.holds(anchor.u):
            raise EmptyPolytope
        return anchor.u

    def maximise(self, weights: Reals) -> Reals:
        """Find the best point for these weights on u."""
        proposal = self._solve(weights, self.tightened(_OWN_MARGIN))
        if proposal is not None and self.polytope.holds(proposal):
            return proposal
        shortened = None if proposal is None else self.towards(self.centre, proposal)
        inside = [u for u in (self.polytope.anchor.u, self.centre) if self.polytope.holds(u)]
        if shortened is not None:
            inside.insert(0, shortened.value)
        return max(inside, key=lambda u: float(weights @ u))

    def sample(self, count: int, rng: np.random.Generator) -> list[Reals]:
        """Draw points on rays from the centre towards random set-points within the units' ranges."""
        problem = self.polytope.anchor.problem
        units = problem.units
        centre = self.centre
        lowest = np.maximum(units.lower, centre - _SAMPLE_REACH * problem.unit_scale)
        highest = np.minimum(units.upper, centre + _SAMPLE_REACH * problem.unit_scale)
        points = []
        for _ in range(count):
            target = units.project(rng.uniform(lowest, highest))
            edge = self.towards(centre, target)
            point = None if edge is None else edge.value
            if edge is not None and edge.share < 1:
                # Uniform along the ray in volume, so that the points do not pile up on the boundary.
                point = self._tested(centre, target, edge.share * rng.random() ** (1 / len(units.free)))
            points.append(centre if point is None else point)
        return points

    def towards(self, start: Reals, end: Reals) -> Shortened[Reals] | None:
        """Find the furthest share of the way that stays inside, and the point there."""
        return shorten(partial(self._tested, start, end))

    def _tested(self, start: Reals, end: Reals, share: float) -> Reals | None:
        u = self.polytope.anchor.problem.units.project(start + share * (end - start))
        return u if self.polytope.holds(u) else None

    def _solve(self, weights: Reals | None, b_ub: Reals) -> Reals | None:
        """Propose the set-points with the largest weighted sum, or with no weights any that keep the rows."""
        anchor = self.polytope.anchor
        system = self.polytope.system
        basis = self.polytope.basis
        free = basis.shape[1]
        if not free:
            return anchor.u if (b_ub[system.per_margin > 0] >= 0).all() else None
        linear = np.zeros(system.width)
        if weights is not None:
            linear[:free] = -(weights @ basis)
            linear /= np.abs(linear).sum() or 1.0
        try:
            found = minimise(Program(linear, [(system.A_eq, system.b_eq)], [(system.A_ub, b_ub)]), careful=True)
        except Unbounded as ray:
            raise Unbounded(basis @ ray.direction[:free]) from None
        if found is None:
            return None
        return anchor.problem.units.project(anchor.u + basis @ found.x[:free])
