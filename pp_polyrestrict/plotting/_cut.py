"""A cut through a region in two set-points, beside the true feasible set."""

from dataclasses import dataclass

import numpy as np

from .._adapter.write.setpoints import entry_labels
from .._errors import OptionError
from .._model.arrays import Array, Sparse
from .._proofs.polytope import Polytope
from .._studies.pipeline.options import check_count
from .._studies.regions.region import Region

Axis = tuple[str, int] | tuple[str, int, str]

_COARSE = 21  # points along each side of the grids that find the frame


@dataclass(frozen=True, eq=False)
class Cut:
    """In MW and Mvar."""

    labels: list[tuple[str, int, str]]
    anchor: Array
    outline: Array  # of the region, as (points, 2)
    x: Array
    y: Array
    excess: Array  # (y, x): at most 0 where the power flow is within the limits


def cut_through(region: Region, x: Axis, y: Axis, resolution: int) -> Cut:
    check_count("resolution", resolution, 2)
    reading, polytope = region._reading, region._polytope
    problem, u = reading.problem, polytope.anchor.u
    units, base = problem.units, problem.network.base_mva
    free = units.free[units.free < 2 * len(units)]
    known = dict(zip(entry_labels(reading, free), free, strict=True))
    labels = [(axis[0], axis[1], axis[2] if len(axis) > 2 else "p_mw") for axis in (x, y)]
    if labels[0] == labels[1] or not all(label in known for label in labels):
        raise OptionError(f"x and y must be two different set-points that have a range, such as {list(known)[:2]}.")
    entries = np.array([known[label] for label in labels])
    plane, reach = _Plane(polytope, units.directions(entries)), 4 * problem.unit_scale[entries]
    own = np.array([(units.lower - u)[entries].clip(min=-reach), (units.upper - u)[entries].clip(max=reach)])
    frame, feasible = plane.frame(own)
    outline = plane.outline(frame[1] - frame[0], feasible)
    frame = np.array([np.minimum(frame[0], outline.min(axis=0)), np.maximum(frame[1], outline.max(axis=0))])
    grid, at = np.linspace(frame[0], frame[1], resolution), u[entries]
    grid_x, grid_y = ((at + grid) * base).T
    return Cut(labels, at * base, (at + outline) * base, grid_x, grid_y, plane.excess(grid))


@dataclass(frozen=True, eq=False)
class _Plane:
    """Its points are changes in the two set-points, from the anchor."""

    polytope: Polytope
    directions: Sparse

    def excess(self, grid: Array) -> Array:
        anchor, rows = self.polytope.anchor, []
        limits, units = anchor.problem.limits, anchor.problem.units
        for y in grid[:, 1]:
            u = anchor.u[:, None] + self.directions @ np.array([grid[:, 0], np.full(len(grid), y)])
            beyond = limits.excess(anchor.formulation.power_flows(u, None, anchor)[1])
            overload = np.abs(units.power(u)) / units.rating[:, None] - 1
            rows.append(np.nan_to_num(np.vstack([beyond, overload]).max(axis=0), nan=1.0))
        return np.array(rows)

    def frame(self, own: Array) -> tuple[Array, Array]:
        """A box around the feasible set, which may be a speck in the units' own ranges, and points of that set."""
        frame = own
        for _ in range(4):
            grid = np.linspace(frame[0], frame[1], _COARSE)
            row, column = np.nonzero(self.excess(grid) <= 0)
            feasible = np.vstack([np.zeros(2), np.column_stack([grid[column, 0], grid[row, 1]])])
            margin, size = 2 * (grid[1] - grid[0]), frame[1] - frame[0]
            frame = np.clip([feasible.min(axis=0) - margin, feasible.max(axis=0) + margin], own[0], own[1])
            if (frame[1] - frame[0] > size / 2).all():
                return frame, feasible
        return own, feasible  # it shrinks without end, so it is a line or a point

    def outline(self, size: Array, feasible: Array) -> Array:
        # The anchor may lie in a sharp corner, so first find a point inside to look from.
        rays = np.vstack([_circle(16) * size, feasible[:: len(feasible) // 8 + 1], feasible.mean(axis=0)])
        points = np.vstack([np.zeros(2), *(self._edge(np.zeros(2), ray) for ray in rays)])
        for count in (24, 120):
            # Rays that follow the shape found so far reach the ends of a thin region too.
            middle = points.mean(axis=0)
            _, spread, axes = np.linalg.svd((points - middle) / size, full_matrices=False)
            shape = np.maximum(spread, 0.02 * spread[0])[:, None] * axes * size * 8 / np.sqrt(len(points))
            points = np.array([self._edge(middle, ray) for ray in _circle(count) @ shape])
        return points

    def _edge(self, start: Array, ray: Array) -> Array:
        inside, outside = 0.0, 1.5
        for _ in range(12):
            share = (inside + outside) / 2
            if self.polytope.holds(self.polytope.anchor.u + self.directions @ (start + share * ray)):
                inside = share
            else:
                outside = share
        return start + inside * ray


def _circle(count: int) -> Array:
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])
