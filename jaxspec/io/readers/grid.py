"""Reading columns from rows of cells. Every row is held to the layout, or its line is named."""

import array
import itertools
import math
import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from jaxspec.io.readers import cells, dates, layout
from jaxspec.io.readers.cells import Kind, kind
from jaxspec.io.readers.layout import SPACES, Comment, Layout, Row
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table, check_count
from jaxspec.runtime.warning import warn

_BLOCK = 256  # rows; with many more alive at once, the garbage collector takes most of the time
_LEAST_ROWS = 4  # with fewer, the records run along the rows
_SIMPLE = re.compile(r"-?\d+[.,]?\d*")
_PLAIN = {mark: re.compile(rf"[-+\deE \n{mark}]*", re.ASCII) for mark in ".,"}


class BadCell(ValueError):
    def __init__(self, line: int, cell: str, fault: str) -> None:
        super().__init__(f"line {line}: {cell.strip()[:40]!r} is {fault}")
        self.line = line


def _value(cell: str, mark: str, line: int, lenient: bool) -> float:
    plain = _PLAIN[mark].fullmatch(cell) and _SIMPLE.fullmatch(cell)
    value = float(cell.replace(",", ".")) if plain else cells.number(cell, mark)
    if value is not None and not math.isinf(value):
        return value
    if lenient and kind(cell) is not Kind.NUMBER:
        return _no_time(cell, line)
    if value is not None:
        raise BadCell(line, cell, "infinite (leave it empty to make a gap)")
    hint = f"if it stands for a gap, pass --fill {shlex.quote(cell.strip())}"
    hint = f"{hint}; " * (kind(cell) is Kind.TEXT and len(cell) <= 40 and cell.isprintable())
    hint += f"if the table starts later, pass --skip {line}"
    if kind(cell) is Kind.NUMBER:
        hint = f"the decimal mark is taken to be {mark!r}; see --decimal"
    raise BadCell(line, cell, f"not a number ({hint})")


def _no_time(cell: str, line: int) -> float:
    """NaN for a missing time. A word there marks a row of totals or the like, and is an error."""
    if not cells.is_gap(cell) and not any(map(str.isdigit, cell)):
        raise BadCell(line, cell, "not a time; remove that row")
    return math.nan


class _Numbers:
    """A column, read with each decimal mark for as long as that works."""

    def __init__(self, marks: str, lenient: bool) -> None:
        self._parts: dict[str, list[np.ndarray]] = {mark: [] for mark in marks}
        self._lenient, self._marked = lenient, ""

    def _read(self, column: list[str], lines: list[int], mark: str, joined: str) -> np.ndarray:
        if _PLAIN[mark].fullmatch(joined):
            try:
                found = np.array(joined.replace(",", ".").split("\n"), float)
                if len(found) == len(column) and np.isfinite(found).all():
                    return found
            except ValueError:
                pass
        pairs = zip(column, lines, strict=True)
        return np.array([_value(cell, mark, line, self._lenient) for cell, line in pairs])

    def add(self, column: list[str], lines: list[int]) -> None:
        joined, errors = "\n".join(column), []
        for mark in list(self._parts):
            try:
                self._parts[mark].append(self._read(column, lines, mark, joined))
            except BadCell as error:
                errors.append(error)
                del self._parts[mark]
        if not self._parts:  # the reading that got furthest is the likelier
            raise max(errors, key=lambda error: error.line)
        if len(self._parts) > 1 and not self._marked:
            marked = (x for x in column if ("." in x or "," in x) and not cells.is_gap(x))
            self._marked = next(marked, "").strip()

    def values(self, elsewhere: str | None, delimiter: str) -> np.ndarray:
        """The column's numbers. `elsewhere` is the decimal mark of the other columns, if known."""
        mark = elsewhere if elsewhere in self._parts else next(iter(self._parts))
        settled = elsewhere or self._lenient or ("." in self._marked and delimiter != ";")
        if len(self._parts) > 1 and self._marked and not settled:
            raise ValueError(
                f"the mark in {self._marked!r} could be a decimal mark or separate thousands; say "
                "which mark is the decimal one with --decimal . or --decimal ,"
            )
        return np.concatenate(self._parts[mark])


def _dates(column: list[str], lines: list[int], dated: bool) -> np.ndarray:
    found = dates.array(column, dated)
    for i in np.flatnonzero(np.isnat(found).all(1)):
        _no_time(column[i], lines[i])
    return found


def _note(row: list[str], found: Layout) -> str:
    """The text of a row that has nothing else, unless that is a label, as every row has."""
    filled = [(i, x) for i, x in enumerate(row) if x.strip()]
    labels = len(row) >= len(found.kinds) and all(
        Kind.TEXT in found.kinds[i : i + 1] for i, _ in filled
    )
    return "" if labels or any(kind(x) is not Kind.TEXT for _, x in filled) else filled[0][1]


def _data(rows: Iterator[Row], found: Layout, timed: bool, ragged: bool) -> Iterator[Row]:
    """The rows of data. A blank row is dropped only where it cannot stand for a missing sample."""
    width, start = len(found.kinds), found.first[0][0]
    numeric = [i for i, x in enumerate(found.kinds) if x is Kind.NUMBER]
    # A file written with CR CR LF has a blank line after every row. Those are no gaps.
    spaced = len(found.first) > 5 and not any(
        row for line, row in found.first if (line - start) % 2
    )
    blanks, notes, warned, last = array.array("q"), [], False, start
    for line, row in rows:
        if isinstance(row, Comment) or (spaced and not row and (line - start) % 2):
            continue
        if not "".join(row).strip():
            if width == 1 or (len(row) > 1 and not timed):
                blanks.append(line)
                check_count(len(blanks))
            continue
        if row == found.header:
            warn(f"line {line} repeats the header; the rows on both sides are joined")
            continue
        if (len(row) < width or line > last + 1 + spaced) and (note := _note(row, found)):
            notes.append((line, note))  # which is a footer, unless more rows follow
            continue
        if notes:
            (line, note), *_ = notes
            raise ValueError(
                f"line {line}: {note[:40]!r} is not a row of the table; remove it, or if the table "
                f"starts later, pass --skip {notes[-1][0]}"
            )
        last = line
        if blanks:
            if not warned:
                warn(f"line {blanks[0]} is blank, and was read as a missing sample")
            yield from ((blank, [""] * width) for blank in blanks)
            blanks, warned = blanks[:0], True
        if len(row) != width:
            if "".join(row[width:]).strip() or (not ragged and len(row) <= numeric[-1]):
                raise ValueError(
                    f"line {line} has {len(row)} cells where the table has {width}; see "
                    "--delimiter, --decimal and --skip"
                )
            row += [""] * (width - len(row))
        yield line, row
    if len(numbered := [line for line, text in notes if cells.starts_with_number(text)]) > 1:
        warn(
            f"{len(numbered)} lines below the table, from line {numbered[0]} on, start with a "
            f"number too, but do not fit it; to read those, pass --skip {numbered[0] - 1}"
        )


def _check_first(x: np.ndarray, line: int) -> None:
    """Warn if the first value is so unlike the others that it may be a header."""
    rest = x[1:][np.isfinite(x[1:])]
    if len(rest) > _LEAST_ROWS and abs(x[0] / 4 - rest[0] / 4) > 2 * np.ptp(rest / 4) > 0:
        warn(
            f"line {line}: the first sample, {x[0]:g}, is far from all the others; if it is a "
            f"header, pass --skip {line}"
        )


def _column(found: Layout, index: int, last: list[list[str]]) -> Column:
    rows = [row for _, row in found.first if not isinstance(row, Comment) and row[index:]]
    column = [row[index] for row in rows if "".join(row).strip()][:HEAD]
    filled = [row[index : index + 4] for row in rows if kind(row[index]) is not Kind.GAP]
    cell = next((x for x in filled if kind(x[0]) is found.kinds[index]), (filled or [[""]])[0])
    span, head = dates.span(cell), None
    if found.kinds[index] is Kind.NUMBER:
        mark, span = cells.decimal_mark(column) or ".", span * (span > 1)
        head = np.array([cells.number(cell, mark) for cell in column], float)
    ends = column, [x for row in last[len(last) // 2 :] for x in row[index : index + 1]]
    partial = any(all(map(cells.is_gap, x)) for x in ends)
    return Column(found.names[index], cell[0], head, span, partial=partial)


def _filled(rows: Iterator[Row], words: Sequence[str]) -> Iterator[Row]:
    for line, row in rows:
        yield line, type(row)("NA" if x.strip() in words else x for x in row)


def table(rows: Iterator[Row], last: list[list[str]], options: Options, delimiter: str) -> Table:
    """The table in these rows of cells. `last` holds sample rows that show its layout."""
    if words := [x.strip() for x in options.fill if kind(x) is Kind.TEXT]:
        rows, last = _filled(rows, words), [row for _, row in _filled(enumerate(last), words)]
    found = layout.find(rows, last)
    body = [(line, row) for line, row in found.first if row and not isinstance(row, Comment)]
    if len(body) < _LEAST_ROWS <= found.kinds.count(Kind.NUMBER) and len(found.first) < HEAD:
        across = list(map(list, itertools.zip_longest(*(row for _, row in body), fillvalue="")))
        return table(
            ((body[0][0], row) for row in across), layout.last_rows(across), options, delimiter
        )
    columns = [_column(found, i, last) for i in range(len(found.kinds))]

    def load(samples: list[int], times: list[int]) -> Loaded:
        marks = options.decimal or ".,"
        joined = {i + k for i in times if i not in samples for k in range(1, columns[i].dated)}
        numbers = {
            i: _Numbers(marks, i not in samples)
            for i in samples + times
            if i in samples or not (columns[i].dated or i in joined)
        }
        stamps: dict[int, list] = {i: [] for i in times if i not in numbers and i not in joined}
        dated = {i: bool((dates.parse(columns[i].example) or [False])[-1]) for i in stamps}
        data = _data(itertools.chain(found.first, rows), found, bool(times), delimiter != SPACES)
        lines = array.array("q")
        while block := list(itertools.islice(data, _BLOCK)):
            lines.extend(where := [line for line, _ in block])
            check_count(len(lines))
            for i, parts in stamps.items():
                texts = [" ".join(row[i : i + columns[i].dated]) for _, row in block]
                parts.append(_dates(texts, where, dated[i]))
            for i, column in numbers.items():
                column.add([row[i] for _, row in block], where)
        if not lines:
            raise ValueError("it has a header, and no rows")
        mark = cells.decimal_mark(x for row in last + [row for _, row in body] for x in row[:64])
        values = {i: column.values(mark, delimiter) for i, column in numbers.items()}
        for i in samples * (not found.header):
            _check_first(values[i], lines[0])
        return Loaded(values, values | {i: np.concatenate(x) for i, x in stamps.items()}, lines)

    return Table(columns, load)
