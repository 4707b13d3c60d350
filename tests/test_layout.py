"""Imports run one way, as the table in CONTRIBUTING.md says."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "jaxspec"
ROWS = ["core", "records", "yule_walker", "lattice", "channels", "model", "pipelines"]
ROWS += ["top", "study", "readers", "cli"]


def row(name):
    return ROWS.index(name if name in ROWS else "top")


def test_a_file_imports_only_from_its_own_row_and_those_above():
    files = [path for path in PACKAGE.rglob("*.py") if not path.stem.startswith("__")]
    upward = [
        (path.name, name)
        for path in files
        for name in re.findall(r"(?m)^ *from jaxspec(?:\.| import )(\w+)", path.read_text("utf-8"))
        if row(name) > row(path.relative_to(PACKAGE).parts[0])
    ]
    assert len(files) > 40
    assert upward == []
