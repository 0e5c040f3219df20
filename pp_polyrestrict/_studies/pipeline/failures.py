"""Turn what stops the solver into an error that an engineer can act on."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..._adapter.check.positions import has_positions
from ..._adapter.read.reading import Reading
from ..._adapter.write.limits import describe, limit_table
from ..._adapter.write.setpoints import entry_labels, setpoint_table
from ..._equations.interface import Point
from ..._errors import InfeasibleError, InvalidNetError
from ..._model.arrays import Array, sum_at
from ..._model.limits import TOLERANCE
from ..._model.problem import Unbounded
from ..._proofs import has_solution, proved_excess
from ..._search.start import NoFeasiblePoint

_CURES = {
    "min_vm_pu": "Shed load or add generation near it, raise the supply voltage, or lower the limit.",
    "max_vm_pu": "Curtail generation or absorb reactive power near it, lower the supply voltage, or raise the limit.",
    "max_unbalance_percent": "Move customers to other phases, make more of them controllable, or raise the limit.",
    "max_loading_percent": "Make more of the power behind it controllable, reinforce it, or raise the limit.",
}


@contextlib.contextmanager
def explained(reading: Reading) -> Iterator[None]:
    try:
        yield
    except NoFeasiblePoint as failure:
        if kept := has_positions(reading.columns.net):  # others might fit, so nothing is proved
            lead = "No dispatch within the limits was found with the taps and shunts kept where they are. At best"
        elif not len(reading.problem.units.free):
            lead = "Nothing in the net is controllable, so no dispatch exists within its limits. As it stands"
        elif failure.proved:
            lead = "No dispatch exists within the limits: even the convex relaxation is infeasible. At best"
        else:
            lead = "No dispatch within the limits was found, though one may exist. At the nearest point found"
        raise infeasible(reading, failure.nearest, lead, failure.proved and not kept) from None
    except Unbounded as ray:
        raise _unbounded(reading, ray.direction) from None


def infeasible(
    reading: Reading, point: Point | None, lead: str, proved: bool = False, u: Array | None = None
) -> InfeasibleError:
    """The error for a point that breaks limits or, with no point, for set-points u that have no power flow."""
    if point is None or not has_solution(point):
        u = reading.problem.units.idle(reading.present) if u is None else u
        nothing = limit_table(reading.problem.limits, np.zeros(0, int), np.zeros(len(reading.problem.limits)))
        text = (
            f"{lead}, no power flow solution was found: the voltage collapses, with the greatest strain at bus "
            f"{_weakest_bus(reading, u)}. Check the size and the units of the powers and impedances on the way to it."
        )
        if reading.problem.uncertain is not None and reading.formulation.power_flow(reading.present) is not None:
            text = (
                f"{lead}, a power flow could not be proved to exist for all the uncertain powers. Narrow `uncertainty`."
            )
        return InfeasibleError(text, setpoint_table(reading, reading.problem.quantities.unsolved(u)), nothing, proved)
    broken = limit_table(
        reading.problem.limits, np.flatnonzero(proved_excess(point) > TOLERANCE), proved_excess(point), y=point.y
    )
    cure = _CURES.get(broken.column.iloc[0], "Widen that limit, or the units' ranges.")
    worst_case = ", in the worst case of the uncertain powers" if point.problem.uncertain is not None else ""
    assumed = " The voltage limits are assumed ones, as the net has none." if reading.voltage.assumed else ""
    text = f"{lead}{worst_case}, {describe(broken)} {cure}{assumed}"
    return InfeasibleError(text, setpoint_table(reading, point.y), broken, proved)


def _weakest_bus(reading: Reading, u: Array) -> int:
    problem, tree, node = reading.problem, reading.problem.network.tree, reading.source.grid.bus_node
    demand = problem.demand.power + problem.demand.current + problem.demand.impedance + problem.units.demand @ u
    demand = sum_at(problem.network.port_bus, demand, len(tree)) + problem.network.shunt[: len(tree)].conj()
    strain = tree.above(problem.network.feeding_impedance * np.abs(tree.below(demand)))
    return int(reading.columns.index("bus")[np.append(strain, -1.0)[node].argmax()])


def _unbounded(reading: Reading, direction: Array) -> InvalidNetError:
    units = reading.problem.units
    entries = np.flatnonzero(np.abs(direction) > 1e-3 * np.abs(direction).max(initial=0.0))
    if not len(entries):
        entries = np.flatnonzero(np.isinf(units.upper - units.lower))
    rising = np.where(direction == 0, np.isinf(units.upper), direction > 0)
    return InvalidNetError(
        f"{et} {element}: the cost is unbounded, as nothing limits its {column}. Set {'max' if up else 'min'}_{column}."
        for (et, element, column), up in zip(entry_labels(reading, entries), rising[entries], strict=True)
    )
