"""Reading columns from the lines of a table. pandas reads them, and each odd row is looked at."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspec.io.readers import cells, dates, layout, numbers
from jaxspec.io.readers.cells import Kind, kind
from jaxspec.io.readers.layout import Layout, Row
from jaxspec.io.readers.lines import SINGLE, SPACES, Comment, Lines, split
from jaxspec.io.readers.table import HEAD, Column, Loaded, Options, Table
from jaxspec.runtime.warning import warn

_LEAST_ROWS = 4  # with fewer, the records run along the rows


def _row_starts(lines: Lines, start: int) -> np.ndarray:
    """The lines from `start` on, but for those that go on with a quoted cell."""
    quotes = np.flatnonzero(np.frombuffer(lines.content, np.uint8) == ord('"'))
    before = np.searchsorted(quotes, lines.ends[start - 1 :])
    inside = (before - before[0]) % 2 > 0
    swallowed = (
        i for i in np.flatnonzero(inside[:-1]) if re.match(r"\W*\d", lines[start + int(i)])
    )
    if (first := next(swallowed, len(inside) - 1 if inside[-1] else None)) is not None:
        raise ValueError(
            f"line {start + np.flatnonzero(~inside[:first])[-1]}: a quote is left open"
        )
    return start + np.flatnonzero(~inside[:-1])


def _frame(lines: Lines, start: int, width: int, options: Options, **asked: Any) -> Any:
    """The rows by their lines. A further column holds any cell that is one too many."""
    sep = {SPACES: r"\s+", SINGLE: "\1"}.get(options.delimiter or "", options.delimiter or "")
    names = (" " if options.delimiter == SPACES else sep).join(map(str, range(width + 1)))
    body = io.BytesIO(names.encode() + lines.content[lines.ends[start - 1] :])
    gaps = ["", "NA", "NaN", "nan", *(x for x in options.fill if kind(x) is Kind.TEXT)]
    asked |= {"skip_blank_lines": False, "skipinitialspace": True, "index_col": False}
    asked |= {"keep_default_na": False, "na_values": gaps, "low_memory": False}
    try:
        frame = pd.read_csv(body, sep=sep, **asked)
        whole = len(frame) == len(lines) + 1 - start
        frame.index = start + np.arange(len(frame)) if whole else _row_starts(lines, start)
    except ValueError as error:
        _row_starts(lines, start)
        raise ValueError(
            f"its rows cannot be told apart; is a quote left open? ({error})"
        ) from None
    return frame.rename(columns=int)


def _note(row: list[str], found: Layout) -> str:
    """The text of a row that has nothing else, unless that is a label, as every row has."""
    filled = [(i, x) for i, x in enumerate(row) if x.strip()]
    labels = len(row) >= len(found.kinds) and all(
        Kind.TEXT in found.kinds[i : i + 1] for i, _ in filled
    )
    return "" if labels or any(kind(x) is not Kind.TEXT for _, x in filled) else filled[0][1]


def _not_data(
    odd: list[Row], every: pd.Index, found: Layout, timed: bool, ragged: bool
) -> list[int]:
    """Of the `odd` rows, those to drop. A blank one stays where it can be a missing sample."""
    width, last_number = (
        len(found.kinds),
        max(i for i, x in enumerate(found.kinds) if x is Kind.NUMBER),
    )
    dropped, blanks, notes, empty = set(), [], {}, {line for line, row in odd if not any(row)}
    for line, row in odd:
        if isinstance(row, Comment) or row == found.header != []:
            dropped.add(line)
            if not isinstance(row, Comment):
                warn(f"line {line} repeats the header; the rows on both sides are joined")
        elif not "".join(row).strip():
            (blanks.append if width == 1 or (len(row) > 1 and not timed) else dropped.add)(line)
        elif (len(row) < width or line - 1 in empty or notes) and (note := _note(row, found)):
            notes[line] = note  # which is a footer, unless more rows follow
        elif "".join(row[width:]).strip() or (not ragged and len(row) <= last_number):
            raise ValueError(
                f"line {line} has {len(row)} cells where the table has {width}; see --delimiter, "
                "--decimal and --skip"
            )
    rows = every.difference([*dropped, *blanks, *notes])
    if not len(rows):
        raise ValueError("it has a header, and no rows")
    if inner := [x for x in notes if x < rows[-1]]:
        raise ValueError(
            f"line {inner[0]}: {notes[inner[0]][:40]!r} is not a row of the table; remove it, or "
            f"if the table starts later, pass --skip {inner[-1]}"
        )
    if len(numbered := [x for x, text in notes.items() if cells.starts_with_number(text)]) > 1:
        warn(
            f"{len(numbered)} lines below the table, from line {numbered[0]} on, start with a "
            f"number too, but do not fit it; to read those, pass --skip {numbered[0] - 1}"
        )
    gaps = [x for x in blanks if x < rows[-1]] * (not np.all(np.diff(rows) == 2))  # double spacing
    if gaps:
        warn(f"line {gaps[0]} is blank, and was read as a missing sample")
    return [*dropped, *notes, *set(blanks) - set(gaps)]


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
    filled = (row[index : index + 5] for row in rows if kind(row[index]) is not Kind.GAP)
    cell = max(
        itertools.islice(filled, 9), key=lambda x: kind(x[0]) is found.kinds[index], default=[""]
    )
    span, head = dates.span(cell), None
    if found.kinds[index] is Kind.NUMBER:
        mark = cells.decimal_mark(column[:20]) or "."
        head = np.array([cells.number(cell, mark) for cell in column], float)
    ends = column, [x for row in last[len(last) // 2 :] for x in row[index : index + 1]]
    partial = any(all(map(cells.is_gap, x)) for x in ends)
    return Column(found.names[index], cell[0], head, span, partial=partial)


def _rows(lines: Lines, options: Options) -> Iterator[Row]:
    """A quoted name may go on in the next line."""
    rest = iter(range(options.skip + 1, len(lines) + 1))
    for number in rest:
        line = lines[number]
        if line.count('"') % 2 and number < len(lines) and lines[number + 1].count('"') % 2:
            line += " " + lines[next(rest)]
        yield number, _cells_of(line, options)


def _cells_of(line: str, options: Options) -> list[str]:
    """With the user's words for a gap spelled as a usual one."""
    words, row = (x.strip() for x in options.fill), split(line, options.delimiter or "")
    gaps = {x for x in words if kind(x) is Kind.TEXT}
    return type(row)("NA" if x.strip() in gaps else x for x in row)


class _Grid(NamedTuple):
    """A table whose layout has been found."""

    lines: Lines
    found: Layout
    columns: list[Column]
    options: Options
    mark: str | None  # the decimal one, if the user or the sample rows settle it

    @property
    def _marks(self) -> str:
        return self.options.decimal or (",." if self.mark == "," else ".,")

    def _frame(self, plain: list[int], joined: set[int]) -> Any:
        """The `plain` columns of numbers, those that are `joined` into dates, and the last ones."""
        delimiter, kinds = self.options.delimiter, self.found.kinds
        texts = plain * (delimiter == ";" and not self.mark)
        texts += [i for i in joined if kinds[i] is Kind.NUMBER]
        used = sorted({*plain, *joined, len(kinds), *[len(kinds) - 1] * (delimiter == SPACES)})
        asked = {"usecols": used, "dtype": {str(i): str for i in texts}, "decimal": self._marks[0]}
        return _frame(self.lines, self.found.first[0][0], len(kinds), self.options, **asked)

    def _is_data(self, frame: Any, unknown: np.ndarray, timed: bool) -> np.ndarray:
        """For each row. Only those with an `unknown` value or an odd shape are looked at."""
        width, spaced = len(self.found.kinds), self.options.delimiter == SPACES
        odd = unknown | frame[width].notna().to_numpy()
        odd |= spaced and frame[width - 1].isna().to_numpy()
        odd |= frame.index.isin(self.lines.comments(self.found.first[0][0]))
        rows = [(int(x), _cells_of(self.lines[x], self.options)) for x in frame.index[odd]]
        return ~frame.index.isin(_not_data(rows, frame.index, self.found, timed, not spaced))

    def load(self, samples: list[int], times: list[int]) -> Loaded:
        joined, dated = set(), []
        for i in times:
            if self.columns[i].dated and i not in {*samples, *joined}:
                dated.append(i)
                joined.update(range(i, i + self.columns[i].dated))
        plain = [i for i in dict.fromkeys(samples + times) if i not in joined]
        frame, settled = self._frame(plain, joined), bool(self.mark)
        read = {i: numbers.read(frame[i], self._marks, settled or i not in samples) for i in plain}
        values = {i: x for i, (x, _) in read.items()}
        for i in dated:
            parts = [frame[k].astype(str) for k in range(i, i + self.columns[i].dated)]
            values[i] = dates.read(parts[0].str.cat(parts[1:], " ") if parts[1:] else parts[0])
        unknown = {i: ~np.isfinite(x).reshape(len(x), -1).any(1) for i, x in values.items()}
        kept = self._is_data(frame, np.any(list(unknown.values()), 0), bool(times))
        for i, x in values.items():
            for line, cell in frame[i][kept & unknown[i]].dropna().astype(str).items():
                if i in samples and np.isinf(x[frame.index.get_loc(line)]):
                    raise numbers.refuse(line, cell, read[i][1])
                if not (cells.is_gap(cell) or re.search(r"\d", cell)):
                    raise ValueError(f"line {line}: {cell[:40]!r} is not a time; remove that row")
        values, at = {i: x[kept] for i, x in values.items()}, frame.index[kept].to_numpy()
        for i in samples * (not self.found.header):
            _check_first(values[i], at[0])
        return Loaded(values, values, at)


def table(lines: Lines, sample: list[str], options: Options) -> Table:
    """The table in these lines, of which a `sample` shows the layout."""
    last = [_cells_of(x, options) for x in sample]
    found = layout.find(_rows(lines, options), last)
    body = [row for _, row in found.first if row and not isinstance(row, Comment)]
    if (
        len(body) < _LEAST_ROWS <= found.kinds.count(Kind.NUMBER)
        and Kind.TEXT not in found.kinds[1:]
        and len(found.first) < HEAD
    ):
        across = ["\t".join(x) for x in itertools.zip_longest(*body, fillvalue="")]
        turned = options._replace(delimiter="\t", skip=0)
        return table(Lines("\n".join(across)), across[1:][-HEAD:], turned)
    columns = [_column(found, i, last) for i in range(len(found.kinds))]
    mark = options.decimal or cells.decimal_mark(x for row in last + body[:20] for x in row[:64])
    return Table(columns, _Grid(lines, found, columns, options, mark).load, found.rate)
