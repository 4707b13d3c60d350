"""Imports run one way, as the table in CONTRIBUTING.md says."""

import ast
import graphlib
import re
from pathlib import Path

import jaxspec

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


def imports(node):
    """The dotted names that a file imports when it runs, at its top or at a call."""
    if isinstance(node, ast.ImportFrom):
        yield from (x for alias in node.names for x in (node.module, f"{node.module}.{alias.name}"))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_no_files_import_each_other_in_a_circle():
    graph = {
        ".".join(x.relative_to(ROOT).with_suffix("").parts): set(imports(ast.parse(x.read_bytes())))
        for x in PACKAGE.rglob("[!_]*.py")
    }
    graph = {name: others - {name} for name, others in graph.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # it raises, and names a circle
    assert order.index("jaxspec.report.summary") < order.index("jaxspec.model.ar")


def test_tests_use_public_names_but_for_those_of_internals_and_of_the_readers():
    found = {
        (path.name, name)
        for path in (ROOT / "tests").glob("*.py")
        for name in imports(ast.parse(path.read_bytes()))
        if (part := re.match(r"jaxspec\.(\w+)", name))
        and part[1] not in jaxspec.__all__
        and not name.startswith("jaxspec.io.readers")
    }
    assert found == set()
