"""Workbooks. A sheet is written out as a text table, and read as one."""

import csv
import datetime
import io
from typing import Any

from jaxspec.io.readers import columns, text
from jaxspec.io.readers.table import Options, Table, decoding, optional
from jaxspec.runtime.warning import warn


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):  # no text has 17 digits, so the mark is never in doubt
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}".replace(".", decimal)
    return " ".join(str(cell).split())


def _table(book: Any, name: str, options: Options) -> Table:
    with decoding("workbook"):  # calamine refuses too many cells
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(
            skip_empty_area=False
        )
    cells = ([_text(x, options.decimal or ".") for x in row] for row in rows)
    csv.writer(written := io.StringIO(), delimiter="\t").writerows(cells)
    table = text.table(written.getvalue(), options._replace(delimiter="\t"))
    if not isinstance(options.columns, int):
        columns.choose(table.columns, options.columns, None)
    return table


def _named(names: list[str], wanted: str) -> str:
    found = [x for x in names if x.casefold() == wanted.casefold()]
    if found := found or (names[int(wanted) :] if wanted.isdecimal() else []):
        return found[0]
    raise ValueError(f"there is no sheet {wanted!r}. The sheets are: {', '.join(map(repr, names))}")


def read(content: bytes, options: Options) -> Table:
    """The sheet that was named; or the first that has the table, and a visible one if any has."""
    calamine, errors = optional("python_calamine", "a workbook"), []
    with decoding("workbook"):
        book = calamine.load_workbook(io.BytesIO(content))
    names, visible = book.sheet_names, calamine.SheetVisibleEnum.Visible
    hidden = {x.name for x in book.sheets_metadata if x.visible != visible}
    asked = [] if options.sheet is None else [_named(names, options.sheet)]
    for name in asked or sorted(names, key=hidden.__contains__):
        try:
            table = _table(book, name, options)
        except ValueError as error:
            errors.append(f"sheet {name!r}: {error}")
            continue
        if not asked and (name in hidden or len(names) - len(hidden) > 1):
            shown = f"the hidden one, {name!r}," if name in hidden else repr(name)
            warn(f"of its {len(names)} sheets, {shown} is used; --sheet names another")
        return table
    raise ValueError("\n".join(errors[:5]) or "it has no sheets")
