"""One dispatch that holds after every outage, beside IPOPT, and how the time grows with the outages and the cases."""

from functools import partial

import pp_polyrestrict as pr
from tests.support import feeders
from tests.support.outages import SECURE, closed_33, harmless, names, random_cases, variants

from . import ipopt
from .measure import header, measure, row

_FACTOR = 10


def secure() -> None:
    header("Net", "Outages", "Time", "IPOPT's build and solve", "Times as fast", "Cost", "IPOPT's cost")
    for name, build in SECURE.items():
        net, outages = build()
        ours = measure(partial(pr.runopp, net, outages=outages))
        nets = list(variants(net, outages=outages).values())
        theirs = min((ipopt.solve_for_all(nets) for _ in range(2)), key=lambda found: found.build_s + found.solve_s)
        seconds = theirs.build_s + theirs.solve_s
        times = f"{ours.seconds:.2f} s", f"{seconds:.2f} s", f"{seconds / ours.seconds:.1f}"
        row(name, len(names(outages)), *times, f"{ours.value.cost:.4f}", f"{theirs.cost:.4f}")


def secure_scaling() -> None:
    header("Study", "Net", "Situations", "Time", "Ten times as many", "Factor")
    small, _ = closed_33("charging", 0.4)
    large = feeders.study(feeders.MESHES["mv_oberrhein_closed"], "charging", every=15)
    lines = harmless(large, ("line",))["line"]["index"]
    lines = lines[: len(lines) // _FACTOR * _FACTOR]
    few_lines = lines[::_FACTOR]
    sets = [
        ("mv_oberrhein_closed", large, "outages", len(few_lines), [{"line": {"index": k}} for k in (few_lines, lines)]),
        ("case33bw_closed", small, "cases", 30, [random_cases(small, count, 0) for count in (30, 30 * _FACTOR)]),
    ]
    for study in (pr.runopp, pr.operating_envelopes):
        for name, net, option, count, values in sets:
            few, many = (measure(partial(study, net, **{option: value})).seconds for value in values)
            row(study.__name__, name, f"{count} {option}", f"{few:.2f} s", f"{many:.2f} s", f"{many / few:.1f}")
