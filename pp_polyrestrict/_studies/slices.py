"""A cut through a region in two set-points, beside the true feasible set."""

from dataclasses import dataclass

import numpy as np

from .._adapter.write.setpoints import entry_labels
from .._errors import OptionError
from .._model.arrays import Array
from .options import check_count
from .region import Region

Axis = tuple[str, int] | tuple[str, int, str]


@dataclass(frozen=True, eq=False)
class Slice:
    """In MW and Mvar."""

    labels: list[tuple[str, int, str]]
    anchor: Array
    outline: Array  # of the region, as (points, 2)
    x: Array
    y: Array
    excess: Array  # (y, x): at most 0 where the power flow is within the limits


def slice_of(region: Region, x: Axis, y: Axis, resolution: int) -> Slice:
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
    directions, reach = units.directions(entries), 4 * problem.unit_scale[entries]
    low = (units.lower - u)[entries].clip(min=-reach)
    high = (units.upper - u)[entries].clip(max=reach)

    def edge(start: Array, ray: Array) -> Array:
        inside, outside = 0.0, 1.5
        for _ in range(12):
            share = (inside + outside) / 2
            inside, outside = (
                (share, outside) if polytope.holds(u + directions @ (start + share * ray)) else (inside, share)
            )
        return start + inside * ray

    def outline(start: Array, size: Array, count: int) -> Array:
        angles = np.arange(count) * 2 * np.pi / count
        return np.array([edge(start, ray) for ray in np.column_stack([np.cos(angles), np.sin(angles)]) * size])

    # The anchor may lie on the boundary, so first find a point inside to look from.
    rough = outline(np.zeros(2), high - low, 16)
    points = outline(rough.mean(axis=0), 2 * np.ptp(rough, axis=0), 120)

    grid_x, grid_y = np.linspace(low, high, resolution).T
    excess = np.empty((resolution, resolution))
    for row, value in enumerate(grid_y):
        change = directions @ np.array([grid_x, np.full(resolution, value)])
        quantities = polytope.anchor.formulation.power_flows(u[:, None] + change, None, polytope.anchor)[1]
        beyond = np.vstack([problem.limits.excess(quantities), 0 * quantities[:1] - 1])
        overload = np.abs(units.power(u[:, None] + change)) / units.rating[:, None] - 1
        excess[row] = np.nan_to_num(np.vstack([beyond, overload]).max(axis=0), nan=1.0)
    at = u[entries]
    return Slice(labels, at * base, (at + points) * base, (at[0] + grid_x) * base, (at[1] + grid_y) * base, excess)
