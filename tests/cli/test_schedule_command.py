"""The command `schedule`, from CSV files to a table for a control system."""

import io

import pandapower as pp
import pandas as pd
import pytest

from pp_polyrestrict._cli import main

from ..support.horizons import add_battery, add_charger, two_bus

PRICES = "time,7\n2026-01-20 22:00,30\n2026-01-20 23:00,10\n2026-01-21 00:00,50\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schedule")
    net = two_bus([1.0]).net
    add_charger(net, 1, 1.0, name="Van 1")
    add_battery(net, 1, 1.0, 1.0, 0.0, name="=Shed")
    pp.to_json(net, folder / "net.json")
    (folder / "poly_cost.cp1_eur_per_mw.csv").write_text(PRICES)
    return folder


def run(folder, needs, *flags):
    (folder / "needs.csv").write_text(needs, encoding="utf-8")
    files = ["--profiles", folder / "poly_cost.cp1_eur_per_mw.csv", "--energy-needs", folder / "needs.csv"]
    return main(list(map(str, ["schedule", folder / "net.json", *files, *flags])))


@pytest.mark.slow
def test_the_plan_goes_to_standard_output(folder, capsys):
    needs = "Element;start;end;e_mwh\nVan\xa01;20.01.2026 22:00;21.01.2026 07:00;1,5\n"
    assert run(folder, needs, "--final-soc", "0=60") == 0
    out, err = capsys.readouterr()
    plan = pd.read_csv(io.StringIO(out))
    assert err == "" and plan.name.tolist() == ["Van 1", "'=Shed"] * 3 and plan.step[2] == "2026-01-20 23:00"
    assert plan.p_mw.tolist() == pytest.approx([0.5, 0, 1, 1, 0, -0.4], abs=1e-5)


@pytest.mark.slow
def test_with_an_output_the_summary_is_shown_and_a_shortage_is_a_warning(folder, capsys):
    needs = "element,start,end,e_mwh\n1,2026-01-20 23:00,inf,3\n"
    assert run(folder, needs, "--peak-eur-per-mw", "90", "-o", folder / "plan.csv") == 0
    out, err = capsys.readouterr()
    assert "Energy: 2 of 3 MWh" in out and "Highest import" in out and "Wrote 6 rows" in out
    assert "warning:" in err and "load 1 (row 2: 2 of 3 MWh)" in err


@pytest.mark.parametrize(
    ("needs", "words"),
    [
        ("element,start,end,kwh\n1,0,2,30\n", "line 1: there is no single column e_mwh"),
        ("element,start,end,e_mwh\nVan 2,2026-01-20,inf,1\n", "row 2: element is 'Van 2'"),
    ],
)
@pytest.mark.slow
def test_a_bad_file_of_needs(folder, capsys, needs, words):
    assert run(folder, needs) == 2
    assert words in capsys.readouterr().err
