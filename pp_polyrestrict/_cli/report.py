"""Results as text for a terminal."""

from collections.abc import Callable

import numpy as np
import pandapower as pp
import pandas as pd

from .._model.arrays import Array
from .._studies.opf.result import OPFResult
from .._studies.pipeline import summary
from .._studies.validate import Validation

_P, _VM = r"^p(_[abc])?_mw$", r"^vm(_[abc])?_pu$"
# The tables, the columns and how they are summed up. In the three-phase tables, a pattern finds each phase.
_FIGURES: dict[str, tuple[tuple[str, ...], str, Callable[[Array], float]]] = {
    "sgen infeed (MW)": (("sgen", "asymmetric_sgen"), _P, np.sum),
    "gen infeed (MW)": (("gen",), _P, np.sum),
    "from the grid (MW)": (("ext_grid",), _P, np.sum),
    "lowest voltage (pu)": (("bus",), _VM, np.min),
    "highest voltage (pu)": (("bus",), _VM, np.max),
    "highest unbalance (%)": (("bus",), "^unbalance_percent$", np.max),
    "highest line loading (%)": (("line",), "^loading_percent$", np.max),
    "highest trafo loading (%)": (("trafo", "trafo3w"), "^loading_percent$", np.max),
}


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def state(net: pp.pandapowerNet, three_phase: bool = False) -> pd.Series:
    """The main figures of the net's results."""
    figures = {}
    for title, (tables, columns, combine) in _FIGURES.items():
        results = (net.get(f"res_{table}_3ph" if three_phase else f"res_{table}", pd.DataFrame()) for table in tables)
        values = np.concatenate([table.filter(regex=columns).to_numpy(float).ravel() for table in results])
        if len(values := values[np.isfinite(values)]):
            figures[title] = combine(values)
    return pd.Series(figures)


def states(**columns: pd.Series) -> str:
    return pd.DataFrame(columns).to_string(float_format="{:.3f}".format, col_space=9)


def voltage_profile(km: pd.Series, **vm_pu: pd.Series) -> str:
    """At a few buses that are evenly spread along a path. `km` is the distance of each of its buses."""
    nearest = [(km - wanted).abs().idxmin() for wanted in np.linspace(0, km.max(), summary.MOST_ROWS)]
    titles = {bus: f"  bus {bus:<4} at {km[bus]:4.1f} km   " for bus in nearest}
    table = states(**{name: values[list(titles)].rename(titles) for name, values in vm_pu.items()})
    return f"Voltage (pu) from the substation to the bus where it was highest:\n{table}"


def outcome(result: OPFResult, three_phase: bool = False) -> str:
    last = result.history.iloc[-1]
    return paragraphs(
        summary.positions(result.positions),
        summary.binding(result.binding),
        f"Stopped ({result.stop_reason.value}) after {last.name} steps and {last.time_s:.2f} s, each proved feasible.\n"
        + cross_check(result.validation, three_phase),
    )


def cross_check(validation: Validation, three_phase: bool) -> str:
    return f"Cross-check: pp.runpp{'_3ph' if three_phase else ''} agrees to {validation.max_difference_pu:.1e} pu."
