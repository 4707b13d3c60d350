"""Reading columns of a text table, in a single pass."""

import array
import codecs
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, TextIO

import numpy as np

from jaxspec.readers import cells, columns, layout
from jaxspec.readers.columns import Series, Wanted
from jaxspec.readers.layout import Layout, Row

_HEAD_LINES = 1000
_HEAD_CHARACTERS = 2**22
_MAX_LINE = 2**20
_SWALLOWED = re.compile(r"\n(.*[,;|\t])?\s*[-+]?\d[\d.,]*\s*([,;|\t]|$)", re.MULTILINE)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Dialect(NamedTuple):
    """What the user has said of the file. None means detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise ValueError("it is a binary file; the formats read are text tables, .npy and .wav")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so only names can come out wrong.
        warnings.warn(
            "the file is not UTF-8, so it was read as Windows-1252; if a name looks wrong, "
            "pass --encoding",
            stacklevel=1,
        )
        return "cp1252"
    return "utf-8"


def _lines(stream: TextIO) -> Iterator[str]:
    while line := stream.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise ValueError(
                f"a line is over {_MAX_LINE:,} characters; put one sample on each line"
            )
        yield line.rstrip("\x1a")  # the end-of-file mark of DOS


def _head(lines: Iterator[str]) -> list[str]:
    head, size = [], 0
    while len(head) < _HEAD_LINES and size < _HEAD_CHARACTERS and (line := next(lines, None)):
        head.append(line)
        size += len(line)
    return head


def _decimal(table: Layout, index: int) -> str:
    """The decimal mark, from the column itself or else from the rest of the table."""
    own = [row[index] for row in table.body if index < len(row)]
    for sample in (own, (cell for row in table.body[:100] for cell in row)):
        if marks := cells.decimal_marks(sample):
            return max(".,", key=marks.count)
    marked = [cell for cell in own if cells.is_number(cell) and ("," in cell or "." in cell)]
    if not marked:
        return "," if table.delimiter == ";" else "."
    if "." in marked[0] and table.delimiter != ";":
        return "."
    raise ValueError(
        f"the mark in {marked[0].strip()!r} could be a decimal mark or separate thousands; say "
        "which mark is the decimal one with --decimal . or --decimal ,"
    )


def _value(cell: str, decimal: str, line: int) -> float:
    try:
        plain = "_" not in cell and (decimal == "." or "." not in cell)
        value = float(cell if decimal == "." else cell.replace(",", ".")) if plain else None
    except ValueError:
        value = None
    value = cells.number(cell, decimal) if value is None else value
    if value is None:
        hint = f"the decimal mark is taken to be {decimal!r}; see --decimal"
        hint = hint if cells.is_number(cell) else "leave the cell empty to make it a gap"
        raise ValueError(f"line {line}: {cell.strip()[:40]!r} is not a number ({hint})")
    if math.isinf(value):
        raise ValueError(
            f"line {line}: {cell.strip()!r} is infinite (leave it empty to make a gap)"
        )
    return value


def _filled(rows: Iterator[Row], table: Layout, timed: bool) -> Iterator[Row]:
    """The rows of data. A blank row is dropped only where it cannot stand for a missing sample."""
    width = len(table.columns)
    blanks: list[Row] = []
    warned, last = False, table.first_line - 1
    for line, row in rows:
        # A quoted cell may span lines, but one that holds a row of numbers has swallowed data.
        if line > last + 1 and any(map(_SWALLOWED.search, row)):
            raise ValueError(f"line {last + 1}: a quote is left open")
        last = line
        if not any(map(str.strip, row)):
            if width == 1 or (len(row) > 1 and not timed):
                blanks.append((line, [""] * width))
                columns.check_count(len(blanks))
            continue
        if blanks:
            if not warned:
                message = f"line {blanks[0][0]} is blank, and was read as a missing sample"
                warnings.warn(message, stacklevel=1)
            warned = True
            yield from blanks
            blanks.clear()
        if len(row) != width:
            if any(map(str.strip, row[width:])) or table.delimiter == layout.SPACES:
                raise ValueError(
                    f"line {line} has {len(row)} cells where the table has {width}; see "
                    "--delimiter and --decimal"
                )
            row += [""] * (width - len(row))
        yield line, row


class _Clock:
    """Watches the time column, if there is one, for rows that are missing or are not data."""

    def __init__(self, table: Layout, chosen: list[int]) -> None:
        first = table.body[0]
        dates = [i for i in range(len(table.columns)) if cells.is_date(first[i])]
        counts = [i for i, c in enumerate(table.columns) if c.counts_time and i not in chosen]
        self.index = next(iter(counts + dates), None)
        self._step, self._last = None, math.nan
        if counts:
            self._step = float(np.nanmedian(np.diff(np.asarray(table.columns[counts[0]].head))))
            marks = cells.decimal_marks(
                row[counts[0]] for row in table.body[:200] if len(row) > counts[0]
            )
            self._decimal = (marks or ["."])[0]

    def tick(self, line: int, cell: str) -> None:
        if not cell[-1:].isdigit() and not any(map(str.isdigit, cell)) and not cells.is_gap(cell):
            raise ValueError(f"line {line}: {cell.strip()[:40]!r} is not a time; remove that row")
        if self._step is None:
            return
        try:
            now = _value(cell, self._decimal, line)
        except ValueError:
            now = math.nan
        if abs((now - self._last) / self._step - 1) > 0.75:
            warnings.warn(
                f"the time column jumps at line {line}, but the rows are taken as evenly spaced; "
                "give each missing sample a row with an empty cell",
                stacklevel=1,
            )
            self._step = None
        self._last = now


def read(stream: BinaryIO, wanted: Wanted, dialect: Dialect) -> list[Series]:
    encoding = dialect.encoding or _encoding(stream.read(2**16))
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding, errors="replace") as decoded:
        return _read_lines(_lines(decoded), wanted, dialect)


def _read_lines(lines: Iterator[str], wanted: Wanted, dialect: Dialect) -> list[Series]:
    head = _head(lines)
    head[:1] = [line.lstrip("\ufeff") for line in head[:1]]
    table = layout.detect(head, dialect.delimiter, dialect.decimal, wanted != 1)
    chosen = columns.choose(table.columns, wanted)
    kept = [(i, dialect.decimal or _decimal(table, i), array.array("d")) for i in chosen]

    data = itertools.chain(head[table.first_line - 1 :], lines)
    # A file written with CR CR LF has a blank line after every row. Those are no gaps.
    spacers = head[table.first_line :: 2]
    spaced = len(spacers) > 2 and not any(map(str.strip, spacers))
    skipped = 0

    def content() -> Iterator[str]:
        nonlocal skipped
        for number, line in enumerate(data):
            if (line[:1] in "#%" and layout.is_comment(line)) or (
                spaced and number % 2 and not line.strip()
            ):
                skipped += 1
            else:
                yield line

    rows = layout.split(content(), table.delimiter)
    numbered = ((n + skipped + table.first_line - 1, row) for n, row in rows)
    clock = _Clock(table, chosen)
    for line, row in _filled(numbered, table, clock.index is not None):
        if clock.index is not None:
            clock.tick(line, row[clock.index])
        for index, decimal, samples in kept:
            samples.append(_value(row[index], decimal, line))
            if len(samples) > columns.MAX_SAMPLES:
                columns.check_count(len(samples))
    return [Series(np.frombuffer(samples), table.columns[i].name) for i, _, samples in kept]
