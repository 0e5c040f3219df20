"""How a search is going, shown while it runs and kept in its result."""

import threading
from collections.abc import Callable, Sequence

import pandas as pd
from tqdm import tqdm

from ..._search.run import Iterate


class _SilentBar(tqdm):
    """Even a disabled tqdm starts a thread, and its lock fixes the start method of `multiprocessing`. This does not."""

    monitor_interval = 0
    _lock = threading.RLock()


def progress_bar(total: int | None, unit: str, shown: bool) -> tqdm:
    return tqdm(total=total, unit=unit) if shown else _SilentBar(total=total, disable=True)


def counting_steps(bar: tqdm, cost_factor: float = 1.0) -> Callable[[float | None], None]:
    """A budget's `on_step`, which counts on the bar and shows the best cost so far, times `cost_factor`."""

    def count_step(cost: float | None) -> None:
        if bar.disable:
            return
        if cost is not None:
            bar.set_postfix_str(f"cost {cost * cost_factor:.6g}", refresh=False)
        bar.update()

    return count_step


def begin_stage(bar: tqdm, doing: str, unit: str, total: int | None) -> None:
    """Start the bar again, for the next stage of a study."""
    bar.unit = unit
    bar.total = total
    bar.set_description(doing, refresh=False)
    bar.reset()


def history_table(iterates: Sequence[Iterate], began: float, cost_factor: float = 1.0) -> pd.DataFrame:
    """The `cost` of each iterate, and the `time_s` from `began` until it was found."""
    columns = {
        "cost": [iterate.cost * cost_factor for iterate in iterates],
        "time_s": [iterate.time - began for iterate in iterates],
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(iterates), name="iteration"))
