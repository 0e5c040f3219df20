"""What a step's program minimises."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._model.arrays import Complexes, Reals, Sparse, picking, scaled, stacked, take
from ..._model.cost import Cost
from ..._model.coupling import Block, Constraints, Variables
from ..sensitivity import bus_prices, held_at_limit, loss_prices
from .model import Form, LocalModel

# A unit that its price holds at a limit gets no higher price than this, relative to the objective's scale. A higher
# one would change nothing but the solver's accuracy.
_HIGHEST_PRICE = 1e3
# The damping is measured by the mean nodal price. Where that is small, this share of the units' mean price stands in.
_LEAST_PRICE_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Objective:
    """linear . z + the sum of |root z|^2 / 2 over `roots`, in units of `scale`, plus the costs of the blocks."""

    model: LocalModel
    scale: float
    linear: Reals
    roots: tuple[Sparse | Reals, ...] = ()
    curves: Block | None = None  # the piecewise linear costs
    # With a penalty, the limits are elastic: each unit by which one is passed costs this much.
    penalty: float | None = None

    @cached_property
    def hessian(self) -> Sparse | Reals | None:
        """The second derivative by z, or None if there is none. It is an array in the dense form."""
        if not self.roots:
            return None
        if self.model.form is Form.DENSE:
            root = np.vstack([own if isinstance(own, np.ndarray) else own.toarray() for own in self.roots])
        else:
            root = stacked(self.roots, self.model.width)
        return root.T @ root

    def with_curvature(self, weights: Reals, damping: float) -> "Objective":
        """Add the Hessian of the Lagrangian, whose gradient by y is `weights`, and Levenberg-Marquardt damping.

        That Hessian is the branches' losses at the nodal prices. A branch whose losses are profitable would make it
        indefinite, and is left out. A damping of 1 prices every branch as if its whole impedance were a resistance at
        the mean price.
        """
        problem = self.model.problem
        series = self.model.equations.series
        if series is None:
            return self
        nodal_prices = bus_prices(self.model.point, weights)
        damping_price = damping * self._mean_price(nodal_prices)

        impedance = np.abs(problem.network.branches.impedance[0])
        branch_prices = np.maximum(loss_prices(problem, nodal_prices), 0.0) + damping_price * impedance / 2
        losses = scaled(series, np.sqrt(2 * branch_prices / self.scale))
        return replace(self, roots=(*self.roots, losses.real, losses.imag, *self._voltage_damping(damping_price)))

    def _mean_price(self, nodal_prices: Complexes) -> float:
        whole_range = self.model.setpoint_scale.sum()
        if not whole_range:  # no set-point is free, so there is nothing to damp
            return 0.0
        return max(np.abs(nodal_prices).mean(), _LEAST_PRICE_SHARE * self.scale / whole_range)

    def _voltage_damping(self, damping_price: float) -> list[Sparse]:
        """Damp each free voltage by the power that flows there, as moving it need not change any current."""
        problem = self.model.problem
        layout = problem.units.layout
        columns = np.flatnonzero(layout.is_voltage(problem.units.free))
        if not len(columns):
            return []
        ports = layout.port_of(problem.units.free[columns])
        flow = problem.quantity_scale[problem.quantities.Q[ports]]
        weight = self.model.setpoint_scale[columns] * np.sqrt(damping_price * flow / self.scale)
        return [picking(columns, self.model.width, weight)]

    def with_proximal_term(self, target: Reals, weight: float) -> "Objective":
        """Add the squared distance from some set-points. At a weight of 1 it is about as large as the cost."""
        problem = self.model.problem
        free = problem.units.free
        each = weight / len(free)
        linear = self.linear.copy()
        linear[: len(free)] += each * (self.model.point.u - target)[free] / problem.unit_scale[free]
        root = picking(np.arange(len(free)), self.model.width, np.sqrt(each * self.model.size))
        return replace(self, linear=linear, roots=(*self.roots, root))


def cost_objective(model: LocalModel, cost_scale: float) -> Objective:
    """Return the change in the problem's cost, which varies by about `cost_scale` over the units' ranges."""
    cost = model.problem.cost
    scale = cost_scale * model.size
    terms = cost.terms(model.point.y)
    term_change = cost.C @ model.equations.change

    linear = (cost.c1 + 2 * cost.c2 * terms) / scale @ term_change
    _cap_prices(model, linear[: len(model.problem.units.free)], scale)
    roots = (scaled(term_change, np.sqrt(2 * cost.c2 / scale)),) if cost.c2.any() else ()
    curves = _curve_block(cost, terms, cost_scale) if len(cost.lines) else None
    return Objective(model, scale, linear, roots, curves)


def violation_objective(model: LocalModel, violation: float) -> Objective:
    """Return the sum of the limits' excess, which is about `violation` at the point: an l1 penalty."""
    return Objective(model, violation, np.zeros(model.width), penalty=1.0)


def distance_objective(model: LocalModel) -> Objective:
    """Return the squared length of the step."""
    return Objective(model, 1.0, np.zeros(model.width)).with_proximal_term(model.point.u, 1 / model.size)


def _cap_prices(model: LocalModel, own_prices: Reals, scale: float) -> None:
    """Lower, in place, the prices of the free set-points that hold them at a limit with much to spare."""
    if np.abs(own_prices).max(initial=0.0) <= _HIGHEST_PRICE:
        return
    # What counts is the price net of what a unit saves elsewhere, such as at the slack.
    point = model.point
    gradient = point.gradient(model.problem.cost.gradient(point.y))
    net_prices = gradient @ model.du[:, : len(own_prices)] / scale
    is_held = held_at_limit(point, net_prices) & (net_prices * own_prices > 0)
    to_spare = np.clip(np.abs(net_prices) - _HIGHEST_PRICE, 0.0, np.abs(own_prices))
    own_prices -= is_held * np.sign(net_prices) * to_spare


def _curve_block(cost: Cost, terms: Reals, cost_scale: float) -> Block:
    """Return the epigraph form of the curves: a variable for the change in each, which lies above all its lines."""
    lines = cost.lines
    line_values, curve_values = lines.at(terms)
    above_lines = Constraints(
        quantities=scaled(take(cost.C, lines.term), lines.slope),
        variables=picking(lines.curve, lines.curves, -1.0),
        bound=curve_values[lines.curve] - line_values,
    )
    return Block(variables=Variables(scale=np.full(lines.curves, cost_scale), cost=1.0), at_most=[above_lines])
