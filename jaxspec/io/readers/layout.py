"""Finding the table among rows of cells: what its rows look like, its start and its names."""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxspec.io.readers.cells import Kind, kind, starts_with_number
from jaxspec.io.readers.table import HEAD, printable
from jaxspec.runtime.warning import warn

SPACES = " "  # as a delimiter: any run of white space
Row = tuple[int, list[str]]  # a line's number, and its cells

_FEW = 12  # rows, all of which are taken to be the last
_ABOVE = 1000  # rows that are kept of a preamble
_HEADERS = 4
_VALUES = {Kind.NUMBER, Kind.DATE}
_DAMAGED = re.compile(r"^#|(?<!\w)\d+[.,]\d|\d[⁰¹²³⁴-⁻]")  # a spoiled number, and no name
_UNIT = re.compile(
    r"[\d\[(].*|\S{0,9}[/%°]\S{0,9}|deg.*|[yY]{2}.*|hh.*|[pnuµμmckMGh]?(s|m|V|A|Pa|Hz|g|N|W|K|C|bar)"
    r"|(?i:volts?|secs?|seconds?|mm|ppm|ppb|rpm|psi|dB|counts?|UTC)|TS|RN|Avg|Smp|Tot|Max|Min|Std"
)


class Comment(list[str]):
    """The cells of a comment. They may be the header, but are never data."""


class Layout(NamedTuple):
    kinds: list[Kind]  # of each column
    names: list[tuple[str, ...]]
    first: list[Row]  # the rows that were looked at, from the first of the data on
    header: list[str]
    late: list[Kind]  # of each column, in the last rows


def first_of_last(count: int) -> int:
    """Where the last rows begin. In a short file, its first half may be preamble."""
    return max(0, count - HEAD, min(count // 2, count - _FEW))


def last_rows(rows: list[list[str]]) -> list[list[str]]:
    numeric = (row for row in reversed(rows) if Kind.NUMBER in map(kind, row))
    found = list(itertools.islice(numeric, 2 * HEAD))[::-1]
    return found[first_of_last(len(found)) :]


def _pattern(row: list[str]) -> str:
    """Which cells are values. Text at the end is left out, as only some rows may have a remark."""
    return "".join("t" if kind(x) is Kind.TEXT else "v" for x in row).rstrip("t")


def usual(rows: list[list[str]], to_the_end: bool = True) -> list[list[str]]:
    """The rows of the pattern that holds the most numbers. By default it must reach the end."""
    weights, patterns = collections.Counter(), list(map(_pattern, rows))
    for pattern, row in zip(patterns[::-1], rows[::-1], strict=True):
        if Kind.NUMBER in (kinds := list(map(kind, row))):
            weights[pattern] += kinds.count(Kind.NUMBER) + kinds.count(Kind.DATE)
    allowed = [x for x in weights if not to_the_end or x in patterns[-2 * _FEW :]]
    best = max(allowed, key=weights.__getitem__, default=None)
    return [row for row, pattern in zip(rows, patterns, strict=True) if pattern == best]


def _kinds(rows: list[list[str]]) -> list[Kind]:
    """The commonest kind of cell in each column, not counting gaps."""
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    filled = ([kind(x[i]) for x in rows if i < len(x)] for i in range(width))
    counts = (collections.Counter(x for x in column if x is not Kind.GAP) for column in filled)
    return [x.most_common(1)[0][0] if x else Kind.GAP for x in counts]


class _Shape(NamedTuple):
    """What a row of data is like."""

    kinds: list[Kind]
    values: list[int]  # the columns of numbers or dates, up to the last of numbers

    def matches(self, row: list[str]) -> bool:
        """Whether it has a number or a date where the table has one."""
        found = (kind(row[i]) is self.kinds[i] for i in self.values)
        return len(row) > self.values[-1] and not isinstance(row, Comment) and any(found)

    def fits(self, row: list[str]) -> bool:
        return self.matches(row) and kind(row[self.values[0]]) is not Kind.TEXT

    def has_title(self, row: list[str]) -> bool:
        """Whether a word comes before the first value, in a column that is usually blank."""
        pairs = zip(row[: self.values[0]], self.kinds, strict=False)
        return any(kind(x) is Kind.TEXT is not usual for x, usual in pairs)

    def _value_cells(self, row: list[str]) -> list[str]:
        return [row[i] for i in self.values if i < len(row)]

    def words(self, row: list[str]) -> int:
        """The cells that have text where the table has values."""
        return list(map(kind, self._value_cells(row))).count(Kind.TEXT)

    def is_header(self, row: list[str]) -> bool:
        wide = len(row) >= self.values[-1] + (len(self.kinds) == 1)
        return wide and self.words(row) > 0 and not {*map(kind, row)} & _VALUES

    def is_empty(self, row: list[str]) -> bool:
        """Whether a row holds only gaps. A row of dashes is a row of units, and does not count."""
        dashes = not "".join(row).strip(" -–—")
        gaps = {*map(kind, self._value_cells(row))} == {Kind.GAP}
        return gaps and not (dashes or isinstance(row, Comment) or self.has_title(row))


def _is_counted(row: list[str], below: list[Row]) -> bool:
    """Whether a row is a header that numbers the columns, as pandas writes."""
    names = [x.strip() for x in row]
    if names == ["", *map(str, range(len(row) - 1))]:
        return any(cells[0].strip() for _, cells in below[:1])  # which is its index
    whole = all(x.strip().isdecimal() for _, cells in below[:_FEW] for x in cells)
    return len(row) > 2 and names == list(map(str, range(len(row)))) and not whole


def _later_header(rows: list[Row], index: int, shape: _Shape) -> int | None:
    """A header below the first row that fits, if the rows above it are more like a preamble."""
    cells = [row for _, row in rows]
    later = (i for i in range(index, len(rows) - 1) if not isinstance(cells[i], Comment))
    found = next((i for i in later if shape.is_header(cells[i]) and shape.fits(cells[i + 1])), None)
    if found is None or len(shape.kinds) == 1 or cells[found] in cells[:index]:
        return None
    like = [
        (line, row) for line, row in rows[:found] if shape.fits(row) and not shape.has_title(row)
    ]
    headed = any(map(shape.is_header, cells[:index]))  # or else a row such as "Rate,100" is a note
    counted = sum(headed or kind(row[0]) is not Kind.TEXT for _, row in like)
    if 2 * counted >= found:
        return None
    if counted or len(like) > _HEADERS:
        note = f"line {like[0][0]} is like a row of data, but was passed over"
        warn(f"{note}, as the header is in line {rows[found][0]}")
    return found


def _earliest(cells: list[list[str]], index: int, shape: _Shape) -> int:
    """Move the start of the data up over empty or damaged rows, so that they get reported."""

    def is_damaged(row: list[str]) -> bool:
        short = len(row) > 1 and not isinstance(row, Comment) and kind(row[0]) in _VALUES
        return short or shape.matches(row)

    back = index
    while back and is_damaged(cells[back - 1]):
        back -= 1
    if back and shape.is_header(cells[back - 1]) and not isinstance(cells[back - 1], Comment):
        index = back
    while index and not isinstance(above := cells[index - 1], Comment):
        spoiled = len(shape.kinds) == 1 and index > 1 and _DAMAGED.search(above[0])
        if not (spoiled or shape.is_empty(above)):
            break
        index -= 1
    return index


def _start(rows: list[Row], index: int, shape: _Shape) -> int:
    """The index of the first row of data, given the first row that looks like data."""
    if (header := _later_header(rows, index, shape)) is not None:
        return _start(rows, header + 1, shape)
    cells, row = [row for _, row in rows], rows[index][1]
    worded = 2 * shape.words(row) >= len(shape.values) and Kind.DATE not in map(kind, row)
    if worded and not any(map(shape.is_header, cells[:index])):
        return index + 1
    return index + 1 if _is_counted(row, rows[index + 1 :]) else _earliest(cells, index, shape)


def _is_units(row: list[str]) -> bool:
    """Whether most cells are unlike names, which start with a letter and differ from each other."""
    counts = collections.Counter(cells := [x.strip() for x in row])
    unlike = (kind(x) is Kind.GAP or counts[x] > 1 or bool(_UNIT.fullmatch(x)) for x in cells)
    return 2 * sum(unlike) > len(row)


def _headers(above: list[list[str]], shape: _Shape) -> list[list[str]]:
    """The fullest rows just above the data. The one that names the columns is first."""
    width, least = len(shape.kinds), shape.values[-1] + 1
    plain = [row for row in above if not isinstance(row, Comment)]
    # R writes no name for its column of row names.
    rows = [[""] * (least - len(x)) + x for x in plain[-_HEADERS:] if len(x) >= least - 1][::-1]
    if not rows:
        rows = list(itertools.takewhile(lambda x: len(x) == width, above[: -_HEADERS - 1 : -1]))
        rows[1:] = [x for x in rows[1:] if not {*map(kind, x)} & _VALUES]
    filled = [sum(kind(x) is not Kind.GAP for x in row[:width]) for row in rows]
    full = [row for row, n in zip(rows, filled, strict=True) if 0 < n == max(filled)]
    return sorted(full, key=_is_units)


def find(rows: Iterator[Row], last: list[list[str]]) -> Layout:
    """Find where the table starts, from the head of `rows`. `last` holds sample rows."""
    typical = usual([row for row in last if Kind.NUMBER in map(kind, row)])
    if not typical or Kind.NUMBER not in (kinds := _kinds(typical)):
        odd = [x.strip() for row in last for x in row if kind(x) is Kind.TEXT]
        example = f": it has text, such as {odd[-1][:40]!r}" if odd else ""
        raise ValueError(f"it has no column of numbers{example}; see --delimiter")
    end = len(kinds) - kinds[::-1].index(Kind.NUMBER)
    shape = _Shape(kinds, [i for i in range(end) if kinds[i] in _VALUES])
    above: collections.deque[Row] = collections.deque()
    numeric = 0
    for line, row in rows:
        if len(above) > _ABOVE and not shape.is_empty(above[0][1]):
            above.popleft()
        above.append((line, row))
        if shape.fits(row):
            break
        numeric += bool(row) and not isinstance(row, Comment) and starts_with_number(row[0])
    else:
        raise ValueError("no row is like its last ones; is a quote left open? See also --skip")
    if numeric > _FEW:
        note = f"the table at the end, from line {line} on, is used; {numeric} rows above it"
        warn(f"{note} start with a number too, but do not fit it")
    seen = [*above, *itertools.islice(rows, 2 * HEAD)]
    filled = [(line, row) for line, row in seen if "".join(row).strip() or isinstance(row, Comment)]
    start = _start(filled, filled.index(above[-1]), shape)
    if start == len(filled):
        raise ValueError("it has a header, and no rows")
    headers = _headers([row for _, row in filled[:start]], shape)
    first = seen[seen.index(filled[start]) :]

    # A column that is empty at the end may be filled at the start, and the header may be wider.
    early = _kinds([row for _, row in filled[start:] if not isinstance(row, Comment)] or typical)
    header = headers[0] if headers else []
    blank = [Kind.GAP] * max(len(kinds), len(header))
    late = _kinds(typical[len(typical) // 2 :]) + blank
    kinds = [
        x if x is not Kind.GAP else y
        for x, y, _ in zip(kinds + blank, early + blank, blank, strict=False)
    ]
    names = [
        tuple(printable(x[i]) for x in headers if x[i:] and x[i].strip()) for i in range(len(kinds))
    ]
    return Layout(kinds, names, first, header, late)
