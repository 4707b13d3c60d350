"""Working out how a text table is laid out, from its first lines."""

import collections
import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxspec.readers import cells
from jaxspec.readers.columns import Column, printable

SPACES = " "  # as a delimiter: any run of white space
SINGLE = "\0"  # as a delimiter: none, one column

Row = tuple[int, list[str]]  # a line number, and the cells of the row that ends there

_SHEET_ERROR = re.compile(r"#(N/?A\b|[A-Z/0]+[!?])", re.IGNORECASE)
_DAMAGED = re.compile(r"^#|(?<!\w)\d+[.,]\d")  # more like a spoiled number than a name
_WORDS = re.compile(r'"([^"]*)"|(\S+)')


class Layout(NamedTuple):
    delimiter: str
    first_line: int  # of the data, counted from one
    columns: list[Column]
    body: list[list[str]]  # the first rows of data


def is_comment(line: str) -> bool:
    """Whether it starts with # or %, and is not a spreadsheet's #N/A or #DIV/0!."""
    return line.startswith(("#", "%")) and not _SHEET_ERROR.match(line)


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows of these lines. A blank line has no cells."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, 1):
            yield number, [a or b for a, b in _WORDS.findall(line)] if '"' in line else line.split()
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


def _understood(cell: str) -> bool:
    return cells.is_gap(cell) or cells.is_number(cell) or cells.is_date(cell)


def _width(rows: list[list[str]]) -> tuple[int, float]:
    """The commonest number of cells, and the share of the rows that have it."""
    width, count = collections.Counter(map(len, reversed(rows))).most_common(1)[0]
    return width, count / len(rows)


def _delimiter(lines: list[str], decimal: str | None, column_given: bool) -> str:
    """The delimiter that splits the lines with digits into the most sensible cells."""
    data = [line for line in lines if any(map(str.isdigit, line))][-100:]
    if not data:
        return SINGLE
    rows = {mark: [row for _, row in split(data, mark)] for mark in "\t;|," + SPACES + SINGLE}

    def splits(mark: str) -> bool:
        return sum(len(row) > 1 for row in rows[mark]) > len(rows[mark]) / 2

    def sense(mark: str) -> float:
        return float(np.mean([_understood(cell) for row in rows[mark] for cell in row[:20]]))

    for mark in ";|\t":
        padding = any(line.strip().count(mark) == 0 for line in data[-3:]) and "," in data[-1]
        if splits(mark) and not (mark == "\t" and (padding or sense(",") > sense(mark))):
            return mark
    if not splits(",") or decimal == ",":
        return SPACES if splits(SPACES) else SINGLE
    if splits(SPACES) and sense(SPACES) > sense(",") and not any(", " in line for line in data):
        return SPACES
    if decimal is None and sense(SINGLE) > 0.9:
        # Lines such as 1,5 are one column with decimal commas, or two columns of integers.
        text = [row for _, row in split(lines, ",") if row and not all(map(_understood, row))]
        if text:
            return "," if len(text[-1]) > 1 else SINGLE
        if _width(rows[","])[1] < 1:
            return SINGLE
        if not column_given:
            raise ValueError(
                f"{data[-1].strip()!r} could be one number or two columns; pass --decimal , for "
                "the first, or --column 0 or --column 1 for the second"
            )
    return ","


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    """The columns in which numbers outnumber text, judged by the last rows at hand."""
    rows = [row for row in rows if len(row) == width][-200:]

    def numeric(column: list[str]) -> bool:
        filled = [cell for cell in column if not cells.is_gap(cell)]
        return 2 * sum(map(cells.is_number, filled)) >= max(len(filled), 1)

    return [i for i in range(width) if numeric([row[i] for row in rows])]


def _first_data_row(rows: list[list[str]], width: int, numeric: list[int]) -> int:
    """Skip titles, notes and headers. A damaged row of data is not skipped, but met later."""

    def has_number(row: list[str]) -> bool:
        return len(row) >= width and any(cells.is_number(row[i]) for i in numeric)

    def is_header(row: list[str]) -> bool:
        named = len(row) >= width and not any(cells.is_gap(row[i]) for i in numeric[1:])
        return named and not has_number(row) and not all(map(_understood, row))

    def is_data(row: list[str]) -> bool:
        """Whether a row that comes just before the first number is data all the same."""
        if width == 1 and row is not rows[0] and _DAMAGED.search(row[0]):
            return True
        return len(row) == width and all(map(_understood, row)) and not has_number(row)

    headed = False
    for index, row in enumerate(rows):
        if not has_number(row):
            headed |= is_header(row) and width > 1
            continue
        counted = [cell.strip() for cell in row] == ["", *map(str, range(width - 1))]  # as pandas
        worded = not all(_understood(row[i]) for i in numeric) or not _understood(row[0])
        noted = worded and not headed and any(map(is_header, rows[index + 1 : index + 20]))
        named = not headed and not all(_understood(row[i]) for i in numeric)
        if not (counted or noted or named):
            while index and is_data(rows[index - 1]):
                index -= 1
            return index
        headed |= not noted
    odd = [cell.strip() for row in rows[-20:] for cell in row if not _understood(cell)]
    raise ValueError(
        "it has no column of numbers" + (f": it has text, such as {odd[-1][:40]!r}" if odd else "")
    )


def _values(body: list[list[str]], index: int) -> np.ndarray:
    column = [row[index] for row in body[:200] if index < len(row) and any(map(str.strip, row))]
    mark = (cells.decimal_marks(column) or ["."])[0]
    return np.array([cells.number(cell, mark) for cell in column], float)


def _headers(above: list[list[str]], width: int) -> list[list[str]]:
    """The last two of the fullest rows above the data. The one that names the columns is first."""
    # R writes no name for its column of row names.
    rows = [[""] * (width - len(row)) + row[:width] for row in above if len(row) >= width - 1]
    filled = [sum(not cells.is_gap(cell) for cell in row) for row in rows]
    fullest = [row for row, n in zip(rows, filled, strict=True) if 0 < n == max(filled)][:-3:-1]
    return sorted(fullest, key=lambda row: any(c.strip().startswith(("(", "[")) for c in row))


def detect(
    head: list[str], delimiter: str | None, decimal: str | None, column_given: bool
) -> Layout:
    lines = ["\n" if is_comment(line) else line for line in head]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[:1])):  # as Excel reads it
        delimiter, lines[0] = delimiter or declared[1], "\n"
    if not any(map(str.strip, lines)):
        raise ValueError("it is empty")
    delimiter = delimiter or _delimiter(lines, decimal, column_given)
    numbered = [(n, row) for n, row in split(lines, delimiter) if any(map(str.strip, row))]
    rows = [row for _, row in numbered]
    width, _ = _width([row for row in rows if any(map(cells.is_number, row))] or [[]])
    numeric = _numeric_columns(rows, width)
    start = _first_data_row(rows, width, numeric)

    notes = [line.lstrip("#% ") for line in head[: numbered[start][0] - 1] if is_comment(line)]
    headers = _headers(rows[:start], width) or [
        row for _, row in split(notes[-1:], delimiter) if len(row) == width
    ]
    body = rows[start:]
    columns = [
        Column(
            tuple(printable(row[i]) for row in headers if row[i].strip()),
            _values(body, i) if i in numeric else None,
        )
        for i in range(width)
    ]
    return Layout(delimiter, numbered[start][0], columns, body)
