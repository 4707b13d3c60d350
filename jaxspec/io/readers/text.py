"""Text tables: from bytes to rows of cells.

A first pass counts the lines, and keeps some from all over the file, which choose the delimiter.
The second pass holds every line to it.
"""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from jaxspec.io.readers import cells, grid, layout
from jaxspec.io.readers.cells import Kind
from jaxspec.io.readers.layout import SPACES, Comment, Row
from jaxspec.io.readers.table import Options, Table, check_count
from jaxspec.runtime.warning import warn

SINGLE = "\0"  # as a delimiter: none, one column
_DELIMITERS = ("\t", ";", "|", ",", SPACES, SINGLE)  # the first wins a tie
_BLOCK = 2**20  # characters; also the longest line
_SAMPLE = 400  # lines that are kept
_WIDEST = 64  # cells of a row that are looked at
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile(rb"[\1-\x08\x0e-\x19]")
_SHEET_ERROR = re.compile(r"#(N/?A\b|[A-Z/0]+[!?])", re.IGNORECASE)
_WORDS = re.compile(
    r'"([^"]*)"|([(\[]\S*|\S+(?: [(\[][^)\]]{1,20}[)\]])?)'
)  # a unit stays with its name
_GARBLED = re.compile(r"\d.*[,;|\t]|[,;|\t].*\d|\d +[-+]?\d")  # a number and another delimiter
_SWALLOWED = re.compile(r"\n([^\n]{0,999}[,;|\t])? *[-+]?\d[\d.,]{0,40} *([,;|\t\n]|$)")


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if 0 in start and _CONTROL.search(start):  # zeros alone are a logger's padding
        raise ValueError(
            "it is a binary file of an unknown kind; the formats read are text tables, workbooks, "
            ".npy, .npz, .mat, WAV, FLAC, Ogg, AIFF, EDF and BDF"
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so only names can come out wrong.
        warn(
            "the file is not UTF-8, so it was read as Windows-1252; if a name looks wrong, "
            "pass --encoding"
        )
        return "cp1252"
    return "utf-8"


def _blocks(stream: IO[bytes], encoding: str, skip: int) -> Iterator[str]:
    """Whole lines, about a block at a time."""
    stream.seek(0)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    rest, data = "", b"start"
    while data:
        text = rest + decoder.decode(data := stream.read(_BLOCK), not data)
        text = text.rstrip("\0").replace("\ufeff", "").replace("\x1a", "")  # Unicode's and DOS's
        end = text.rfind("\n") + 1 if data else len(text)
        block, rest = text[:end], text[end:]
        if max(len(rest), text.find("\n")) >= _BLOCK:
            raise ValueError(f"a line is over {_BLOCK:,} characters; put one sample on each line")
        if skip:
            *skipped, block = block.split("\n", skip)
            skip -= len(skipped)
        if block and not skip:
            yield block.removesuffix("\n")


def _is_comment(line: str) -> bool:
    """Whether it starts with # or %, and is not a spreadsheet's #N/A or #DIV/0!."""
    return (text := line.lstrip(" ")).startswith(("#", "%")) and not _SHEET_ERROR.match(text)


def _may_be_data(line: str) -> bool:
    return re.search(r"\d", line) is not None and not _is_comment(line)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        plain = not any(mark in line for mark in '"([')
        return line.split() if plain else [a or b for a, b in _WORDS.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell that is too long to be a number
        return [line]


def _rows(lines: Iterable[str], delimiter: str, number: int) -> Iterator[Row]:
    """The cells of each line, with line numbers that follow `number`. A blank line has none."""
    for comment, group in itertools.groupby(lines, _is_comment):
        if comment or delimiter == SPACES:
            for number, line in enumerate(group, number + 1):  # noqa: B020
                row = _cells(line.lstrip("#% ") if comment else line, delimiter)
                yield number, Comment(row) if comment else row
            continue
        reader = csv.reader((x + "\n" for x in group), delimiter=delimiter, skipinitialspace=True)
        before = number
        try:
            for row in reader:
                first, number = number + 1, before + reader.line_num
                # A quoted cell may span lines, but one that holds numbers has swallowed data.
                if number > first and any(map(_SWALLOWED.search, row)):
                    raise ValueError(f"line {first}: a quote is left open")
                yield number, row
        except csv.Error as error:
            raise ValueError(f"line {number + 1}: {error}; is a quote left open?") from None


def _survey(blocks: Iterable[str]) -> tuple[list[str], list[str]]:
    """The first lines, and some that stand for the table. Too many lines are refused at once.

    If most lines start with a number, those stand for it, wherever they are. Otherwise there may be
    a long preamble, and the last lines that hold digits do.
    """
    head, spread, tail = [], [], collections.deque(maxlen=_SAMPLE)
    count, blank, stride = 0, 0, 1
    for block in blocks:
        lines = block.split("\n")
        head = head or lines[:_SAMPLE]
        tail.extend(filter(_may_be_data, lines[-_SAMPLE:]))
        spread += lines[-count % stride :: stride]
        while len(spread) > _SAMPLE:
            spread, stride = spread[::2], 2 * stride
        count, blank = count + len(lines), blank + block.count("\n\n")
        check_count(count - blank - 2 * _SAMPLE)  # some are not samples; the exact count is later
    if not any(map(str.strip, head)) and not tail:
        raise ValueError("it is empty")
    spread = list(filter(_may_be_data, spread))
    found = list(filter(cells.starts_with_number, spread))
    if 2 * len(found) <= len(spread):
        found = list(tail)[layout.first_of_last(len(tail)) :]
    lengths = itertools.accumulate(map(len, reversed(found)))
    return head, found[-max(1, sum(x < _BLOCK for x in lengths)) :]


def _fitness(head: list[str], body: list[str], delimiter: str) -> float:
    """A delimiter's score: the rows that it splits alike, less their garbled cells."""
    rows = [_cells(line, delimiter)[:_WIDEST] for line in body]
    usual = layout.usual(rows, to_the_end=not all(map(cells.starts_with_number, body)))
    if not usual or (delimiter != SINGLE and 2 * sum(len(row) > 1 for row in usual) <= len(usual)):
        return 0
    garbled = (
        [cells.kind(x) is Kind.TEXT and _GARBLED.search(x[:200]) for x in row] for row in usual
    )
    first = (_cells(line, delimiter)[:_WIDEST] for line in head if not _is_comment(line))
    named = (len(x) == len(usual[0]) > 1 and {*map(cells.kind, x)} == {Kind.TEXT} for x in first)
    likely = delimiter not in (",", SPACES, SINGLE) or any(named)
    return sum(1 - sum(map(bool, row)) / len(row) for row in garbled) + 0.01 * likely


def _comma_or_none(head: list[str], body: list[str], options: Options) -> str:
    """Decide whether lines such as 1,5 are one column with decimal commas, or two columns."""
    rows = [(x, _cells(x, ",")) for x in head + body if x.strip() and not _is_comment(x)]
    words = [row for _, row in rows if any(cells.kind(x) is Kind.TEXT for x in row)]
    data = [(x, len(row)) for x, row in rows if row not in words]
    if sum(cells.kind(x) is not Kind.TEXT for x, _ in data) <= 0.9 * len(data):
        return ","
    if words:
        return "," if len(words[-1]) > 1 else SINGLE
    if len({width for _, width in data}) > 1:
        return SINGLE
    if options.columns == 1:
        raise ValueError(
            f"{body[-1].strip()[:40]!r} could be one number or two columns; pass --decimal , for "
            "the first, or --column 0 or --column 1 for the second"
        )
    return ","


def _delimiter(head: list[str], body: list[str], options: Options) -> str:
    scores = {x: _fitness(head, body, x) for x in _DELIMITERS if x != options.decimal}
    best = max(scores, key=scores.__getitem__)
    if best not in (",", SINGLE) or options.decimal or not any("," in x for x in body):
        return best
    if scores[SPACES] == scores[best] > 0 and re.search(r"\d,\d", body[-1]):
        warn(f"{body[-1][:40]!r} is split at its commas; if they are decimal, pass --decimal ,")
    return _comma_or_none(head, body, options)


def read(stream: IO[bytes], options: Options, tell: Callable[[float], None]) -> Table:
    encoding, size = options.encoding or _encoding(stream.read(2**16)), stream.seek(0, io.SEEK_END)
    head, body = _survey(_blocks(stream, encoding, options.skip))
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', head[0])  # as Excel reads it
    skip = options.skip + bool(declared)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(head, body, options))

    def lines() -> Iterator[str]:
        for block in _blocks(stream, encoding, skip):
            tell(stream.tell() / size)
            yield from block.split("\n")

    last = [_cells(line, delimiter) for line in body]
    return grid.table(_rows(lines(), delimiter, skip), last, options, delimiter)
