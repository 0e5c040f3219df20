"""What the pipeline offers a study over many situations: its executor, its options and its summary."""

import json
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.pipeline import Study, executors, summary
from pp_polyrestrict._studies.pipeline.result import plain_options


class Failing:
    """It does two tasks, and then fails in one of the ways in which an executor can."""

    def __init__(self, how):
        self.how = how
        self.done = 0

    def submit(self, function, task):
        future = Future()
        self.done += 1
        if self.done <= 2:
            future.set_result(function(task))
        elif self.how == "closed":
            raise RuntimeError("shut down")
        elif self.how == "cancelled":
            future.cancel()
        else:
            future.set_exception(BrokenExecutor())
        return future


@pytest.mark.parametrize("how", ["closed", "cancelled", "broken"])
def test_a_failing_executor_loses_no_task(how):
    study = Study("test", {}, executor=Failing(how))
    assert sorted(study.map(pow, range(6), shared=2)) == [(k, 2**k) for k in range(6)]
    with pytest.warns(pr.PolyrestrictWarning, match="remaining work ran in this process"):
        study.warn()


def test_tasks_are_made_on_request_and_come_back_in_order(monkeypatch):
    monkeypatch.setattr(executors, "_MOST_MADE_AHEAD", 3)
    tasks = iter(range(-20, 0))
    with ThreadPoolExecutor(2) as pool:
        outcomes = Study("test", {}, executor=pool).map_in_order(abs, (task for task in tasks))
        assert next(outcomes) == 20
        assert list(outcomes) == list(range(19, 0, -1))
    tasks = iter(range(20))
    next(Study("test", {}, executor=Failing("cancelled")).map(abs, tasks))
    assert next(tasks) == 3


def test_only_a_search_stops_at_the_time_limit(capsys):
    study = Study("test", {}, time_limit_s=0, progress=True)
    assert not list(study.map(abs, [1, 2]))
    assert not capsys.readouterr().err
    assert list(study.map(abs, [-1, -2], unit="outage", until_deadline=False)) == [(0, 1), (1, 2)]
    assert "2/2" in capsys.readouterr().err


def test_a_result_keeps_no_profiles_and_says_what_is_covered():
    cases = {("load", "p_mw"): pd.DataFrame(np.ones((96, 2))), ("gen", "p_mw"): pd.DataFrame()}
    options = {"cases": cases, "outages": {"line": {"index": np.array([3, 4, 3])}}, "shape": pd.Series(np.ones(96))}
    kept = json.loads(json.dumps(plain_options(options)))
    assert kept == {"cases": "96 cases", "outages": {"line": {"index": [3, 4]}}, "shape": "a profile of 96 values"}
    assert summary.scope(kept) == summary.scope(options)
    assert "these powers in 96 cases, before and after any one of 2 outages," in summary.scope(kept)
    assert "after the outage of any one line or transformer" in summary.scope({"outages": "all"})
