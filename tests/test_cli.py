"""The command line and its files."""

import json
import subprocess
import sys

import openpyxl
import pandapower as pp
import pytest

from pp_polyrestrict._adapter import files
from pp_polyrestrict._cli import main

from .support import feeders, pitfalls
from .support.judge import run_pf

COST = feeders.REFERENCE["pitfalls"]["scaling_round_trip"]["cost"]


def json_of(net):
    net.bus["name"] = "Übergabe é"
    return json.dumps(json.loads(pp.to_json(net)), ensure_ascii=False, indent=1).replace("\\\\u00dc", "Ü")


@pytest.fixture
def text():
    return json_of(pitfalls.scaling_round_trip())


def test_demo():
    done = subprocess.run([sys.executable, "-m", "pp_polyrestrict", "demo"], capture_output=True, text=True, check=True)
    highest = next(line for line in done.stdout.splitlines() if line.startswith("highest voltage")).split()
    assert float(highest[-2]) > 1.05 == float(highest[-1])
    assert "max_vm_pu" in done.stdout and "Cross-check" in done.stdout and not done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_json_as_windows_saves_it(encoding, text, tmp_path):
    (source := tmp_path / "Netz ä.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert main(["run", str(source), "-o", str(tmp_path / "out.json")]) == 0
    net = pp.from_json(str(tmp_path / "out.json"))
    assert net.OPF_converged and net.res_cost == pytest.approx(COST, rel=1e-5)
    assert net.bus.name[0] == "Übergabe é" and net.sgen.p_mw[0] == 6.0


def test_excel_and_apply(tmp_path):
    pp.to_excel(pitfalls.scaling_round_trip(), str(tmp_path / "net.xlsx"))
    assert main(["run", str(tmp_path / "net.xlsx"), "-o", str(tmp_path / "out.json"), "--apply"]) == 0
    assert run_pf(pp.from_json(str(tmp_path / "out.json"))).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


def test_an_excel_file_edited_by_hand(tmp_path, capsys):
    net, path = pitfalls.scaling_round_trip(), tmp_path / "net.xlsx"
    net.load["controllable"] = False
    pitfalls.plant(net, 1, 1.0, -1.0)
    pp.to_excel(net, str(path))
    book = openpyxl.load_workbook(path)

    def cell(sheet, row, column):
        return book[sheet].cell(row, [header.value for header in book[sheet][1]].index(column) + 1)

    cell("load", 2, "controllable").value, cell("sgen", 3, "in_service").value = None, "no"
    cell("bus", 1, "max_vm_pu").value = " Max_Vm_Pu "
    book["bus"].insert_rows(3)
    book.save(path)
    assert main(["run", str(path), "-o", str(tmp_path / "out.json")]) == 0
    assert pp.from_json(str(tmp_path / "out.json")).res_cost == pytest.approx(COST, rel=1e-5)
    cell("line", 3, "length_km").value = "6,5"
    book.save(path)
    assert main(["run", str(path)]) == 2
    assert "line 1: length_km is '6,5'" in capsys.readouterr().err


def meshed():
    net = pitfalls.curtailed()
    pp.create_line(net, 0, 2, 1.0, pitfalls.MV_CABLE)
    return net


@pytest.mark.parametrize(
    ("content", "code", "message"),
    [
        (lambda text: b"", 2, "neither JSON"),
        (lambda text: text[:500].encode(), 2, "line"),
        (lambda text: b"[1, 2]", 2, "not a pandapower net"),
        (lambda text: b"PK\x03\x04 damaged", 2, "BadZipFile"),
        (lambda text: text.encode("cp1252"), 2, "not UTF-8"),
        (lambda text: b"\x80\x04}.", 2, "pickle"),
        (lambda text: text.replace('"pandas.core.frame"', '"this"', 1).encode(), 2, "module this"),
        (lambda text: text.replace("r_ohm_per_km", "r").encode(), 2, "r_ohm_per_km"),
        (lambda text: json_of(pitfalls.infeasible_undervoltage()).encode(), 3, "bus 3"),
        (lambda text: json_of(meshed()).encode(), 4, "loop"),
    ],
)
def test_failures_have_their_own_code_and_leave_the_output_alone(content, code, message, text, tmp_path, capsys):
    (source := tmp_path / "net.json").write_bytes(content(text))
    (output := tmp_path / "out.json").write_text("earlier")
    assert main(["run", str(source), "-o", str(output)]) == code
    assert message in capsys.readouterr().err
    assert output.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


def test_missing_and_oversized_files(tmp_path, capsys):
    source = tmp_path / "net.json"
    assert main(["run", str(source)]) == 2
    with source.open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    assert main(["run", str(source)]) == 2
    assert main(["run", str(source), "-o", str(tmp_path / "no" / "out.json")]) == 2
    errors = capsys.readouterr().err
    assert "Cannot read" in errors and "200 MB" in errors and "Cannot write" in errors


def test_a_failed_write_leaves_no_half_file(text, tmp_path, monkeypatch):
    (source := tmp_path / "net.json").write_text(text, encoding="utf-8")

    def full_disk(path, content, encoding):
        path.write_bytes(content[:100].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(source), "write_text", full_disk)
    assert main(["run", str(source), "-o", str(tmp_path / "out.json")]) == 2
    assert list(tmp_path.iterdir()) == [source]
