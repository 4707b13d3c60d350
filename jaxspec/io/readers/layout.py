"""Finding the table among rows of cells: what its rows look like, its start and its names.

Sample rows give the kind of each column. Each row near the top then gets one letter, for how it
looks beside them, and the start of the data is read off those letters.
"""

import collections
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxspec.io.readers.cells import Kind, kind, number, starts_with_number
from jaxspec.io.readers.lines import Comment
from jaxspec.io.readers.table import HEAD, printable
from jaxspec.runtime.warning import warn

Row = tuple[int, list[str]]  # a line's number, and its cells

_FEW = 12  # rows
_ABOVE = 1000  # rows that are kept of a preamble
_HEADERS = 4
_VALUES = {Kind.NUMBER, Kind.DATE}
_SPOILED = re.compile(r" *(#|\W*\d+[.,]\d|[^a-z]*\d[^a-z]*$)", re.I)  # a number, and no name
_UNIT = re.compile(
    r"[\d\[(].*|\S{0,9}[/%°]\S{0,9}|deg.*|[yY]{2}.*|hh.*|[pnuµμmckMGh]?(s|m|V|A|Pa|Hz|g|N|W|K|C|bar)"
    r"|(?i:volts?|secs?|seconds?|mm|ppm|ppb|rpm|psi|dB|counts?|UTC)|TS|RN|Avg|Smp|Tot|Max|Min|Std"
)
_STEP = re.compile(r"increment|(sampl\w+ )?(interval|period|step) ?[(\[]s[)\]]\W*", re.I)
_RATE = re.compile(r"(sampl\w+ )?rate ?[(\[]hz[)\]]\W*", re.I)
_WITH_UNIT = re.compile(r"[^\W\d].*[(\[].+[)\]] *")
# How a row looks, in the columns where the table has numbers or dates.
_DATA = "d"
_TITLED = "t"  # data, after a word in a column that is usually blank, as a setting is
_MIXED = "m"  # some of them, among words or in too short a row
_NAMES = "n"
_EMPTY = "e"
_OTHER = "o"
_FITTING = f"[{_DATA}{_TITLED}]"


class Layout(NamedTuple):
    kinds: list[Kind]  # of each column
    names: list[tuple[str, ...]]
    first: list[Row]  # the rows that were looked at, from the first of the data on
    header: list[str]
    rate: float | None  # in hertz, if a setting above the table gives it


def _pattern(row: list[str]) -> str:
    """Which cells are values. Text at the end is left out, as only some rows may have a remark."""
    return "".join("t" if kind(x) is Kind.TEXT else "v" for x in row).rstrip("t")


def _usual(rows: list[list[str]]) -> list[list[str]]:
    """The rows of the pattern that holds the most numbers, among those that reach the end."""
    weights, patterns = collections.Counter(), list(map(_pattern, rows))
    for pattern, row in zip(patterns[::-1], rows[::-1], strict=True):
        weights[pattern] += sum(kind(x) in _VALUES for x in row) * (
            pattern in patterns[-2 * _FEW :]
        )
    best = max(weights, key=weights.__getitem__, default=None)
    return [row for row, pattern in zip(rows, patterns, strict=True) if pattern == best]


def _kinds(rows: list[list[str]]) -> list[Kind]:
    """The commonest kind of cell in each column, not counting gaps."""
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    filled = ([kind(x[i]) for x in rows if i < len(x)] for i in range(width))
    counts = (collections.Counter(x for x in column if x is not Kind.GAP) for column in filled)
    return [x.most_common(1)[0][0] if x else Kind.GAP for x in counts]


def _look(kinds: list[Kind], values: list[int], row: list[str]) -> str:
    """`values` are the columns of numbers or dates."""
    if isinstance(row, Comment) or len(row) == 1 < values[-1]:
        return _OTHER
    held = [(kind(row[i]), i) for i in values if i < len(row)]
    words = [row[i] for x, i in held if x is Kind.TEXT]
    before = zip(row[: values[0]], kinds, strict=False)
    titled = any(kind(x) is Kind.TEXT is not usual for x, usual in before)
    if any(x is kinds[i] for x, i in held):
        if len(held) == len(values) > 2 * len(words) and held[0][0] is not Kind.TEXT:
            return _TITLED if titled else _DATA
        return _MIXED if len(row) > 1 else _OTHER
    if words and all(map(_SPOILED.match, words)):
        return _MIXED
    if words:
        return _NAMES if len(row) >= values[-1] and not {*map(kind, row)} & _VALUES else _OTHER
    dashes = not "".join(row).strip(" -–—")  # they stand for units, or underline the names
    return _EMPTY if {x for x, _ in held} == {Kind.GAP} and not (dashes or titled) else _OTHER


def _is_counted(row: list[str], below: list[Row]) -> bool:
    """Whether a row is a header that numbers the columns, as pandas writes."""
    names = [x.strip() for x in row]
    if names == ["", *map(str, range(len(row) - 1))]:
        return any(x.strip() for _, cells in below[:1] for x in cells[:1])  # which is its index
    whole = all(x.strip().isdecimal() for _, cells in below[:_FEW] for x in cells)
    return len(row) > 2 and names == list(map(str, range(len(row)))) and not whole


def _first_fit(rows: list[Row], looks: str, several: bool) -> int:
    """The first row like data; or the first after a later header, if few are above that."""
    first = len(re.split(_FITTING, looks)[0])
    for later in re.finditer(_NAMES + _FITTING, looks) if several else ():
        if (header := later.start()) < first:
            continue
        above, headed = [row for _, row in rows[:header]], _NAMES in looks[:first]
        # With no header above it, a row such as "Rate,100" is a note, even in a table with labels.
        votes = (headed or kind(row[0]) is not Kind.TEXT for row in above)
        count = sum(vote and x == _DATA for vote, x in zip(votes, looks, strict=False))
        if 2 * count >= header or rows[header][1] in above:
            break
        first = header + 1
    return first


def _start(rows: list[Row], looks: str, several: bool) -> int:
    """The first row of data. Empty rows count, and under a header damaged ones do too."""
    above = looks[: _first_fit(rows, looks, several)]
    headed = above.rstrip(_MIXED + _EMPTY)
    return len(headed if headed.endswith(_NAMES) else above.rstrip(_EMPTY))


def _warn_of_lost(rows: list[Row], looks: str, start: int) -> None:
    """A row above the table may be data if it fits, or starts with a number as many others do.

    So may any row with a value, unless a header parts it from the table.
    """
    numbered = [not isinstance(x, Comment) and starts_with_number(x[0]) for _, x in rows[:start]]
    header, many = looks.rfind(_NAMES, 0, start), sum(numbered) > _FEW
    lost = [
        rows[i][0]
        for i, x in enumerate(numbered)
        if looks[i] == _DATA or (x and many) or (i > header and (x or looks[i] == _MIXED))
    ]
    if lost:
        lines = f"line {lost[-1]}" + " and others above it" * (len(lost) > 1)
        warn(f"{lines} could be data, but the table is taken to start at line {rows[start][0]}")


def _is_units(row: list[str]) -> bool:
    """Whether most cells are unlike names, which start with a letter and differ from each other."""
    counts = collections.Counter(cells := [x.strip() for x in row if not _WITH_UNIT.fullmatch(x)])
    unlike = (kind(x) is Kind.GAP or counts[x] > 1 or bool(_UNIT.fullmatch(x)) for x in cells)
    return 2 * sum(unlike) > len(row)


def _headers(above: list[list[str]], width: int, least: int) -> list[list[str]]:
    """The fullest rows just above the data. The one that names the columns is first."""
    plain = [x for x in above if not (isinstance(x, Comment) or x[0].rstrip().endswith(("=", ":")))]
    # R writes no name for its column of row names.
    rows = [[""] * (least - len(x)) + x for x in plain[-_HEADERS:] if len(x) >= least - 1][::-1]
    if not rows:
        rows = list(itertools.takewhile(lambda x: len(x) == width, above[: -_HEADERS - 1 : -1]))
        rows[1:] = [x for x in rows[1:] if not {*map(kind, x)} & _VALUES]
    filled = [sum(kind(x) is not Kind.GAP for x in row[:width]) for row in rows]
    full = [row for row, n in zip(rows, filled, strict=True) if 0 < n == max(filled)]
    return sorted(full, key=lambda x: _is_units(x) or bool({*map(kind, x[:width])} & _VALUES))


def _rate(above: list[list[str]]) -> float | None:
    """From a setting whose value stands beside its name, or under it."""
    for row, below in itertools.pairwise([*above, []]):
        for i, name in enumerate(x.strip() for x in row):
            values = (
                number(x, ".") or number(x, ",") for x in row[i + 1 : i + 2] + below[i : i + 1]
            )
            if (_STEP.fullmatch(name) or _RATE.fullmatch(name)) and (
                value := next((x for x in values if x and x > 0), 0)
            ) > 0:
                return value if _RATE.fullmatch(name) else float(f"{1 / value:.13g}")
    return None


def find(rows: Iterator[Row], last: list[list[str]]) -> Layout:
    """Find where the table starts, from the head of `rows`. `last` holds sample rows."""
    typical = _usual([row for row in last if Kind.NUMBER in map(kind, row)])
    if not typical or Kind.NUMBER not in (kinds := _kinds(typical)):
        odd = [x.strip() for row in last for x in row if kind(x) is Kind.TEXT]
        example = f": it has text, such as {odd[-1][:40]!r}" if odd else ""
        raise ValueError(f"it has no column of numbers{example}; see --delimiter")
    end = len(kinds) - kinds[::-1].index(Kind.NUMBER)
    look = functools.partial(_look, kinds, [i for i in range(end) if kinds[i] in _VALUES])
    above: collections.deque[Row] = collections.deque()
    for line, row in rows:
        if len(above) > _ABOVE and look(above[0][1]) != _EMPTY:
            above.popleft()
        above.append((line, row))
        if look(row) in (_DATA, _TITLED):
            break
    else:
        raise ValueError("no row is like its last ones; is a quote left open? See also --skip")
    seen = [*above, *itertools.islice(rows, 2 * HEAD)]
    filled = [(line, row) for line, row in seen if "".join(row).strip() or isinstance(row, Comment)]
    looks = "".join(look(row) for _, row in filled)
    if _is_counted(above[-1][1], filled[(first := filled.index(above[-1])) + 1 :]):
        looks = looks[:first] + _NAMES + looks[first + 1 :]
    if (start := _start(filled, looks, len(kinds) > 1)) == len(filled):
        raise ValueError("it has a header, and no rows")
    _warn_of_lost(filled, looks, start)
    headers = _headers([row for _, row in filled[:start]], len(kinds), end)
    header = headers[0] if headers else []

    # A column that is empty in the sample rows may have values at the start.
    early = _kinds([row for _, row in filled[start:] if not isinstance(row, Comment)] or typical)
    kinds = kinds + [Kind.GAP] * (len(header) - len(kinds))
    for i, x in enumerate(early[: len(kinds)]):
        kinds[i] = x if kinds[i] is Kind.GAP and x in _VALUES else kinds[i]
    names = [
        tuple(printable(x[i]) for x in headers if x[i:] and x[i].strip()) for i in range(len(kinds))
    ]
    rate = _rate([row for _, row in filled[:start]])
    return Layout(kinds, names, seen[seen.index(filled[start]) :], header, rate)
