"""Profiles as people make them are read as meant, refused by name, or warned of."""

import io
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._warning_filters import silenced

from ..support.judge import run_pf
from ..support.pitfalls import curtailed

LOADS = [[0.5, 0.2], [0.8, 0.4]]


def run(net, profiles, *executor, **options):
    return pr.run_profiles(net, profiles, *executor, progress=False, **options)


def profile(*values, element=0):
    return pd.DataFrame({element: values}, 101 + np.arange(len(values)))


@pytest.mark.parametrize(
    "frame",
    [
        pd.read_csv(io.StringIO("step,1,0\n101,0.2,0.5\n102,0.4,0.8\n"), index_col=0),
        pd.read_csv(io.StringIO("step, 0, 1\n101, 0.5, 0.2\n102, 0.8, 0.4\n"), index_col=0, dtype=str),
        pd.DataFrame(LOADS, columns=pd.MultiIndex.from_product([["load"], [0, 1]])),
        pd.DataFrame(LOADS, pd.date_range("2025-06-01", periods=2, freq="15min"), [0.0, 1.0]).convert_dtypes(),
    ],
)
def test_labels_and_cells_of_any_type(frame):
    net = curtailed()
    pp.create_load(net, 2, p_mw=0.1)
    result = run(net, {("load", "p_mw"): frame})
    for loads, plant in zip(LOADS, result.p_mw["sgen", 0], strict=True):
        net.load["p_mw"], net.sgen["p_mw"] = loads, plant
        assert run_pf(net).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA, "", "n/a"])
@pytest.mark.parametrize(
    "key", [("sgen", "max_p_mw"), ("bus", "min_vm_pu"), ("line", "max_loading_percent"), ("line", "max_i_ka")]
)
def test_a_gap_never_lifts_a_limit(key, gap):
    with pytest.raises(pr.OptionError, match=f"{key[0]} 0 is empty at time step 102"):
        run(curtailed(), {key: profile(0.9, gap, 0.9)})


def test_infinity_lifts_a_limit_on_purpose():
    net = curtailed()
    result = run(net, {("sgen", "max_p_mw"): profile(1.0, np.inf)})
    assert result.p_mw["sgen", 0][101] == pytest.approx(1.0, abs=1e-5)
    assert result.vm_pu.loc[102].max() == pytest.approx(1.05, abs=1e-5)


def test_one_error_lists_every_fault():
    profiles = {
        ("load", "p_mw"): profile("0,5"),
        ("load", "q_mvar"): profile(0.1, element="7"),
        ("load", "scaling"): pd.DataFrame([[1.0, 1.0]], [101], [0, "0"]),
        ("sgen", "max_p_mw"): profile(1.0, 2.0),
        ("line", "length_km"): profile(1.0),
        ("ext_grid", "vm_pu"): profile(0.0),
        "load.p_mw": profile(1.0),
    }
    with pytest.raises(pr.OptionError) as caught:
        run(curtailed(), profiles)
    cures = ["point for decimals", "'7' is not in the net", "two columns", "time steps differ", "cannot vary"]
    for fault, cure in zip(caught.value.faults, [*cures, "above zero", "use a key"], strict=True):
        assert cure in fault


@pytest.mark.parametrize(
    ("key", "spoil", "why"),
    [
        (("sgen", "p_mw"), {}, "is chosen"),
        (("sgen", "scaling"), {}, "is chosen"),
        (("load", "max_p_mw"), {}, "a fixed element"),
        (("load", "p_mw"), {"in_service": False}, "out of service"),
        (("load", "p_mw"), {"scaling": 0.0}, "scaling"),
        (("line", "max_i_ka"), {"max_loading_percent": np.nan}, "both max_loading_percent and max_i_ka"),
    ],
)
def test_a_profile_that_can_have_no_effect(key, spoil, why):
    net = curtailed()
    net[key[0]] = net[key[0]].assign(**spoil)
    with pytest.warns(pr.PolyrestrictWarning, match=f"No effect.*{key[0]} 0.*{why}"):
        result = run(net, {key: profile(0.5, 0.9)})
    assert len(result.notes) == 1
    assert result.steps.cost[101] == pytest.approx(result.steps.cost[102], rel=1e-4)


def test_a_wrong_or_closed_executor():
    (closed := ThreadPoolExecutor(1)).shutdown()
    for executor in (4, "threads", ThreadPoolExecutor, closed):
        with pytest.raises(pr.OptionError, match="executor"):
            run(curtailed(), {("load", "p_mw"): profile(0.5)}, executor)


def test_threads_leave_the_warning_filters_alone():
    profiles = {("load", "p_mw"): profile(*np.linspace(0.1, 1.0, 8))}
    run(curtailed(), {("load", "p_mw"): profile(0.5)})  # a module may add a filter when it is first imported
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as executor:
        run(curtailed(), profiles, executor, block_size=1, cross_check_every=1)
    assert warnings.filters == before


def test_silence_is_for_one_thread_only():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with silenced():
            warnings.warn("ours", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=("theirs",))
            other.start()
            other.join()
        warnings.warn("later", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["theirs", "later"]
