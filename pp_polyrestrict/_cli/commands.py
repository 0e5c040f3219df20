"""Each command takes its flags as keywords, and returns what to print."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

import pp_polyrestrict as pr

from .._studies.pipeline.summary import counted
from . import files, report
from .demo import curtailment_study, path_to_highest_voltage
from .inputs import study_keywords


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
    with study_keywords(net, options) as keywords:
        result = pr.runopp(net, **keywords)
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
    if output is not None:
        files.check_writable(output, ".csv")
    net = files.load(source)
    with study_keywords(net, options) as keywords:
        table = pr.operating_envelopes(net, **keywords)
    return _as_csv(table, output, net)


def hosting(source: Path, output: Path | None = None, **options: Any) -> str:
    if output is not None:
        files.check_writable(output, ".csv", ".geojson")
    net = files.load(source)
    places = files.bus_places(net) if output is not None and output.suffix.lower() == ".geojson" else None
    with study_keywords(net, options) as keywords:
        table = pr.hosting_capacity(net, **keywords)
    if output is None or places is None:
        return _as_csv(table, output, net)
    files.save_geojson(files.geojson_text(table, net, places), output)
    return f"Wrote {counted(len(table), 'bus', 'buses')} to {output}."


def connection(source: Path, bus: int, p_mw: float, output: Path | None = None, **options: Any) -> str:
    if output is not None:
        files.check_writable(output, ".csv")
    net = files.load(source)
    with study_keywords(net, options) as keywords:
        result = pr.connection(net, bus, p_mw, **keywords)
    verdict = repr(replace(result, notes=())).replace("step_h", "--step-h")  # the notes go to standard error
    if output is None:
        return verdict
    return report.paragraphs(verdict, _as_csv(result.steps.rename_axis("case"), output))


def schedule(source: Path, output: Path | None = None, progress: bool = False, **options: Any) -> str:
    if output is not None:
        files.check_writable(output, ".csv")
    net = files.load(source)
    with study_keywords(net, options) as keywords:
        plan = pr.schedule(net, progress=progress, **keywords)
    assert plan.long_table is not None
    table = _as_csv(plan.long_table.set_index("step"), output)
    return table if output is None else report.paragraphs(repr(replace(plan, notes=())), table)


def resupply(source: Path, output: Path | None = None, **options: Any) -> str:
    if output is not None:
        files.check_writable(output, ".csv")
    net = files.load(source)
    with study_keywords(net, {"outages": ["all"], **options}) as keywords:
        table = pr.resupply(net, **keywords)
    for column in ("close", "open"):
        table[column] = [" ".join(map(str, switches)) or None for switches in table[column]]
    return _as_csv(table, output, net)


def validate(source: Path, **options: Any) -> str:
    result = pr.validate(files.load(source), **options)
    return report.paragraphs(report.violations(result), report.agreement(result))


def _as_csv(table: pd.DataFrame, output: Path | None, net: pp.pandapowerNet | None = None) -> str:
    """The table's text, or with an output, a line that says it was written."""
    text = files.csv_text(table, net)
    if output is None:
        return text
    files.save_csv(text, output)
    return f"Wrote {counted(len(table), 'row')} to {output}."
