"""The cases that set the units' ranges of active power, where profiles move those."""

import numpy as np

from ..._adapter import Situations
from ..._model.arrays import Mask

_TIGHTER = {"min_p": np.max, "max_p": np.min}  # by the beginning of a column's name, which a phase may follow


def narrowest_cases(situations: Situations) -> list[int]:
    """A few situations after the first, among which each unit meets its tightest limits on P.

    A share of a unit's range means the same in every round only if these are members from the start.
    """
    if situations.profiles is None:
        return []
    layout = situations.base.source.layout
    parts: list[Mask] = [np.zeros((len(situations.profiles.steps), 0), bool)]
    for (table, column), (rows, values) in situations.profiles.values.items():
        tighter = _TIGHTER.get(column[: len("min_p")])
        if tighter is not None:
            own = values[:, np.isin(rows, layout.table_row[layout.et == table])]
            parts.append(own == tighter(own, axis=0))

    # A greedy cover: at night, one step is the tightest for all PV plants.
    is_tightest = np.hstack(parts)
    numbers = []
    while is_tightest.shape[1]:
        step = int(is_tightest.sum(axis=1).argmax())
        numbers.append(step + situations.as_it_stands)
        is_tightest = is_tightest[:, ~is_tightest[step]]
    return [number for number in numbers if number != 0]
