"""The README, the how-tos and the notebooks run, and give what they show."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest

from .support.judge import confirmed

ROOT = Path(__file__).parents[1]
pictures = runpy.run_path(str(ROOT / "docs" / "pictures.py"))
PAGES, NOTEBOOKS = pictures["PAGES"], pictures["NOTEBOOKS"]
SLOW_PAGES = {"connect", "controllers", "devices", "n-1", "open-points"}

NUMBER = re.compile(r"-?\d+\.\d*(?:e[-+]?\d+)?")


def assert_reads_alike(shown, printed):
    """The same, but for the last digits and the iteration counts, which another platform may change."""
    shown, printed = (re.sub(r"\d+ iterations?", "some iterations", text) for text in (shown, printed))
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2])
        assert float(new) == pytest.approx(float(old), rel=0.01, abs=1.5 * last_digit), f"{shown}\nis now\n{printed}"


def marked(page):
    return pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if page.stem in SLOW_PAGES else [])


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_a_page_shows_what_its_code_gives(page):
    examples, is_howto = pictures["run_page"](page), page.parent.name == "howto"
    assert examples and (not is_howto or any(example.figures for example in examples))
    for example in examples:
        assert all(image.exists() for image in example.images)
        if example.shown is not None:
            assert_reads_alike(example.shown, example.printed)
        else:
            assert "PolyrestrictWarning" not in example.printed
        if is_howto:
            assert len(example.images) == len(example.figures) and bool(example.shown) == bool(example.printed)


def test_the_readme_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
    assert confirmed(names["net"], names["result"].setpoints).res_bus.vm_pu.max() == pytest.approx(1.05)


def test_a_changed_figure_or_word_is_noticed():
    assert_reads_alike("bus 3   1.05", "bus 3  1.051")
    for changed in ("bus 4 1.05", "bus 3 1.08", "line 3 1.05"):
        with pytest.raises(AssertionError):
            assert_reads_alike("bus 3 1.05", changed)


def test_refreshing_a_page_writes_its_output_and_its_picture(tmp_path, monkeypatch):
    monkeypatch.setitem(pictures["refresh_page"].__globals__, "PICTURES", tmp_path.resolve())
    code = "```python\nimport matplotlib.pyplot as plt\nplt.plot([1, 2])\nprint(6 * 7)\n```\n"
    page, rest = tmp_path / "page.md", "```\n\n![A line](line.png)\n"
    page.write_text(f"{code}\n```text\nstale\n{rest}")
    pictures["refresh_page"](page)
    assert page.read_text() == f"{code}\n```text\n42\n{rest}"
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_keeps_its_output(path):
    stored, fresh = nbformat.read(path, as_version=4), pictures["run_notebook"](path)
    assert count_pictures(fresh) == count_pictures(stored) > 0
    assert not any("PolyrestrictWarning" in output.get("text", "") for output in outputs(fresh))
    assert not any(output.get("name") == "stderr" for output in outputs(stored))
    assert path.stat().st_size < 150_000


@pytest.mark.parametrize("path", PAGES[1:] + NOTEBOOKS, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text(encoding="utf-8"))
    assert [link for link in links if not (path.parent / link).exists()] == []
