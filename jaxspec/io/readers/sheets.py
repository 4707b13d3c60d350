"""Workbooks. A sheet is rows of cells, and is read as a text table is."""

import datetime
from typing import IO, Any

from jaxspec.io.readers import columns, grid, layout
from jaxspec.io.readers.table import Options, Table, decoding, optional
from jaxspec.runtime.warning import warn


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):  # no text has 17 digits, so the mark is never in doubt
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    return str(cell)


def _sheet(book: Any, name: str, options: Options) -> Table:
    with decoding("workbook"):
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    rows = [(line, list(map(_text, row))) for line, row in enumerate(cells, 1)][options.skip :]
    table = grid.table(iter(rows), layout.last_rows([row for _, row in rows]), options, "")
    if not isinstance(options.columns, int):
        columns.choose(table.columns, options.columns, None)
    return table


def read(stream: IO[bytes], options: Options) -> Table:
    """The first sheet that has a table, with the columns that were named if any were."""
    calamine, errors = optional("python_calamine", "a workbook"), []
    with decoding("workbook, or a zip archive of several files"):
        stream.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(stream)
    for name in book.sheet_names:
        try:
            table = _sheet(book, name, options)
        except ValueError as error:
            errors.append(f"sheet {name!r}: {error}")
            continue
        if len(book.sheet_names) > 1:
            warn(f"of its {len(book.sheet_names)} sheets, {name!r} is used")
        return table
    raise ValueError("\n".join(errors[:5]) or "it has no sheets")
