"""Run the examples of the manual. As a script, redraw every picture in it.

The `python` blocks of a page share their variables. A `text` block after one shows what it prints,
and an image after one shows what it draws.
"""

import contextlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
from matplotlib import pyplot
from matplotlib.figure import Figure

from jaxspec.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
IMAGES = ROOT / "docs/images"
_EXAMPLE = re.compile(
    r"(?ms)^```python\n(.*?)^```\s*(?:^```text\n(.*?)^```\s*)?(?:^!\[.*?\]\((.*?)\))?"
)


class Example(NamedTuple):
    printed: str
    shown: str  # as its output, on the page
    figure: Figure | None
    image: str  # the link to its picture


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text("utf-8")))


def run(page: Path, names: dict) -> Iterator[Example]:
    """Run each example in turn, with `names` as its variables."""
    for code, shown, image in _EXAMPLE.findall(page.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(code, names)
        yield Example(out.getvalue(), shown, pyplot.gcf() if pyplot.get_fignums() else None, image)
        pyplot.close("all")


def redraw() -> None:
    for page in filter(has_examples, PAGES):
        jax.config.update("jax_enable_x64", False)  # as a new process has it
        for example in run(page, {"__name__": "example"}):
            print(page.name, example.printed, sep="\n", flush=True)
            if example.figure:
                example.figure.savefig(page.parent / example.image, dpi=110)
    main(["demo", "--plot", str(IMAGES / "sunspots.png")])
    with tempfile.TemporaryDirectory() as folder:
        main(["study", "--runs", "10000", "--output", folder])
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    redraw()
