"""A cut through a region in two set-points, beside the true feasible set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._adapter import Reading, entry_labels
from .._errors import OptionError
from .._model.arrays import Indices, Reals, Sparse
from .._proofs import Polytope
from .._studies.pipeline.options import check_options
from .._studies.regions.region import Region

Axis = tuple[str, int] | tuple[str, int, str]
Label = tuple[str, int, str]

_FURTHEST_MOVE = 4.0  # in typical sizes, for a unit with no limit
_COARSE = 21  # points along each side of the grids that find the frame
_ZOOMS = 4  # each can shrink the frame to a fifth
_FRAME_CELLS = 2  # of a coarse grid, left around the feasible set
_FIRST_RAYS = 16  # from the anchor in all directions, and half as many towards feasible points
_RAY_COUNTS = (24, 120)  # from the middle: a rough outline, and then the one that is drawn
_LEAST_ASPECT = 0.02  # keeps the rays from all lying along a thin region
_RAY_OVER_SPREAD = 8.0  # a ray's length, in standard deviations of the outline so far
_BEYOND_RAY = 1.5  # the share of a ray that is taken to be outside
_BISECTIONS = 12  # finer than a pixel


@dataclass(frozen=True, eq=False)
class Cut:
    """All its powers are in MW and Mvar."""

    labels: list[Label]
    anchor: Reals
    outline: Reals  # of the region, as (points, 2)
    x: Reals
    y: Reals
    excess: Reals  # (y, x): at most 0 where the power flow is within the limits


def cut_through(region: Region, x: Axis, y: Axis, resolution: int) -> Cut:
    """Cut the region through its anchor, along these two set-points."""
    check_options(resolution=resolution)
    polytope = region._polytope
    problem = polytope.anchor.problem
    units = problem.units
    labels = [_label(x), _label(y)]
    entries = _entries(region._reading, labels)
    at_anchor = polytope.anchor.u[entries]

    furthest = _FURTHEST_MOVE * problem.unit_scale[entries]
    lowest = np.maximum(units.lower[entries] - at_anchor, -furthest)
    highest = np.minimum(units.upper[entries] - at_anchor, furthest)
    plane = _Plane(polytope, units.directions(entries))
    frame = plane.frame(lowest, highest)
    outline = plane.outline(frame)
    lowest = np.minimum(frame.lowest, outline.min(axis=0))
    highest = np.maximum(frame.highest, outline.max(axis=0))
    grid = np.linspace(lowest, highest, resolution)

    base_mva = problem.network.base_mva
    grid_x, grid_y = ((at_anchor + grid) * base_mva).T
    return Cut(labels, at_anchor * base_mva, (at_anchor + outline) * base_mva, grid_x, grid_y, plane.excess(grid))


def _label(axis: Axis) -> Label:
    if not isinstance(axis, tuple | list) or len(axis) not in (2, 3):
        raise OptionError(f"x and y must each name a set-point, such as ('sgen', 0), but one is {axis!r}.")
    return (axis[0], axis[1], axis[2] if len(axis) > 2 else "p_mw")


def _entries(reading: Reading, labels: list[Label]) -> Indices:
    """The result is the entry of u for each label."""
    units = reading.problem.units
    powers = units.free[~units.layout.is_voltage(units.free)]
    known = dict(zip(entry_labels(reading, powers), powers, strict=True))
    if labels[0] == labels[1] or not all(label in known for label in labels):
        raise OptionError(f"x and y must be two different set-points that have a range, such as {list(known)[:2]}.")
    return np.array([known[label] for label in labels])


class _Frame(NamedTuple):
    """A box around the feasible set, and some points of that set."""

    lowest: Reals
    highest: Reals
    feasible: Reals


@dataclass(frozen=True, eq=False)
class _Plane:
    """Its points are changes in the two set-points, from the anchor."""

    polytope: Polytope
    directions: Sparse

    def excess(self, grid: Reals) -> Reals:
        """The result is the worst limit's excess for each y and x of the grid, and 1 where there is no power flow."""
        anchor = self.polytope.anchor
        units = anchor.problem.units
        rows = []
        for y in grid[:, 1]:
            u = anchor.u[:, None] + self.directions @ np.array([grid[:, 0], np.full(len(grid), y)])
            _, quantities = anchor.formulation.power_flows(u, None, anchor)
            of_net = anchor.problem.limits.excess(quantities)
            of_ratings = np.abs(units.power(u)) / units.rating[:, None] - 1
            rows.append(np.nan_to_num(np.vstack([of_net, of_ratings]).max(axis=0), nan=1.0))
        return np.array(rows)

    def frame(self, own_lowest: Reals, own_highest: Reals) -> _Frame:
        """Zoom in on the feasible set, which may be a speck in the units' own ranges."""
        lowest = own_lowest
        highest = own_highest
        for _ in range(_ZOOMS):
            grid = np.linspace(lowest, highest, _COARSE)
            row, column = np.nonzero(self.excess(grid) <= 0)
            feasible = np.vstack([np.zeros(2), np.column_stack([grid[column, 0], grid[row, 1]])])
            border = _FRAME_CELLS * (grid[1] - grid[0])
            size = highest - lowest
            lowest = np.maximum(feasible.min(axis=0) - border, own_lowest)
            highest = np.minimum(feasible.max(axis=0) + border, own_highest)
            if (highest - lowest > size / 2).all():
                return _Frame(lowest, highest, feasible)
        return _Frame(own_lowest, own_highest, feasible)  # it shrinks without end, so it is a line or a point

    def outline(self, frame: _Frame) -> Reals:
        """The result is the region's edge, as points in order."""
        size = frame.highest - frame.lowest
        # The anchor may lie in a sharp corner, so first find a point inside to look from.
        some_feasible = frame.feasible[:: 2 * len(frame.feasible) // _FIRST_RAYS + 1]
        rays = np.vstack([_circle(_FIRST_RAYS) * size, some_feasible, frame.feasible.mean(axis=0)])
        points = np.vstack([np.zeros(2), *(self._edge(np.zeros(2), ray) for ray in rays)])
        for count in _RAY_COUNTS:
            # Rays along the principal axes of the shape found so far reach the ends of a thin region too.
            middle = points.mean(axis=0)
            _, spread, axes = np.linalg.svd((points - middle) / size, full_matrices=False)
            lengths = _RAY_OVER_SPREAD * np.maximum(spread, _LEAST_ASPECT * spread[0]) / np.sqrt(len(points))
            rays = _circle(count) @ (lengths[:, None] * axes * size)
            points = np.array([self._edge(middle, ray) for ray in rays])
        return points

    def _edge(self, start: Reals, ray: Reals) -> Reals:
        """Bisect for the last point along the ray that lies in the region."""
        inside = 0.0
        outside = _BEYOND_RAY
        for _ in range(_BISECTIONS):
            share = (inside + outside) / 2
            if self.polytope.holds(self.polytope.anchor.u + self.directions @ (start + share * ray)):
                inside = share
            else:
                outside = share
        return start + inside * ray


def _circle(count: int) -> Reals:
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])
