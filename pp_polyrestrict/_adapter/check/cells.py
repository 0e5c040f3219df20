"""A working copy of the net, with plain types in its cells. The user's tables are never written to."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._errors import InvalidNetError
from .. import private
from .schema import TABLES, Table
from .tidying import tidy_table
from .values import LARGEST, SMALLEST, number

REFUSED = "refused"  # the working copy's column for what was in service, in the tables that are not modelled

_UNUSED = ("profiles", "loadcases", "output_writer", "_ppc")  # large, and of no use to a power flow
# For each kind of DC link, even out of service, `pp.runpp` adds rows to another table.
_HELPER_TABLES = {"dcline": "gen", "vsc_stacked": "vsc", "b2b_vsc": "vsc"}


def working_copy(net: pp.pandapowerNet, faults: list[str]) -> pp.pandapowerNet:
    """A shallow copy of the net whose tables have plain types. What cannot be read is added to `faults`.

    If a whole table is missing, nothing else can be checked, so the faults are raised.
    """
    work = copy.copy(net)
    missing = []
    for name, table in TABLES.items():
        frame = net.get(name)
        if not isinstance(frame, pd.DataFrame):
            missing.append(f"net.{name} is not a table. Load the net with pandapower's own readers.")
        elif len(frame.index):
            work[name] = tidy_table(name, frame, table, faults)
        else:
            work[name] = _empty_table(name, tuple(frame.columns.tolist())).copy(deep=False)
    for name, frame in private.other_elements(net):
        work[name] = _out_of_service(name, frame, faults)
    for name in _UNUSED:
        work.pop(name, None)
    if isinstance(net.get("controller"), pd.DataFrame) and len(net.controller):
        work["controller"] = net.controller.iloc[:0].copy()
    for name in ("sn_mva", "f_hz"):
        work[name] = number(net.get(name))
        if work[name] is None or not SMALLEST <= work[name] <= LARGEST:
            faults.append(f"net.{name} is {net.get(name)!r}. Set it to a positive number of an ordinary size.")
    options = net.get("user_pf_options") or {}
    if not isinstance(options, Mapping):
        faults.append(f"net.user_pf_options is {options!r}. Set it with pp.set_user_pf_options.")
        options = {}
    work["user_pf_options"] = dict(options)
    if missing:
        raise InvalidNetError([*missing, *faults])
    return work


def scratch_copy(work: pp.pandapowerNet) -> pp.pandapowerNet:
    """A shallow copy that `pp.runpp` may be run on."""
    net = copy.copy(work)
    for link, helper in _HELPER_TABLES.items():
        if len(net.get(link, ())):
            net[helper] = net[helper].copy()
    return net


@functools.lru_cache(maxsize=256)
def _empty_table(name: str, columns: tuple[Any, ...]) -> pd.DataFrame:
    """Most tables are empty. With no cells to read, only the names of their columns matter."""
    frame = pd.DataFrame(index=pd.Index([], np.int64), columns=columns)
    return tidy_table(name, frame, TABLES[name], []).copy()  # the copy joins its columns in a few blocks


def _out_of_service(name: str, frame: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    """A table that is not modelled, switched off so that the rest of the net can be read and refused with it.

    pandapower still indexes with its columns, so they need plain types.
    """
    if not len(frame.index) and frame.index.dtype.kind == "i" and frame["in_service"].dtype.kind == "b":
        return frame
    buses = tuple(column for column in frame if str(column).removesuffix("_dc").endswith("bus"))
    tidy = tidy_table(name, frame.infer_objects(), Table(buses), faults)
    if not len(tidy):
        others = frame.columns.difference([*buses, "in_service"])
        return tidy.astype(dict.fromkeys(others, float))
    return tidy.assign(**{REFUSED: tidy.in_service, "in_service": False})
