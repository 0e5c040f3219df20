"""Time zones, and changes of the clocks."""

import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import step_findings, step_length_h

from ..support.pitfalls import curtailed

SPRING = pd.date_range("2026-03-28", periods=3, tz="Europe/Berlin")
AUTUMN = pd.date_range("2026-10-25", periods=4, tz="Europe/Berlin")
HOURS = pd.date_range("2026-10-25", periods=6, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "written", [lambda days: days, lambda days: days.astype(str), lambda days: days.astype(object)]
)
@pytest.mark.parametrize(("days", "changing"), [(SPRING, "2026-03-29"), (AUTUMN, "2026-10-25")])
def test_days_count_as_24_hours_and_the_odd_one_is_named(days, changing, written):
    assert step_length_h(written(days), None) == step_length_h(written(days), 24) == 24
    (finding,) = step_findings(written(days))
    assert changing in str(finding) and len(finding.names) == 1


@pytest.mark.parametrize("steps", [HOURS, HOURS.astype(str), SPRING.tz_localize(None), pd.RangeIndex(3), SPRING[:1]])
def test_even_steps_need_no_warning(steps):
    assert not list(step_findings(steps))


def test_only_an_index_without_a_zone_is_told_to_get_one():
    with pytest.raises(pr.OptionError, match="time zone"):
        step_length_h(HOURS.tz_localize(None), None)
    for steps in (HOURS.delete(3), AUTUMN.delete(2), AUTUMN.delete(2).astype(str)):
        with pytest.raises(pr.OptionError, match=r"Sort or resample the profiles\.$"):
            step_length_h(steps, None)


def test_profiles_in_different_zones_have_the_same_steps():
    load = pd.DataFrame({0: [0.5, 0.6]}, HOURS[2:4])
    profiles = {("load", "p_mw"): load, ("load", "q_mvar"): load.tz_convert("UTC")}
    assert pr.run_profiles(curtailed(), profiles, progress=False).steps.index.equals(load.index)


def test_a_schedule_of_days_warns_of_the_short_one():
    with pytest.warns(pr.PolyrestrictWarning, match="The clocks change during the time step 2026-03-29"):
        plan = pr.schedule(curtailed(), {("load", "p_mw"): pd.DataFrame({0: [0.5, 0.6, 0.7]}, SPRING)}, progress=False)
    assert plan.step_h == 24
