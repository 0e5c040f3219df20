"""Results as text for a terminal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from .._adapter import violation_phrases
from .._model.arrays import Reals
from .._studies.opf.result import OPFResult
from .._studies.pipeline import summary
from .._studies.validate import Validation, broken_limits


class _Figure(NamedTuple):
    """One number that sums up some columns of the results."""

    tables: tuple[str, ...]
    columns: str  # a pattern, which in the three-phase tables finds each phase
    combine: Callable[[Reals], float]


_P = r"^p(_[abc])?_mw$"
_VM = r"^vm(_[abc])?_pu$"
_FIGURES = {
    "sgen infeed (MW)": _Figure(("sgen", "asymmetric_sgen"), _P, np.sum),
    "gen infeed (MW)": _Figure(("gen",), _P, np.sum),
    "from the grid (MW)": _Figure(("ext_grid",), _P, np.sum),
    "lowest voltage (pu)": _Figure(("bus",), _VM, np.min),
    "highest voltage (pu)": _Figure(("bus",), _VM, np.max),
    "highest unbalance (%)": _Figure(("bus",), "^unbalance_percent$", np.max),
    "highest line loading (%)": _Figure(("line",), "^loading_percent$", np.max),
    "highest trafo loading (%)": _Figure(("trafo", "trafo3w"), "^loading_percent$", np.max),
}
_COLUMN_WIDTH = 9


def paragraphs(*texts: str) -> str:
    """Empty texts are left out."""
    return "\n\n".join(text for text in texts if text)


def main_figures(net: pp.pandapowerNet, three_phase: bool = False) -> pd.Series:
    """The figures that the net has results for, by their titles."""
    figures = {}
    for title, figure in _FIGURES.items():
        values = np.concatenate([_results(net, table, figure.columns, three_phase) for table in figure.tables])
        if len(values):
            figures[title] = figure.combine(values)
    return pd.Series(figures)


def _results(net: pp.pandapowerNet, table: str, columns: str, three_phase: bool) -> Reals:
    results = net.get(f"res_{table}_3ph" if three_phase else f"res_{table}", pd.DataFrame())
    values = results.filter(regex=columns).to_numpy(float)
    return values[np.isfinite(values)]


def side_by_side(**columns: pd.Series) -> str:
    return pd.DataFrame(columns).to_string(float_format="{:.3f}".format, col_space=_COLUMN_WIDTH)


def voltage_profile(km: pd.Series, **vm_pu: pd.Series) -> str:
    """The voltages at a few buses that are evenly spread along a path. `km` is the distance of each of its buses."""
    buses = [(km - wanted).abs().idxmin() for wanted in np.linspace(0, km.max(), summary.MOST_ROWS)]
    titles = {bus: f"  bus {bus:<4} at {km[bus]:4.1f} km   " for bus in buses}
    columns = {name: values[list(titles)].rename(titles) for name, values in vm_pu.items()}
    return f"Voltage (pu) from the substation to the bus where it was highest:\n{side_by_side(**columns)}"


def outcome(result: OPFResult) -> str:
    """The positions, the limits that bind, and what the answer's claim rests on."""
    iterations = len(result.history) - 1
    seconds = result.history.time_s.iloc[-1]
    claims = (
        f"Stopped ({result.stop_reason.value}) after {iterations} steps and {seconds:.2f} s, each proved feasible.",
        summary.scope(result.options),
        agreement(result.validation),
    )
    return paragraphs(summary.positions(result.positions), summary.binding(result.binding), "\n".join(claims))


def violations(validation: Validation) -> str:
    """Every broken limit is listed, as a terminal has no table in which to look up the rest."""
    if validation.violations is None or validation.violations.empty:
        return broken_limits(validation)
    heading = f"{summary.counted(len(validation.violations), 'limit is', 'limits are')} broken, the furthest first:"
    return "\n  ".join([heading, *violation_phrases(validation.violations)])


def agreement(validation: Validation) -> str:
    return f"Cross-check: {validation._solver} agrees to {validation.max_difference_pu:.1e} pu."
