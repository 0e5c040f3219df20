"""The command `resupply`, and the flag of that name."""

import io

import pandapower as pp
import pandas as pd
import pytest

from pp_polyrestrict._cli import main

from ..support.resupply import feeders


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("resupply") / "net.json"
    net = feeders()
    net.line.loc[0, "name"] = "North"
    pp.to_json(net, path)
    return str(path)


def test_the_plans_go_to_standard_output(source, capsys):
    assert main(["resupply", source, "--outages", "line=0,9"]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    heading, first, second = out.splitlines()
    assert heading == "et,element,name,close,open,unsupplied_mw,limit"
    assert first.startswith('"line",0,"North","9 10","')
    assert second == '"line",9,,,,0.0,""'


@pytest.mark.slow
def test_all_outages_are_the_default_and_hosting_takes_the_flag(source, tmp_path, capsys):
    assert main(["resupply", source, "-o", str(tmp_path / "plans.csv")]) == 0
    assert "Wrote 11 rows" in capsys.readouterr().out
    assert main(["hosting", source, "--kind", "load", "--buses", "1", "--outages", "line=0", "--resupply"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).outage.tolist() == ["line 0"]
