"""The code on the reference pages runs and gives what they show, and their tables of options are complete."""

import inspect
import re

import pytest

import pp_polyrestrict as pr

from .test_documents import ROOT, assert_reads_alike, pictures

SLOW_PAGES = ("envelopes", "plots", "proved", "resupply", "switching", "three-phase", "uncertainty")
NOT_RUN_HERE = (
    "method-search",  # it shows a log, which tests/search/test_trace.py compares
    "schedule",  # its code is one line for a net of the reader's own
)
PAGES_WITH_CODE = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] if page.stem in SLOW_PAGES else [])
    for page in sorted(ROOT.glob("docs/*.md"))
    if "```python\n" in page.read_text(encoding="utf-8") and page.stem not in NOT_RUN_HERE
]


@pytest.mark.parametrize("page", PAGES_WITH_CODE)
def test_a_reference_page_shows_what_its_code_gives(page):
    examples = pictures["run_page"](page)
    assert examples
    for example in examples:
        if example.shown is None:
            assert "PolyrestrictWarning" not in example.printed
        else:
            assert_reads_alike(example.shown, example.printed)


def tables_of_options():
    """Each table of the section as rows of cells, with its heading first."""
    page = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    section = page.partition("## Which study takes which option")[2].partition("\n## ")[0]
    tables = re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE)
    return [[line.split("|")[1:-1] for line in table.splitlines() if "---" not in line] for table in tables]


def names_in(cell):
    return re.findall(r"`(\w+)`", cell)


def test_the_reference_lists_the_options_of_each_study():
    (heading, *shared), (_, *further) = tables_of_options()
    listed = {}
    for study, *cells in shared:
        taken = [option for option, cell in zip(heading[1:], cells, strict=True) if cell.strip() == "yes"]
        listed[names_in(study)[0]] = names_in("".join(taken))
    for study, cell in further:
        listed[names_in(study)[0]] += names_in(cell)

    functions = {name for name in pr.__all__ if inspect.isfunction(getattr(pr, name))}
    assert set(listed) == functions - {"from_pandapower"}
    for study, options in listed.items():
        arguments = set(inspect.signature(getattr(pr, study)).parameters) - {"net", "pandapower_keywords"}
        assert sorted(options) == sorted(arguments), study
