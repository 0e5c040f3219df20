"""The table of needs: every kind of label, untidy cells, and rows that make no sense."""

import datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._adapter import Purpose, read_needs, read_net, step_length_h

from ..support.horizons import add_battery, add_charger, needs, two_bus

HOURS = pd.date_range("2026-03-29 00:00", periods=4, freq="h", tz="Europe/Berlin")  # 0, 1, 3 and 4 o'clock
NAIVE = pd.date_range("2026-02-01 00:00", periods=4, freq="h")
UNLIKE_TEXTS = pd.Index(
    ["2026-03-29 00:00+01:00", "2026-03-29 01:00:00+01:00", "2026-03-29T03:00+02:00", "2026-03-29T02:00:00.000Z"]
)


@pytest.fixture(scope="module")
def case():
    case = two_bus([5, 80, 20, 50])
    add_charger(case.net, 1, 1.0, min_p_mw=0.1, index=7)
    add_charger(case.net, 1, 1.0, in_service=False, index=3)
    add_battery(case.net, 1, 1.0, 1.0, 50.0)
    pp.create_asymmetric_load(case.net, 1)
    return case


@pytest.fixture(scope="module")
def columns(case):
    return read_net(case.net, Purpose()).columns


@pytest.mark.parametrize(
    ("steps", "start", "end"),
    [
        (pd.Index([10, 20, 30, 40]), 15, "40"),
        (pd.Index([0.0, 0.25, 0.5, 0.75]), 0.25, 0.6),
        (pd.Index(["8", "9", "10", "11"]), 9, 11),
        (HOURS, HOURS[1].tz_convert("UTC"), "2026-03-29 04:00"),
        (HOURS.astype(str), "2026-03-29T00:00Z", HOURS[3]),
        (UNLIKE_TEXTS, "2026-03-29T00:00Z", HOURS[3]),
        (pd.Index(np.arange(4) * 0.7), 0.7, 2.1),  # the last label lies just below 2.1
        (pd.Index([0.6, 0.7, 0.7 + 0.1, 0.7 + 0.1 + 0.1]), 0.7 + 1e-16, 0.9),
        (pd.Index(1.8e9 + 60 * np.arange(4)), 1.8e9 + 1, 1.8e9 + 121),
        (HOURS - HOURS[0], "1h", datetime.timedelta(hours=3)),
        (NAIVE.as_unit("s"), np.datetime64("2026-02-01T00:30"), datetime.datetime(2026, 2, 1, 3)),
        (NAIVE.strftime("%d.%m.%Y %H:%M"), "01.02.2026 01:00", "2026-02-01 03:00"),
        (NAIVE.to_period("h"), pd.Period("2026-02-01 01:00", "h"), NAIVE[3]),
        (pd.Index(["23:00", "00:00", "01:00", "02:00"]), "00:00", "02:00"),
    ],
)
def test_the_labels_are_those_of_the_profiles(columns, steps, start, end):
    table = read_needs(columns, needs((7, start, end, 1.0), (7, end, np.inf, 1.0)), steps)
    assert table.steps.tolist() == [[False, True, True, False], [False, False, False, True]]


def test_times_that_are_not_all_written_alike():
    assert step_length_h(UNLIKE_TEXTS, None) == 1.0


@pytest.mark.parametrize("kind", [str, pd.Timestamp])
@pytest.mark.parametrize(
    "labels", [("2026-02-01 00:00Z", "2026-02-01 01:00"), ("2026-02-01", "2026-02-01 02:00+01:00")]
)
def test_a_time_with_no_offset_is_not_taken_for_utc(labels, kind):
    with pytest.raises(pr.OptionError, match=r"has an offset from UTC, but .* has none"):
        step_length_h(pd.Index(map(kind, labels), dtype=object), None)


def test_an_untidy_table(columns):
    table = pd.DataFrame(
        {" Element": ["7", 7.0], "ET": [None, " Load"], "start": [0, 2], "End": [2, 4], "e_mwh": "1.5"}
    )
    read = read_needs(columns, table, pd.RangeIndex(4))
    assert read.element.tolist() == [7, 7] and read.e_mwh.tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"element": 99}, "element is 99, which is not in net.load"),
        ({"element": 7.5}, "element is 7.5"),
        ({"element": None}, "element is empty"),
        ({"element": "van"}, "element is 'van'"),
        ({"element": 0}, "load 0 is not controllable"),
        ({"element": 3}, "load 3 is out of service"),
        ({"element": 0, "et": "storage"}, "final_soc"),
        ({"element": 0, "et": "asymmetric_load"}, "three_phase=True"),
        *(({"e_mwh": value}, "e_mwh is") for value in (np.nan, -1.0, np.inf, "30 kWh")),
        ({"start": 4}, "end come after the start"),
        ({"start": 8, "end": 9}, "no time step begins"),
        ({"end": None}, "end is empty"),
        ({"end": NAIVE[1]}, "end is 2026.*such as 0"),
        ({"start": 1}, "overlaps row 'early'"),
    ],
)
def test_a_row_that_makes_no_sense_is_named(columns, cells, words):
    early = {"element": 7, "start": 0, "end": 2, "e_mwh": 1.0}
    table = pd.DataFrame([early, early | {"start": 2, "end": 4} | cells], ["early", "late"])
    with pytest.raises(pr.OptionError, match=f"energy_needs, row 'late': .*{words}"):
        read_needs(columns, table, pd.RangeIndex(4))


@pytest.mark.parametrize(
    ("steps", "start", "words"),
    [
        (NAIVE, HOURS[0], "has a time zone"),
        (NAIVE, 0, "such as 2026-02-01"),
        (NAIVE, "19:00", "such as 2026-02-01"),
        (NAIVE, datetime.datetime(1, 1, 1), "such as 2026-02-01"),
        (HOURS, "2026-03-29 02:30", "change of the clocks"),
        (pd.Index(list("abcd")), "x", "such as 'a'"),
    ],
)
def test_a_time_that_cannot_be_placed(columns, steps, start, words):
    with pytest.raises(pr.OptionError, match=f"row 0: start .*{words}"):
        read_needs(columns, needs((7, start, np.inf, 1.0)), steps)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"energy_needs": [(7, 0, 2, 1.0)]}, "energy_needs is a list"),
        ({"energy_needs": needs((7, 0, 2, 1.0)).drop(columns="end")}, "no column end"),
        ({"energy_needs": needs((7, 0, 4, 0.3))}, "row 0: load 7 draws at least 0.4 MWh"),
        ({"peak_eur_per_mw": -1.0}, "peak_eur_per_mw is -1"),
        ({"final_soc": True}, "final_soc is True"),
        ({"final_soc": pd.Series({4: 50.0})}, "final_soc names 4"),
        ({"final_soc": pd.Series({0: 101.0})}, "final_soc of storage 0 is 101"),
        ({"final_soc": pd.Series([50.0, 60.0], [0, 0])}, "storage 0 twice"),
    ],
)
def test_options_that_cannot_be_used(case, options, words):
    with pytest.raises(pr.OptionError, match=words):
        case.schedule(**options)
