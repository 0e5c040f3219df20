"""The command line and its files."""

import io
import json
import runpy
import sys

import pandapower as pp
import pandas as pd
import pytest

from pp_polyrestrict._cli import files, main

from ..support import feeders, pitfalls, rings
from ..support.judge import hosting_by_bisection, run_pf, violations

COST = feeders.REFERENCE["pitfalls"]["scaling_round_trip"]["cost"]


def json_of(net):
    net.bus["name"] = "Übergabe é"
    return json.dumps(json.loads(pp.to_json(net)), ensure_ascii=False, indent=1).replace("\\\\u00dc", "Ü")


@pytest.fixture
def text():
    return json_of(pitfalls.scaling_round_trip())


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pp-polyrestrict", "demo"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("pp_polyrestrict", run_name="__main__")
    done = capsys.readouterr()
    highest = next(line for line in done.out.splitlines() if line.startswith("highest voltage")).split()
    assert 1.1 > float(highest[-2]) > 1.05 == float(highest[-1])
    along = [line.split() for line in done.out.splitlines() if " km " in line]
    assert along[0][3] == "0.0" and along[-1][-2:] == highest[-2:]
    assert "max_vm_pu" in done.out and "Cross-check" in done.out and not done.err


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


def meshed():
    net = pitfalls.curtailed()
    pp.create_line(net, 0, 2, 30.0, pitfalls.MV_CABLE, max_loading_percent=100.0)
    net.sgen["max_p_mw"] = 9.0
    return net


def with_an_svc():
    net = pitfalls.curtailed()
    pp.create_svc(net, 1, 1.0, -10.0, 1.0, 145.0)
    return net


@pytest.fixture
def saved(tmp_path):
    def save(net):
        pp.to_json(net, path := str(tmp_path / "net.json"))
        return path

    return save


def printed_table(capsys):
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.slow
def test_a_meshed_net(saved, tmp_path, capsys):
    assert main(["run", source := saved(meshed()), "-o", str(tmp_path / "out.json"), "--apply"]) == 0
    assert run_pf(pp.from_json(str(tmp_path / "out.json"))).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)
    assert main(["validate", source]) == 0
    assert float(capsys.readouterr().out.split()[-2]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "closed"), [("1", [True, True, False]), ("2", [True, False, True])])
def test_switch_operations(saved, tmp_path, cap, closed):
    source = saved(rings.ring([0.5, 0.5], [2.0] * 3, open_at=2))
    assert main(["run", source, "--max-switch-operations", cap, "--apply", "-o", str(tmp_path / "out.json")]) == 0
    assert pp.from_json(str(tmp_path / "out.json")).switch.closed.tolist() == closed


@pytest.mark.slow
def test_fairness(saved, tmp_path):
    net = pitfalls.curtailed()
    pitfalls.plant(net, 1, 6.0, -1.0)
    assert main(["run", saved(net), "--fairness", "proportional", "-o", str(tmp_path / "out.json")]) == 0
    solved = pp.from_json(str(tmp_path / "out.json"))
    assert solved.res_sgen.p_mw[0] == pytest.approx(solved.res_sgen.p_mw[1], rel=1e-2)
    assert solved.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-4)


@pytest.mark.parametrize("make", [pitfalls.curtailed, meshed])
def test_envelopes(make, saved, tmp_path):
    net, output = make(), tmp_path / "out.csv"
    net.sgen["name"] = "=PV Süd"
    assert main(["envelopes", saved(net), "--rule", "equal", "--uncertainty", "0.2", "-o", str(output)]) == 0
    assert output.read_bytes().startswith(b"\xef\xbb\xbfet,element,name,min_p_mw")
    (row,) = pd.read_csv(output).itertuples()
    assert (row.et, row.element, row.name, row.max_limit) == ("sgen", 0, "'=PV Süd", "bus 2 max_vm_pu")
    net.sgen["p_mw"], net.load["scaling"] = row.max_p_mw, 0.8
    assert not violations(run_pf(net)) and net.res_bus.vm_pu.max() > 1.048


@pytest.mark.parametrize("make", [pitfalls.curtailed, meshed])
def test_hosting(make, saved, capsys):
    net = make()
    net.bus["name"] = ["a", "b", "007"]
    assert main(["hosting", "--buses", "2", saved(net), "--kind", "load", "--power-factor", "-0.95"]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert header == "bus,name,p_mw,limit" and row.startswith('2,"007",')
    expected = hosting_by_bisection(net, [2], "load", -0.95, rounds=15, most_mw=16.0)[0]
    assert float(row.split(",")[2]) == pytest.approx(expected, rel=1e-3)


def unbalanced():
    """A plant on phase a, at the end of a low-voltage feeder."""
    net = pitfalls.lv_dyn5_curtailment()
    net.sgen, net.poly_cost = net.sgen.iloc[:0], net.poly_cost.iloc[:0]
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=100.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    net.line = net.line.assign(r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=0.0)
    net.trafo = net.trafo.assign(vector_group="Dyn", vk0_percent=6.0, vkr0_percent=1.4, si0_hv_partial=0.9)
    net.trafo = net.trafo.assign(mag0_percent=100.0, mag0_rx=0.0)
    pp.create_asymmetric_sgen(net, 5, name="roof")
    net.asymmetric_sgen = net.asymmetric_sgen.assign(controllable=True, min_p_a_mw=0.0, max_p_a_mw=0.05)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=1.0)
    return net


def highest_on_phase_a(net, p_a_mw=None):
    if p_a_mw is not None:
        net.asymmetric_sgen["p_a_mw"] = p_a_mw
    pp.runpp_3ph(net, numba=False)
    return net.res_bus_3ph.vm_a_pu.max()


def test_the_opf_on_three_phases(saved, tmp_path, capsys):
    assert main(["run", saved(unbalanced()), "--three-phase", "--apply", "-o", str(tmp_path / "out.json")]) == 0
    net, printed = pp.from_json(str(tmp_path / "out.json")), capsys.readouterr().out
    assert "bus 5: max_vm_pu = 1.05 on phase a" in printed and "unbalance" in printed and "pp.runpp_3ph" in printed
    tables = ("bus", "line", "trafo", "ext_grid", "load", "asymmetric_sgen")
    written = {table: net[f"res_{table}_3ph"].copy() for table in tables}
    assert highest_on_phase_a(net) == pytest.approx(1.05, abs=1e-5)
    for table, results in written.items():
        expected = net[f"res_{table}_3ph"]
        pd.testing.assert_frame_equal(results[expected.columns], expected, atol=1e-3, check_dtype=False)


@pytest.mark.slow
def test_the_other_studies_on_three_phases(saved, capsys):
    source = saved(net := unbalanced())
    assert main(["envelopes", source, "--three-phase"]) == 0
    assert 1.049 < highest_on_phase_a(net, printed_table(capsys).max_p_a_mw[0]) < 1.05 + 1e-6
    assert main(["hosting", source, "--three-phase", "--phase", "a", "--buses", "5"]) == 0
    assert 1.0499 < highest_on_phase_a(net, printed_table(capsys).p_mw[0]) < 1.05 + 1e-6
    assert main(["validate", source, "--three-phase"]) == 0
    assert "pp.runpp_3ph agrees" in capsys.readouterr().out


@pytest.mark.slow
def test_chosen_positions(saved, tmp_path, capsys):
    net = pitfalls.lv_dyn5_curtailment()
    net.trafo["controllable"] = True
    assert main(["run", saved(net), "--apply", "-o", str(tmp_path / "out.json")]) == 0
    solved = run_pf(pp.from_json(str(tmp_path / "out.json")))
    assert solved.trafo.tap_pos[0] == 2 and not violations(solved)
    assert "trafo 0: tap_pos = 2" in capsys.readouterr().out


def test_a_cure_names_the_flag(saved, capsys):
    net = pitfalls.curtailed()
    net.sgen["p_mw"] = 6.0
    assert main(["hosting", source := saved(net)]) == 3
    assert "--existing-violations no_worse" in capsys.readouterr().err
    assert main(["hosting", source, "--existing-violations", "no_worse"]) == 0
    assert printed_table(capsys).p_mw[2] == pytest.approx(0.0, abs=1e-3)


@pytest.mark.parametrize("command", ["run", "envelopes", "hosting"])
def test_each_note_is_printed_once(command, saved, capsys):
    assert main([command, saved(pitfalls.islanded_load())]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("warning: ") and (printed.out + printed.err).count("unsupplied") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["hosting", "--buses", "1,9"], "bus 9"),
        (["hosting", "--power-factor", "2"], "from -1 to 1"),
        (["hosting", "--phase", "a"], "--three-phase"),
        (["hosting", "-o", "out.json"], "should end in .csv"),
        (["envelopes", "--uncertainty", "10"], "from 0 to 1"),
    ],
)
def test_flags_that_cannot_be_used(flags, message, saved, capsys):
    assert main([*flags, saved(pitfalls.curtailed())]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out


@pytest.mark.parametrize(
    ("content", "code", "message"),
    [
        (lambda text: b"", 2, "is empty"),
        (lambda text: b"bus,vn_kv", 2, "neither JSON"),
        (lambda text: b"\xd0\xcf\x11\xe0", 2, ".xls file"),
        (lambda text: text[:500].encode(), 2, "line"),
        (lambda text: b"[1, 2]", 2, "not a pandapower net"),
        (lambda text: b"PK\x03\x04 damaged", 2, "BadZipFile"),
        (lambda text: text.encode("cp1252"), 2, "not UTF-8"),
        (lambda text: b"\x80\x04}.", 2, "pickle"),
        (lambda text: text.replace('"pandas.core.frame"', '"this"', 1).encode(), 2, "module this"),
        (lambda text: text.replace("r_ohm_per_km", "r").encode(), 2, "r_ohm_per_km"),
        (lambda text: json_of(pitfalls.infeasible_undervoltage()).encode(), 3, "bus 3"),
        (lambda text: json_of(with_an_svc()).encode(), 4, "svc 0"),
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


def test_validate_lists_every_broken_limit_and_still_succeeds(saved, capsys):
    net, buses = pitfalls.mv_feeder([2.0] * 8)
    pp.create_load(net, buses[-1], 1.0)
    net.bus["min_vm_pu"] = 0.9999
    assert main(["validate", saved(net)]) == 0
    heading, *rows, _, agreement = capsys.readouterr().out.splitlines()
    assert heading.startswith("8 limits are broken") and agreement.startswith("Cross-check")
    lowest_first = run_pf(net).res_bus.vm_pu[buses[::-1]]
    assert [row.split(",")[0] for row in rows] == [f"  bus {bus} is at {vm:.6g} pu" for bus, vm in lowest_first.items()]


def test_hosting_with_uncertainty(saved, capsys):
    net = pitfalls.curtailed()
    net.sgen["p_mw"] = 0.0
    assert main(["hosting", saved(net), "--buses", "2", "--uncertainty", "0.5"]) == 0
    net.sgen["p_mw"] = printed_table(capsys).p_mw[0]
    net.load["scaling"] = 0.5
    assert run_pf(net).res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-4) and not violations(net)


def test_the_trace_and_the_progress_bar_leave_standard_output_alone(saved, capsys):
    source = saved(pitfalls.curtailed())
    assert main(["run", source, "--verbose", "--progress"]) == 0
    done = capsys.readouterr()
    assert "trace: " in done.err and "it/s" in done.err and "trace" not in done.out
    assert main(["run", source, "--time-limit-s", "0"]) == 0
    done = capsys.readouterr()
    assert "time_limit" in done.out and not done.err
