"""Imports run one way, as the table in CONTRIBUTING.md says."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxspec"
TABLE = re.findall(r"(?m)^\| ((?:`\w+/`,? )+)\|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))
ROWS = {name: row for row, cell in enumerate(TABLE) for name in re.findall(r"\w+", cell)}
PUBLIC = dict.fromkeys(("baselines", "blocks", "kernels"), ROWS["api"])


def upward_imports(indent):
    """Each file and the later row that it imports from, at this indentation."""
    rows, found = ROWS | PUBLIC, set()
    for path in PACKAGE.rglob("[!_]*.py"):
        place = path.relative_to(PACKAGE).with_suffix("")
        pattern = rf"(?m)^{indent}from jaxspec(?:\.| import )([a-z]\w+)"
        for name in re.findall(pattern, path.read_text("utf-8")):
            if rows[name] > rows[place.parts[0]]:
                found.add((place.as_posix(), name))
    return found


def test_only_the_public_modules_lie_at_the_top():
    assert {path.stem for path in PACKAGE.glob("[!_]*.py")} == set(PUBLIC)
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROWS)


def test_a_file_imports_only_from_its_own_row_and_those_above():
    assert upward_imports("") == set()


def test_only_summary_plot_and_save_import_a_later_row_at_the_call():
    expected = {("model/ar", "report"), ("channels/model", "report"), ("model/base", "io")}
    assert upward_imports(" +") == expected
