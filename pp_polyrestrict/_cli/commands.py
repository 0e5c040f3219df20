"""Each command takes its flags as keywords, and returns what to print."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr

from . import files, report
from .demo import curtailment_study, path_to_highest_voltage


def demo() -> str:
    net = curtailment_study()
    pp.runpp(net, numba=False)
    figures_before = report.main_figures(net)
    vm_pu_before = net.res_bus.vm_pu.copy()
    km = path_to_highest_voltage(net)
    result = pr.runopp(net)
    return report.paragraphs(
        f"PV curtailment on mv_oberrhein, a radial 20 kV net with {len(net.bus)} buses and {len(net.sgen)} plants.\n"
        "The limits are 0.95 to 1.05 pu and 100 % loading.",
        report.side_by_side(before=figures_before, after=report.main_figures(net)),
        report.voltage_profile(km, before=vm_pu_before, after=net.res_bus.vm_pu),
        report.outcome(result),
    )


def run(source: Path, output: Path | None = None, apply: bool = False, **options: Any) -> str:
    if output is not None:
        files.check_writable(output, ".json")
    elif apply:
        warnings.warn("--apply has no effect without an output. Add -o OUT.json.", pr.PolyrestrictWarning, stacklevel=1)
    net = files.load(source)
    result = pr.runopp(net, **options)
    if output is not None:
        if apply:
            result.apply(net)
        files.save(net, output)
    return report.paragraphs(
        f"Cost {result.cost:.8g}, with {len(result.setpoints)} controllable units.",
        report.side_by_side(after=report.main_figures(net, options.get("three_phase", False))),
        report.outcome(result),
    )


def envelopes(source: Path, output: Path | None = None, **options: Any) -> str:
    return _run_to_csv(pr.operating_envelopes, source, output, options)


def hosting(source: Path, output: Path | None = None, **options: Any) -> str:
    return _run_to_csv(pr.hosting_capacity, source, output, options)


def validate(source: Path, **options: Any) -> str:
    result = pr.validate(files.load(source), **options)
    return report.paragraphs(report.violations(result), report.agreement(result))


def _run_to_csv(study: Callable[..., pd.DataFrame], source: Path, output: Path | None, options: dict[str, Any]) -> str:
    if output is not None:
        files.check_writable(output, ".csv")
    net = files.load(source)
    table = study(net, **options)
    text = files.csv_text(table, net)
    if output is None:
        return text
    files.save_csv(text, output)
    return f"Wrote {len(table)} {'row' if len(table) == 1 else 'rows'} to {output}."
