"""SimBench's nets, each with its year of quarter hours."""

from typing import NamedTuple

import pandapower as pp
import pandas as pd


class Year(NamedTuple):
    net: pp.pandapowerNet  # nothing in it is controllable, and the slack has no limits
    profiles: dict[tuple[str, str], pd.DataFrame]
    renewables: pd.DataFrame  # for each kind of plant, as a share of its size


def simbench_year(code: str) -> Year:
    import simbench

    net = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    renewables = net.profiles["renewables"]
    net.profiles = {}
    net.ext_grid = net.ext_grid.drop(columns=["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "controllable"])
    for table in ("load", "sgen", "storage"):
        net[table]["controllable"] = False
    return Year(net, profiles, renewables)
