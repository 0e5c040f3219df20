"""The code on the reference pages runs, and gives what they show."""

import re

import pytest

from .test_documents import ROOT, assert_reads_alike, pictures


@pytest.mark.parametrize(
    "name",
    [
        "opf",
        "regions",
        "positions",
        "cases",
        "hosting",
        "connection",
        "controllers",
        "architecture",
        pytest.param("switching", marks=pytest.mark.slow),
        pytest.param("resupply", marks=pytest.mark.slow),
    ],
)
def test_a_reference_page_shows_what_its_code_gives(name):
    examples = pictures["run_page"](ROOT / "docs" / f"{name}.md")
    assert examples
    for example in examples:
        assert "PolyrestrictWarning" not in example.printed
        if example.shown is not None:  # the number of iterations may differ by platform
            assert_reads_alike(*(re.sub(r"\d+ iterations?", "", text) for text in (example.shown, example.printed)))
