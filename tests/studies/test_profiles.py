"""Many time steps."""

import copy
import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pp_polyrestrict as pr
from pp_polyrestrict._studies.profiles import steps

from ..support import feeders
from ..support.judge import confirmed, cost
from ..support.pitfalls import curtailed

run = partial(pr.run_profiles, progress=False)


def small_profiles(count=12):
    index = pd.date_range("2024-06-01", periods=count, freq="15min")
    return {
        ("load", "p_mw"): pd.DataFrame({0: np.linspace(0.2, 2.0, count)}, index),
        ("sgen", "max_p_mw"): pd.DataFrame({0: 6 * np.sin(np.linspace(0, 3, count))}, index),
        ("ext_grid", "vm_pu"): pd.DataFrame({0: np.linspace(1.0, 1.02, count)}, index),
        ("bus", "max_vm_pu"): pd.DataFrame({2: np.linspace(1.05, 1.04, count)}, index),
        ("storage", "p_mw"): pd.DataFrame(),
    }


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        if frame.shape[1]:
            net[table].loc[frame.columns, column] = frame.loc[step]
    return net


def test_each_step_equals_its_own_opf():
    net, profiles = curtailed(), small_profiles()
    result = run(net, profiles, cross_check_every=5)
    assert result.steps.cross_checked.tolist() == [k % 5 == 0 for k in range(12)]
    assert net.load.equals(curtailed().load) and net.res_bus.empty
    for step in result.steps.index[::2]:
        one = at_step(net, profiles, step)
        solved = confirmed(one, pd.DataFrame({"p_mw": result.p_mw.loc[step], "q_mvar": result.q_mvar.loc[step]}))
        np.testing.assert_allclose(result.vm_pu.loc[step], solved.res_bus.vm_pu, atol=1e-8)
        assert result.steps.cost[step] == pytest.approx(pr.runopp(one).cost, rel=1e-5)


@pytest.mark.slow
def test_a_simbench_noon():
    net, year = feeders.pv_profiles()
    noon = int(year["sgen", "max_p_mw"].sum(axis=1).argmax())
    profiles = {key: frame.iloc[noon - 10 : noon + 2] for key, frame in year.items()}
    result, available = run(net, profiles), profiles["sgen", "max_p_mw"].sum(axis=1)
    step = (available + result.steps.cost).idxmax()
    assert -result.steps.cost[step] < 0.95 * available[step]
    one = at_step(net, profiles, step)
    solved = confirmed(one, pd.DataFrame({"p_mw": result.p_mw.loc[step], "q_mvar": result.q_mvar.loc[step]}))
    assert cost(solved) == pytest.approx(pr.runopp(one).cost, rel=3e-3)


def test_envelopes_by_step():
    net, profiles = curtailed(), small_profiles(4)
    result = run(net, profiles, study="envelopes", uncertainty=0.1)
    for step, row in result.max_p_mw.iterrows():
        np.testing.assert_allclose(row, pr.operating_envelopes(at_step(net, profiles, step), uncertainty=0.1).max_p_mw)


def test_steps_with_no_answer_are_recorded():
    profiles = small_profiles(5)
    profiles["load", "p_mw"].iloc[1], profiles["sgen", "max_p_mw"].iloc[3] = 20.0, -1.0
    with pytest.warns(pr.PolyrestrictWarning, match="2 of 5"):
        result = run(curtailed(), profiles)
    assert result.steps.status.tolist() == ["solved", "infeasible", "solved", "invalid", "solved"]
    assert "line 0" in result.steps.message.iloc[1] and "sgen 0" in result.steps.message.iloc[3]
    assert result.p_mw.isna().iloc[:, 0].tolist() == [False, True, False, True, False]


def test_ctrl_c_keeps_the_finished_steps(monkeypatch, capsys):
    whole, solve, calls = run(curtailed(), small_profiles()), steps.solve_with_positions, iter(range(99))

    def interrupted(*arguments, **options):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return solve(*arguments, **options)

    monkeypatch.setattr(steps, "solve_with_positions", interrupted)
    result = pr.run_profiles(curtailed(), small_profiles())
    assert result.interrupted and not whole.interrupted
    pd.testing.assert_frame_equal(result.p_mw, whole.p_mw.iloc[:5], check_freq=False)
    assert "5/12" in capsys.readouterr().err


def test_bad_profiles_are_listed():
    profiles = small_profiles(3)
    good = profiles["load", "p_mw"]
    profiles |= {
        ("load", "q_mvar"): good * np.nan,
        ("trafo", "tap_pos"): good,
        ("sgen", "q_mvar"): good.add_suffix("x"),
    }
    profiles["load", "scaling"] = good.iloc[:2]
    with pytest.raises(pr.OptionError, match=r"(?s)load 0 is empty.*tap_pos.*'0x'.*time steps differ"):
        run(curtailed(), profiles)
    for column in ("p_mw", "scaling"):
        with pytest.warns(pr.PolyrestrictWarning, match=f"{column}.*does not bind"):
            run(curtailed(), {("sgen", column): good})


def test_a_step_outside_its_uncertainty_range_does_not_end_the_run():
    ranges = pd.DataFrame({"min_p_mw": 0.0, "max_p_mw": 1.5}, pd.MultiIndex.from_tuples([("load", 0)]))
    with pytest.warns(pr.PolyrestrictWarning, match="1 of 3"):
        result = run(curtailed(), small_profiles(3), uncertainty=ranges)
    assert result.steps.status.tolist() == ["solved", "solved", "invalid"]


def die_once(marker, function, block):
    if block.first == 3 and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return function(block)


class Killing:
    """Passes blocks on to an executor. The worker that first takes up the second block dies in it."""

    def __init__(self, executor, marker):
        self.submit = partial(executor.submit, die_once, str(marker))


def assert_same(result, expected):
    for name in ("steps", "p_mw", "q_mvar", "vm_pu"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(expected, name), check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_and_survives_a_killed_worker(tmp_path):
    solve = partial(run, curtailed(), small_profiles(), block_size=3)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        assert_same(solve(client.get_executor()), solve())
        assert_same(solve(Killing(client.get_executor(), tmp_path / "killed")), solve())
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
def test_a_broken_process_pool_loses_no_step(tmp_path):
    solve = partial(run, curtailed(), small_profiles(), block_size=3)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(pr.PolyrestrictWarning, match="lost a worker"):
        assert_same(solve(Killing(pool, tmp_path / "killed")), solve())


def test_envelopes_by_step_name_what_ends_them():
    net, profiles = curtailed(), small_profiles(4)
    profiles["load", "p_mw"].iloc[2] = 20.0
    with pytest.warns(pr.PolyrestrictWarning, match="1 of 4"):
        result = run(net, profiles, study="envelopes")
    assert result.max_limit.isna().iloc[:, 0].tolist() == [False, False, True, False]
    for step in result.steps.index[[0, 1]]:
        alone = pr.operating_envelopes(at_step(net, profiles, step))
        assert result.min_limit.loc[step].tolist() == alone.min_limit.tolist()
        assert result.max_limit.loc[step].tolist() == alone.max_limit.tolist()
    assert result.max_limit.iloc[:2, 0].tolist() == ["sgen 0 max_p_mw", "bus 2 max_vm_pu"]
    assert result.binding.iloc[0].tolist()[:4] == [result.steps.index[1], "bus", 2, "max_vm_pu"]
    assert run(net, small_profiles(1)).max_limit is None


def test_a_time_limit_returns_the_finished_steps():
    with pytest.warns(pr.PolyrestrictWarning, match="time_limit_s ended the run after 1 of 12"):
        result = run(curtailed(), small_profiles(), time_limit_s=0)
    assert result.interrupted and result.steps.status.tolist() == ["solved"]
    with ThreadPoolExecutor(1) as pool, pytest.warns(pr.PolyrestrictWarning, match="after 0 of 12"):
        assert "0 of 0" in str(run(curtailed(), small_profiles(), pool, time_limit_s=0))
    assert not run(curtailed(), small_profiles(1), time_limit_s=0).interrupted


class Stopping:
    """Solves the first block at once. The others are cancelled in the queue, or refused."""

    def __init__(self, refuses):
        self.refuses = refuses

    def submit(self, function, block):
        future = Future()
        if block.first == 0:
            future.set_result(function(block))
        elif self.refuses:
            raise RuntimeError("cannot schedule new futures after shutdown")
        else:
            future.cancel()  # as shutdown(cancel_futures=True) does, which tells no waiter
        return future


@pytest.mark.parametrize("refuses", [False, True])
def test_a_cancelled_executor_ends_the_run_with_the_finished_steps(refuses):
    with pytest.warns(pr.PolyrestrictWarning, match="shut down or its work was cancelled"):
        result = run(curtailed(), small_profiles(), Stopping(refuses), block_size=2, time_limit_s=60)
    assert result.interrupted and result.steps.status.tolist() == ["solved", "solved"] and len(result.notes) == 1
