"""Nets in files that were edited by hand, and tables as CSV."""

import csv
import io
import json

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._cli import files

from ..support import pitfalls
from ..support.judge import confirmed

NAMES = ["=E1+Q2", "NA", "007"]


def feeder():
    net = pitfalls.curtailed()
    net.bus["name"], net.load["p_mw"] = NAMES, 1
    return net


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    pp.to_excel(feeder(), str(path := tmp_path_factory.mktemp("excel") / "net.xlsx"))
    return path


@pytest.fixture
def edited(saved, tmp_path):
    def load(edit):
        edit(book := openpyxl.load_workbook(saved))
        book.save(tmp_path / "net.xlsx")
        return files.load(tmp_path / "net.xlsx")

    return load


def cell(book, table, column, row=2):
    return book[table].cell(row, [heading.value for heading in book[table][1]].index(column) + 1)


def typing(table, column, value, row=2):
    return lambda book: setattr(cell(book, table, column, row), "value", value)


def renaming(old, new):
    def edit(book):
        book[old].title = "-"  # openpyxl takes a title that differs only in case for a second sheet
        book["-"].title = new

    return edit


def with_a_title(book):
    book["bus"].insert_rows(1, 2)
    book["bus"]["A1"] = "Buses of the north feeder"


def with_the_index_last(book):
    book["bus"].move_range("A1:A4", cols=book["bus"].max_column)


def as_a_percentage(book):
    target = cell(book, "line", "max_loading_percent")
    target.value, target.number_format = 1, "0%"


def assert_solves_like(net, meant):
    assert confirmed(meant, pr.runopp(net).setpoints).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-5)


@pytest.mark.parametrize(
    "edit",
    [
        renaming("load", "Load"),
        with_a_title,
        with_the_index_last,
        as_a_percentage,
        lambda book: book["bus"].insert_cols(1),
        lambda book: book["bus"].insert_rows(3),
        typing("bus", "max_vm_pu", " Max VM pu ", row=1),
        typing("load", "in_service", "yes"),
        typing("line", "length_km", " 6 "),
    ],
)
def test_a_workbook_in_another_form(edit, edited):
    net = edited(edit)
    assert net.bus.name.tolist() == NAMES
    assert_solves_like(net, feeder())


def test_a_fraction_in_a_column_of_whole_numbers(edited):
    (meant := feeder()).load["p_mw"] = 0.8
    assert_solves_like(edited(typing("load", "p_mw", 0.8)), meant)


@pytest.mark.parametrize(
    ("edit", "text"),
    [
        (typing("bus", "max_vm_pu", "#REF!", row=4), "max_vm_pu of bus 2 shows the error #REF!"),
        (typing("bus", "max_vm_pu", "=1+0.05", row=4), "max_vm_pu of bus 2 is the formula"),
        (typing("bus", "max_vm_pu", "max_v_pu", row=1), "Name it max_vm_pu"),
        (typing("bus", "min_vm_pu", "max_vm_pu", row=1), "max_vm_pu twice"),
        (typing("load", "bus", 1.5), "load 0: bus is 1.5"),
        (typing("load", None, 0.5), "cell A2: the index is 0.5"),
        (typing("line", "length_km", "6,5"), "line 0: length_km is '6,5'"),
        (renaming("load", "loads"), "Name it load"),
        (renaming("load", "Verbraucher"), "there is no sheet load"),
    ],
)
def test_a_workbook_that_cannot_be_read_as_meant(edit, text, edited):
    with pytest.raises((files.FileError, pr.InvalidNetError), match=text):
        pr.runopp(edited(edit))


def test_a_sheet_of_notes_is_left_out_with_a_warning(edited):
    with pytest.warns(pr.PolyrestrictWarning, match="'Read me'"):
        net = edited(lambda book: book.create_sheet("Read me").append(["From the GIS"]))
    assert len(net.load) == 1


def edited_json(path, table, column, value):
    document = json.loads(pp.to_json(feeder()))
    content = json.loads(document["_object"][table]["_object"])
    if column is None:
        content["index"][0] = value
    else:
        content["data"][0][content["columns"].index(column)] = value
    document["_object"][table]["_object"] = json.dumps(content)
    path.write_text(json.dumps(document))
    return files.load(path)


@pytest.mark.parametrize(("column", "typed", "value"), [("p_mw", 0.8, 0.8), ("in_service", "no", False)])
def test_json_cells_that_no_longer_fit_their_type(column, typed, value, tmp_path):
    (meant := feeder()).load[column] = value
    net = edited_json(tmp_path / "net.json", "load", column, typed)
    assert net.bus.name.tolist() == NAMES
    assert_solves_like(net, meant)


@pytest.mark.parametrize(("column", "text"), [("bus", "load 0: bus is 1.5"), (None, "load 1.5: .*whole numbers")])
def test_json_labels_are_not_rounded(column, text, tmp_path):
    with pytest.raises(pr.InvalidNetError, match=text):
        pr.runopp(edited_json(tmp_path / "net.json", "load", column, 1.5))


def test_names_that_all_look_like_numbers(tmp_path):
    (net := feeder()).bus["name"] = names = ["007", "010", "1e3"]
    files.save(net, tmp_path / "net.json")
    assert files.load(tmp_path / "net.json").bus.name.tolist() == names


def test_outputs_that_cannot_be_written(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    for name in ("out.txt", "no/out.csv", "folder.csv", "x" * 300 + ".csv"):
        with pytest.raises(files.FileError):
            files.check_writable(tmp_path / name, ".csv")
    files.check_writable(tmp_path / "out.CSV", ".csv")
    assert [path.name for path in tmp_path.iterdir()] == ["folder.csv"]


def csv_of(names, values):
    table = pd.DataFrame({"p_mw": values}, pd.RangeIndex(len(names), name="bus"))
    return files.csv_text(table, {"bus": pd.DataFrame({"name": names}, dtype=object)})


def test_csv_quotes_names_and_keeps_every_digit():
    names = ["007", 12, None, 'Süd, "alt"', "=E1+Q2", "-K1", "a-b"]
    assert csv_of(names, [0.1 + 0.2, -1.5, np.nan, -0.0, np.inf, 1, 1]).splitlines() == [
        "bus,name,p_mw",
        '0,"007",0.30000000000000004',
        '1,"12",-1.5',
        "2,,",
        '3,"Süd, ""alt""",0.0',
        '4,"\'=E1+Q2",inf',
        '5,"\'-K1",1.0',
        '6,"a-b",1.0',
    ]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_name_starts_a_formula_however_the_csv_is_split(delimiter):
    rng = np.random.default_rng(0)
    names = ["".join(rng.choice(list('=+-@,;" \t\r\nA1'), rng.integers(1, 7))) for _ in range(500)]
    rows = list(csv.reader(io.StringIO(csv_of(names, 1.0), newline=""), delimiter=delimiter))
    assert not [text for row in rows for text in row if text.lstrip().startswith(("=", "+", "-", "@"))]
    if delimiter == ",":
        assert [row[1].replace("'", "") for row in rows[1:]] == names
