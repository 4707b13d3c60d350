"""Workbooks. A sheet is rows of cells, and is read as a text table is."""

import collections
import datetime
import itertools
from collections.abc import Iterator
from typing import IO, Any

from jaxspec.io.readers import columns, grid, layout
from jaxspec.io.readers.table import HEAD, Options, Table, decoding, optional
from jaxspec.runtime.warning import warn


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):  # no text has 17 digits, so the mark is never in doubt
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}".replace(".", decimal)
    return str(cell)


def _rows(sheet: Any, options: Options) -> Iterator[tuple[int, list]]:
    """calamine gives the rows from the first one on, but the columns from the first filled one."""
    margin, blank = [""] * sheet.start[1], [""] * min(sheet.start[1] + sheet.width, 2)
    for line, row in itertools.islice(enumerate(sheet.iter_rows(), 1), options.skip, None):
        yield line, margin + row if row.count("") < len(row) else blank


def _table(book: Any, name: str, options: Options) -> Table:
    # calamine counts the cells of the rectangle that is in use, and refuses too many.
    with decoding("workbook"):
        sheet = book.get_sheet_by_name(name)
    if sheet.start is None:
        raise ValueError("it is empty")

    def texts(row: list) -> list[str]:
        return [_text(x, options.decimal or ".") for x in row]

    filled = (row for _, row in _rows(sheet, options) if any(str(x)[-1:].isdigit() for x in row))
    last = layout.last_rows(list(map(texts, collections.deque(filled, 4 * HEAD))))
    table = grid.table(((i, texts(row)) for i, row in _rows(sheet, options)), last, options, "")
    if not isinstance(options.columns, int):
        columns.choose(table.columns, options.columns, None)
    return table


def _named(names: list[str], wanted: str) -> str:
    found = [x for x in names if x.casefold() == wanted.casefold()]
    if found := found or (names[int(wanted) :] if wanted.isdecimal() else []):
        return found[0]
    raise ValueError(f"there is no sheet {wanted!r}. The sheets are: {', '.join(map(repr, names))}")


def read(stream: IO[bytes], options: Options) -> Table:
    """The sheet that was named; or the first that has the table, and a visible one if any has."""
    calamine, errors = optional("python_calamine", "a workbook"), []
    with decoding("workbook"):
        stream.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(stream)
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
