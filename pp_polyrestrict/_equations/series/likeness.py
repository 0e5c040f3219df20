"""An order of the cases in which neighbours are alike. Any order is sound; a good one makes groups tight."""

from collections.abc import Sequence

import numpy as np

from ..._model.arrays import Complexes, Indices, Reals
from .equations import SeriesEquations, Trials
from .forcing import forcing_at

_TRAITS = 6  # principal components. Profiles move together, so a few explain nearly all
_SAMPLE = 512  # cases, from which they are found


def traits_of(equations: SeriesEquations, shape: Reals) -> Reals:
    """A few numbers for each case: the principal components of its linearised voltages, and last the shape.

    The shape is scaled to spread as far as the first component. It is the only trait where there is no response.
    """
    response = equations.response
    if response is None:
        return shape[:, None]
    cases = np.arange(len(shape))

    def first_forcing(own: Indices) -> Complexes:
        state = np.tile(response.state.offset, (len(own), 1))
        return forcing_at(response, equations.injections(Trials.unconnected(own)), state)

    to_voltages = response.state.matrix[:, : 2 * len(response.ports)]
    sample = first_forcing(cases[:: max(len(cases) // _SAMPLE, 1)]).view(float) @ to_voltages
    components = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_TRAITS]
    to_traits = to_voltages @ components.T
    traits = np.vstack([first_forcing(cases[block]).view(float) @ to_traits for block in equations.blocks(len(cases))])
    scale = (np.ptp(traits[:, 0]) or 1.0) / (np.ptp(shape) or 1.0)
    return np.column_stack([traits, scale * shape])


def order_by_likeness(traits: Reals, group_sizes: Sequence[int]) -> Indices:
    """Halve the cases again and again along their widest trait, always between two groups.

    The sizes rise, and each divides the next.
    """

    def ordered(cases: Indices) -> list[Indices]:
        sizes = [size for size in group_sizes if size < len(cases)]
        if not sizes:
            return [cases]
        own = traits[cases]
        widest = (own.max(axis=0) - own.min(axis=0)).argmax()
        middle = sizes[-1] * -(-len(cases) // (2 * sizes[-1]))
        cases = cases[own[:, widest].argpartition(middle)]
        return ordered(cases[:middle]) + ordered(cases[middle:])

    return np.concatenate(ordered(np.arange(len(traits))))
