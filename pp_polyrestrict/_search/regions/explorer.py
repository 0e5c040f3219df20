"""Points of a polytope, each proposed by a solver and then tested without one."""

from functools import cached_property, partial

import numpy as np

from ..._errors import OptionError
from ..._model.arrays import Array
from ..._model.problem import Unbounded
from ..._proofs.polytope import Polytope
from ..shorten import longest
from ..solvers.conic import Program, minimise


class Explorer:
    def __init__(self, polytope: Polytope) -> None:
        self.polytope = polytope
        self._tightened: dict[float, Array] = {}

    def tightened(self, margin: float) -> Array:
        """b_ub less the margin, or less as much of it as leaves the polytope a point."""
        if margin not in self._tightened:
            b_ub, guarded = self.polytope.b_ub, self.polytope.guarded
            candidates = (b_ub - share * margin * guarded for share in (1.0, 0.1, 0.01))
            # Where nothing can move a row away from its bound, only the others can have a margin.
            last = np.where(b_ub >= margin, b_ub - margin * guarded, b_ub)
            fits = (b for b in candidates if (b[guarded] >= 0).all() or self._solve(None, b) is not None)
            self._tightened[margin] = next(fits, last)
        return self._tightened[margin]

    @cached_property
    def centre(self) -> Array:
        """Set-points deep inside: an interior-point method finds such a point when it has nothing to minimise."""
        anchor = self.polytope.anchor
        inner = self._solve(None, self.polytope.b_ub)
        found = None if inner is None else self.towards(anchor.u, inner)[1]
        if found is None and not self.polytope.holds(anchor.u):
            raise OptionError(
                "The paper's polytope has no feasible point here. Use a lighter anchor, or the default method."
            )
        return anchor.u if found is None else found

    def maximise(self, weights: Array) -> Array:
        """The best point for weights on u."""
        anchor = self.polytope.anchor
        proposal = self._solve(weights, self.tightened(2e-7))
        if proposal is not None and self.polytope.holds(proposal):
            return proposal
        found = None if proposal is None else self.towards(self.centre, proposal)[1]
        candidates = [u for u in (found, anchor.u, self.centre) if u is not None and self.polytope.holds(u)]
        return max(candidates, key=lambda u: weights @ u)

    def sample(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Random points on rays from the centre towards random set-points within the units' ranges."""
        problem, centre, points = self.polytope.anchor.problem, self.centre, []
        units, reach = problem.units, 2 * problem.unit_scale
        for _ in range(count):
            target = units.project(
                rng.uniform(np.maximum(units.lower, centre - reach), np.minimum(units.upper, centre + reach))
            )
            share, point = self.towards(centre, target)
            if 0 < share < 1:  # do not pile the points up on the boundary
                point = self._tested(centre, target, share * rng.random() ** (1 / len(units.free)))
            points.append(centre if point is None else point)
        return points

    def towards(self, start: Array, end: Array) -> tuple[float, Array | None]:
        """The furthest share of the way that stays inside, and the point there."""
        return longest(partial(self._tested, start, end))

    def _tested(self, start: Array, end: Array, share: float) -> Array | None:
        u = self.polytope.anchor.problem.units.project(start + share * (end - start))
        return u if self.polytope.holds(u) else None

    def _solve(self, weights: Array | None, b_ub: Array) -> Array | None:
        polytope, basis = self.polytope, self.polytope.basis
        linear, free = np.zeros(polytope.A_ub.shape[1]), basis.shape[1]
        if weights is not None:
            linear[:free] = -(weights @ basis)
            linear /= np.abs(linear).sum() or 1.0
        try:
            found = minimise(Program(linear, [(polytope.A_eq, polytope.b_eq)], [(polytope.A_ub, b_ub)]), careful=True)
        except Unbounded as ray:
            raise Unbounded(basis @ ray.direction[:free]) from None
        return (
            None if found is None else polytope.anchor.problem.units.project(polytope.anchor.u + basis @ found.x[:free])
        )
