"""Cases, outages and a connection on the command line: profiles in CSV files, and a map in GeoJSON."""

import io
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._cli import files, main

LOADS = pd.DataFrame([[1.5, 1.25, 1.0], [0.2, -0.5, 0.125]], ["winter", "summer"])
CASES = {("load", "p_mw"): LOADS, ("ext_grid", "vm_pu"): pd.DataFrame([1.01, 1.03], LOADS.index)}
PLAIN = "case,0,1,2\nwinter,1.5,1.25,1\nsummer,0.2,-0.5,0.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
NAMED = {"load": pd.DataFrame({"name": ["Nord", "Süd", "Ost"]}), "gen": pd.DataFrame()}


@pytest.fixture(scope="module")
def ring():
    net = pp.create_empty_network()
    places = [(8.0, 49.0), (8.05, 49.0), (8.05, 49.03), (8.0, 49.03)]
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.93, max_vm_pu=1.05, geodata=places, name=list("ABCÖ"))
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_lines(net, [0, 1, 2, 3], [1, 2, 3, 0], 6.0, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100.0)
    pp.create_loads(net, [1, 2, 3], 0.8, 0.2)
    pp.create_sgen(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=9.0, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "sgen", -1.0)
    return net


@pytest.fixture
def folder(ring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(ring, "ring.json")
    (tmp_path / "cases").mkdir()
    for (table, column), frame in CASES.items():
        frame.to_csv(f"cases/{table}.{column}.csv")
    return tmp_path


def saved(tmp_path, content, name="load.p_mw.csv"):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        f"sep=;\nLoads, in MW;;;\nYear;2030;;\n;;;\n{GERMAN};;;\n",
        "# exported\n" + PLAIN.replace(",", " , ").replace("\n", ",\n").replace("-", "\u2212"),
        'case,0,1,2\n"winter","1,5","1,25",1\nsummer,"0,2","-0,5","0,125"',
        PLAIN.replace("0,1,2", "Nord,Süd,Ost"),
        PLAIN.replace("0,1,2", "load.p_mw.0,Load 1 p_mw,load 2"),
        PLAIN.replace("summer", "case,0,1,2\nsummer"),
        pd.concat({("load", "p_mw"): LOADS.rename_axis("case")}, axis=1).to_csv(),
    ],
)
def test_a_profile_as_people_save_it(tmp_path, content):
    pd.testing.assert_frame_equal(files.load_cases([saved(tmp_path, content)], NAMED)["load", "p_mw"], LOADS)


@pytest.mark.parametrize("name", ["load_p_mw.CSV", "2030 Load p_mw.csv", "res_load/p_mw.csv"])
def test_a_folder_of_files_whose_names_say_what_they_hold(tmp_path, name):
    saved(tmp_path, PLAIN, name)
    saved(tmp_path, pd.DataFrame(index=LOADS.index).to_csv(), "gen.p_mw.csv")
    assert list(files.load_cases([str(tmp_path)], NAMED)) == [("load", "p_mw")]


def test_cases_with_no_labels_count_from_zero(tmp_path):
    path = saved(tmp_path, LOADS.to_csv(index=False), "x.csv")
    frame = files.load_cases([f"asymmetric_load.p_a_mw={path}"], NAMED)["asymmetric_load", "p_a_mw"]
    pd.testing.assert_frame_equal(frame, LOADS.reset_index(drop=True))


def test_a_legacy_code_page_is_warned_of(tmp_path):
    path = saved(tmp_path, GERMAN.replace("0;1;2", "Nord;Süd;Ost").encode("cp1252"))
    with pytest.warns(pr.PolyrestrictWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(files.load_cases([path], NAMED)["load", "p_mw"], LOADS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("1.25", ""), "line 2: the cell under '1' is empty"),
        (PLAIN.replace("0.2", "0.2 MW"), "line 3: the cell under '0' is '0.2 MW'"),
        ("0,1\n1,2\n#N/A,3\n", "line 3: the cell under '0' is '#N/A'"),
        (PLAIN.replace("1.25", "1,25"), "line 2: it has 5 cells"),
        (GERMAN.replace("1,25", "1.250"), "Use one decimal mark"),
        ("case\t0\na\t1,250\n", "may mark decimals or thousands"),
        (PLAIN + "Total,1.7,0.75,1.125\n", "seems to sum up"),
        (PLAIN.replace("0,1,2", "0,1,West"), "the heading 'West' is neither"),
        ("Nrod,1\n0.5,1\n0.4,2\n", "'Nrod', holds values"),
        (PLAIN.replace("0,1,2", "0,1,1"), "load 1 a second time"),
        ("case,0\n", "no rows"),
        ("", "is empty"),
        (b"PK\x03\x04", "is a workbook"),
    ],
)
def test_a_doubtful_profile_is_refused(tmp_path, content, message):
    with pytest.raises(files.FileError, match=message):
        files.load_cases([saved(tmp_path, content)], NAMED)


def test_files_that_do_not_fit_together(tmp_path):
    with pytest.raises(files.FileError, match=r"--cases load\.p_mw="):
        files.load_cases([saved(tmp_path, PLAIN, "loads.csv")], NAMED)
    other = saved(tmp_path, PLAIN.replace("summer", "spring"), "load.q_mvar.csv")
    with pytest.raises(files.FileError, match="has the case 'spring' where"):
        files.load_cases([saved(tmp_path, PLAIN), other], NAMED)


@pytest.mark.parametrize("content", ["0.25\n1\n", "sun\n0,25\n1\n", ",0\n0,0.25\n1,1\n", "0;0,25\n1;1\n"])
def test_a_shape_in_the_order_of_the_cases(tmp_path, content):
    shape = files.load_shape(saved(tmp_path, content), LOADS.index)
    assert isinstance(shape, np.ndarray) and shape.tolist() == [0.25, 1.0]


def test_a_shape_by_label(tmp_path):
    path = saved(tmp_path, "case,wind,sun\nsummer,0.1,1\nwinter,0.9,0.25\n")
    assert files.load_shape(f"sun={path}").to_dict() == {"summer": 1.0, "winter": 0.25}
    with pytest.raises(files.FileError, match="--shape wind="):
        files.load_shape(path)


@pytest.mark.slow
def test_hosting_takes_cases_outages_and_rules(ring, folder, capsys):
    saved(folder, "case,sun\nsummer,1\nwinter,0.25\n", "sun.csv")
    flags = "--cases cases --outages line=0,3 --shape sun.csv --max-voltage-change-pu 0.02 --buses 1,2"
    assert main(["hosting", "ring.json", *flags.split(), "--existing-violations=no_worse", "--allowance=0.002"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    rules = {"max_voltage_change_pu": 0.02, "existing_violations": "no_worse", "allowance": 0.002}
    outages = {"line": {"index": [0, 3]}}
    expected = pr.hosting_capacity(ring, [1, 2], cases=CASES, outages=outages, shape=[0.25, 1.0], **rules)
    assert table.p_mw.tolist() == pytest.approx(expected.p_mw.tolist(), rel=1e-12)
    assert table[["case", "outage"]].to_numpy().tolist() == expected[["case", "outage"]].to_numpy().tolist()


@pytest.mark.slow
def test_run_and_envelopes_name_the_situation(folder, capsys):
    assert main(["run", "ring.json", "--cases", "cases", "--outages", "line"]) == 0
    assert "max_vm_pu = 1.05 in case summer after the outage of line" in capsys.readouterr().out
    assert main(["envelopes", "ring.json", "--cases", "cases", "--outages", "all"]) == 0
    assert "summer" in capsys.readouterr().out


def test_connection(folder, capsys):
    assert (
        main(
            [
                "connection",
                "ring.json",
                "--bus",
                "2",
                "--p-mw",
                "6",
                "--cases",
                "cases",
                "--step-h",
                "2",
                "-o",
                "steps.csv",
            ]
        )
        == 0
    )
    steps = pd.read_csv("steps.csv", index_col="case")
    assert steps.p_mw["winter"] == 6.0 > steps.p_mw["summer"]
    assert f"{2 * (6 - steps.p_mw['summer']):.4g} MWh" in capsys.readouterr().out


@pytest.mark.slow
def test_workers_give_the_same(folder, capsys):
    command = ["hosting", "ring.json", "--cases", "cases", "--outages", "all"]
    assert main(command) == 0
    alone = capsys.readouterr()
    assert main([*command, "--workers", "2"]) == 0
    assert capsys.readouterr() == alone


def test_workers_need_situations(folder, capsys):
    assert main(["hosting", "ring.json", "--buses", "2", "--workers", "2"]) == 0
    assert "--workers has no effect" in capsys.readouterr().err


@pytest.mark.parametrize(("outages", "message"), [("3", "--outages has '3'"), ("line=9", "line 9, which the net")])
def test_bad_outages(folder, capsys, outages, message):
    assert main(["hosting", "ring.json", "--outages", outages]) == 2
    assert message in capsys.readouterr().err


def test_a_hosting_map(ring, folder, capsys):
    assert main(["hosting", "ring.json", "-o", "map.geojson"]) == 0
    assert not capsys.readouterr().err
    document = json.loads((folder / "map.geojson").read_bytes().decode("utf-8"), parse_constant=pytest.fail)
    assert document.keys() == {"type", "features"} and document["type"] == "FeatureCollection"
    slack, *_, last = document["features"]
    assert slack["properties"]["p_mw"] is None
    expected = pr.hosting_capacity(ring, [3]).loc[3]
    assert last == {
        "type": "Feature",
        "id": 3,
        "geometry": {"type": "Point", "coordinates": [8.0, 49.03]},
        "properties": {"bus": 3, "name": "Ö", "p_mw": pytest.approx(expected.p_mw), "limit": expected.limit},
    }


def test_coordinates_that_make_no_map(ring):
    def net_at(*places):
        geo = [place and json.dumps({"type": "Point", "coordinates": place}) for place in places]
        return pp.pandapowerNet({"bus": ring.bus.assign(geo=geo), "line": ring.line})

    with pytest.raises(files.FileError, match="no coordinates"):
        files.bus_places(net_at(None, None, None, None))
    with pytest.raises(files.FileError, match=r"bus 1 is at \(3456789, 5432100\)"):
        files.bus_places(net_at(None, (3456789, 5432100), None, None))
    net = net_at((0, 0), (1, 0), (1, 1), None)
    with pytest.warns(pr.PolyrestrictWarning, match="a drawing"):
        places = files.bus_places(net)
    with pytest.warns(pr.PolyrestrictWarning, match="no point for bus 3"):
        text = files.geojson_text(pd.DataFrame({"p_mw": [1.0]}, pd.Index([3], name="bus")), net, places)
    assert json.loads(text)["features"][0]["geometry"] is None
