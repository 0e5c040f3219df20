"""Remake the pictures and the printed output of the README, the how-tos and the notebooks.

    python docs/pictures.py                 everything
    python docs/pictures.py hosting paper   only the files whose names hold one of these words

A page's `python` fences run in order, in one namespace. What a fence prints, with the package's warnings, replaces the
`text` fence right after it. Its figures are saved under the names of the images that come before the next `python`
fence, if those are in docs/pictures.
"""

import base64
import contextlib
import io
import os
import re
import sys
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pandas as pd
from nbclient import NotebookClient
from PIL import Image

from pp_polyrestrict import PolyrestrictWarning

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs" / "pictures"
# The README comes first, so that a picture that it borrows from a how-to is the how-to's.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/howto/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))

_FENCE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.DOTALL | re.MULTILINE)
_IMAGE = re.compile(r"!\[[^\]]*\]\(([^)]+\.png)\)")
_DPI = 110
_WIDTH = 100  # in letters. A longer warning would run off the page


@dataclass(frozen=True)
class Example:
    """A fence that has run: what the page shows for it, and what it gave."""

    shown: str | None
    shown_at: tuple[int, int]
    images: list[Path]
    printed: str
    figures: list[bytes]


def run_page(page: Path) -> list[Example]:
    text, names, examples = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    fences = list(_FENCE.finditer(text))
    plt.close("all")  # figures of earlier code are not this page's
    for fence, end in zip(fences, [*(fence.start() for fence in fences[1:]), len(text)], strict=False):
        # Blank lines ahead of the code make a traceback name the page's own line.
        code = "\n" * text.count("\n", 0, fence.start("code")) + fence["code"]
        printed = _printed_by(compile(code, str(page), "exec"), names)
        images = [(page.parent / link).resolve() for link in _IMAGE.findall(text, fence.end(), end)]
        images = [image for image in images if image.parent == PICTURES]
        examples.append(Example(fence["shown"], fence.span("shown"), images, printed, _take_figures()))
    return examples


def _printed_by(code, names: dict) -> str:
    table_width = pd.option_context("display.width", 120, "display.max_columns", 20)
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(), table_width:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PolyrestrictWarning)
        warnings.showwarning = _print_warning
        exec(code, names)
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def _print_warning(message: Warning, category: type[Warning], *_: object) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", _WIDTH, break_on_hyphens=False))


def _take_figures() -> list[bytes]:
    figures = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(png := io.BytesIO(), format="png", dpi=_DPI, bbox_inches="tight")
        figures.append(_small(png.getvalue()))
    plt.close("all")
    return figures


def _small(png: bytes) -> bytes:
    """With a palette, a plot takes a third of the bytes."""
    image = (
        Image.open(io.BytesIO(png)).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    image.save(small := io.BytesIO(), format="png", optimize=True)
    return small.getvalue()


def refresh_page(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for example in reversed(run_page(page)):
        for image, png in zip(example.images, example.figures, strict=False):
            image.write_bytes(png)
        if example.shown is not None:
            text = text[: example.shown_at[0]] + example.printed + text[example.shown_at[1] :]
    page.write_text(text, encoding="utf-8", newline="\n")


def run_notebook(path: Path) -> nbformat.NotebookNode:
    """With fresh outputs, less what differs from one machine to the next."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
    # Where numba is installed, compiling pandapower's power flow would take longer than the notebook.
    client.execute(
        env={**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline", "NUMBA_DISABLE_JIT": "1"}
    )
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if png := output.get("data", {}).get("image/png"):
                output.data["image/png"] = base64.b64encode(_small(base64.b64decode(png))).decode()
    return notebook


def refresh_notebook(path: Path) -> None:
    notebook = run_notebook(path)
    for cell in notebook.cells:
        if "outputs" in cell:  # other packages' warnings name this machine's paths
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


def main(words: list[str]) -> None:
    chosen = [path for path in PAGES + NOTEBOOKS if not words or any(word in path.name for word in words)]
    if not chosen:
        sys.exit(__doc__)
    plt.switch_backend("agg")
    for path in chosen:
        print(path.relative_to(ROOT), flush=True)
        (refresh_page if path in PAGES else refresh_notebook)(path)


if __name__ == "__main__":
    main(sys.argv[1:])
