"""Every link of the manual leads to a file, and every anchor to a heading of that file."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/howto/*.md")])

FENCE = re.compile(r"^ *```.*?^ *```$", re.DOTALL | re.MULTILINE)
CODE_OR_FORMULA = re.compile(r"`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$", re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!https?:|mailto:)([^)\s]+)\)")
HEADING = re.compile(r"^#{1,3} (.+)$", re.MULTILINE)  # the built site has no anchors for deeper ones


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As a git host and the built site make them."""
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in HEADING.findall(prose(page))}


def broken_links(page):
    broken = []
    for link in LOCAL_LINK.findall(CODE_OR_FORMULA.sub("", prose(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_and_anchors_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    (tmp_path / "other.md").write_text("# The `time_limit_s`, and more\n\n```python\n# a comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "## Here\n[a](#here) [`b`](other.md#the-time_limit_s-and-more) [c](https://example.org) `f[0](x)`\n"
        "[d](#there) [e](other.md#a-comment) ![f](gone.png)\n"
    )
    assert broken_links(page) == ["#there", "other.md#a-comment", "gone.png"]
