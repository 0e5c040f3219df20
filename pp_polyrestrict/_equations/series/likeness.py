"""An order of the cases in which neighbours are alike. Any order is sound; a good one makes groups tight."""

from collections.abc import Sequence

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals, picking
from .equations import SeriesEquations, Trials
from .forcing import forcing_at

_TRAITS = 6  # principal components. Profiles move together, so a few explain nearly all
_SAMPLE = 512  # cases, from which they are found


def traits_of(equations: SeriesEquations, shape: Reals) -> Reals:
    """A few numbers for each case: the principal components of its linearised voltages, and last the shape.

    The shape is scaled to spread as far as the first component.
    """
    if equations.response is None and equations.is_smooth:
        return shape[:, None]
    traits = _by_response(equations) if equations.is_smooth else _by_tree(equations)
    scale = (np.ptp(traits[:, 0]) or 1.0) / (np.ptp(shape) or 1.0)
    return np.column_stack([traits, scale * shape])


def traits_of_trials(equations: SeriesEquations, trials: Trials) -> Reals:
    """The traits of each trial's case, and last roughly how far its connection moves a voltage."""
    cases, place = np.unique(trials.case, return_inverse=True)
    traits = _by_tree(SeriesEquations(equations.series.subset(cases), equations.u))[place]
    if equations.demands is None:
        return traits
    network = equations.problem.network
    distance = abs(equations.demands) @ network.tree.above(network.feeding_impedance)[network.port_bus]
    return np.column_stack([traits, trials.power * distance[trials.connection]])


def _by_tree(equations: SeriesEquations) -> Reals:
    """The components of the voltage drops along the tree, and then each held voltage that differs between cases."""
    series = equations.series
    network = equations.problem.network
    tree = network.tree

    def drops(by_bus: Reals) -> Reals:
        return tree.above(network.feeding_impedance[:, None] * tree.below(by_bus))

    # An impedance is taken to have as much reactance as resistance.
    drawn = picking(network.port_bus, len(network)).T @ (series.demand.power.real + series.demand.power.imag)
    components = _principal_components(drops(drawn[:, :: max(len(series) // _SAMPLE, 1)]).T)
    traits = drawn.T @ drops(components.T / np.abs(components).sum(axis=1))
    held_vm = np.sqrt(series.setpoints(equations.u, np.arange(len(series)))[equations.problem.units.layout.v])
    return np.hstack([traits, held_vm[np.ptp(held_vm, axis=1) > 0].T])


def _principal_components(sample: Reals) -> Reals:
    """In rows, as the sample is."""
    return np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_TRAITS]


def _by_response(equations: SeriesEquations) -> Reals:
    response = equations.response
    assert response is not None
    cases = np.arange(len(equations.series))

    def first_forcing(own: Indices) -> Complexes:
        state = np.tile(response.state.offset, (len(own), 1))
        return forcing_at(response, equations.injections(Trials.unconnected(own)), state)

    to_voltages = response.state.matrix[:, : 2 * len(response.ports)]
    sample = first_forcing(cases[:: max(len(cases) // _SAMPLE, 1)]).view(float) @ to_voltages
    to_traits = to_voltages @ _principal_components(sample).T
    return np.vstack([first_forcing(cases[block]).view(float) @ to_traits for block in equations.blocks(len(cases))])


def halve_by_likeness(traits: Reals, first: int | None = None) -> list[Indices]:
    """The places of the rows in two parts, along their widest trait. The first has so many, or half of them."""
    first = len(traits) // 2 if first is None else first
    widest = np.ptp(traits, axis=0).argmax()
    return np.split(traits[:, widest].argpartition(first), [first])


def order_by_likeness(traits: Reals, group_sizes: Sequence[int]) -> Indices:
    """Halve the cases again and again along their widest trait, always between two groups.

    The sizes rise, and each divides the next.
    """

    def ordered(cases: Indices) -> list[Indices]:
        sizes = [size for size in group_sizes if size < len(cases)]
        if not sizes:
            return [cases]
        middle = sizes[-1] * -(-len(cases) // (2 * sizes[-1]))
        first, second = halve_by_likeness(traits[cases], middle)
        return ordered(cases[first]) + ordered(cases[second])

    return np.concatenate(ordered(np.arange(len(traits))))
