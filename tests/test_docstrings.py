"""Every public name has an example that runs, and an entry in the reference."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pp_polyrestrict as pr
from pp_polyrestrict._studies.regions.export import CvxpyRegion

PUBLIC = {name: getattr(pr, name) for name in pr.__all__} | {"CvxpyRegion": CvxpyRegion}
for part in ("networks", "plotting"):
    PUBLIC |= {f"{part}.{name}": getattr(getattr(pr, part), name) for name in getattr(pr, part).__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name):
    text = PUBLIC[name].__doc__ or ""
    assert "Example:" in text, f"{name} has no example"
    report = []
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    plt.close("all")
    assert tried and not failed, "".join(report)


def test_the_reference_lists_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: pp_polyrestrict\.(?:_studies\.regions\.export\.)?(\S+)$", page, re.MULTILINE)
    assert set(listed) - {"plotting"} == set(PUBLIC)
