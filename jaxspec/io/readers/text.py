"""Text tables: their encoding and their delimiter."""

import itertools
import re

import charset_normalizer
import clevercsv

from jaxspec.io.readers import cells, grid
from jaxspec.io.readers.cells import Kind
from jaxspec.io.readers.lines import SINGLE, SPACES, Lines, is_comment, split
from jaxspec.io.readers.table import Options, Table, check_count
from jaxspec.runtime.warning import warn

# Digits are the same in every legacy code page, so only names can come out wrong. Latin-1 has a
# letter for every byte.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_DECIMAL = re.compile(r"[-+]?[\d.]+,\d+(e[-+]?\d+)?", re.IGNORECASE)
_SAMPLE = 60  # lines


def _decoded(content: bytes, encoding: str | None) -> str:
    if encoding:
        return content.decode(encoding, "replace")
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
    # It ranks them by how much they look like prose, which a table does not.
    found = min(matches, key=lambda x: x.encoding != "utf_8" or b"\0" in content[:8], default=None)
    if found is None or re.search("[\1-\x08]", (text := str(found))[:9999]):
        raise ValueError(
            "it is a binary file of an unknown kind; the formats read are text tables, workbooks, "
            "Parquet, Feather, .npy, .npz, .mat, WAV, FLAC, Ogg, AIFF, EDF and BDF"
        )
    if not found.encoding.startswith("utf"):
        warn(
            "the file is not UTF-8, so it was read as Windows-1252; if a name looks wrong, "
            "see --encoding"
        )
    return text


def _sample(lines: Lines, skip: int) -> list[str]:
    """Lines that stand for the table: those that start with a number, if most do; or the last."""

    def with_digits(numbers: range) -> list[str]:
        found = (x for x in map(lines.__getitem__, numbers) if re.search(r"\d", x))
        return list(itertools.islice(itertools.filterfalse(is_comment, found), 2 * _SAMPLE))[::-1]

    spread = with_digits(range(len(lines), skip, -(len(lines) // _SAMPLE | 1)))
    if 2 * len(found := list(filter(cells.starts_with_number, spread))) > len(spread):
        return found
    last = with_digits(range(len(lines), skip, -1))
    return last[-max(len(last) // 2, 12) :]


def _comma_or_none(lines: list[str], options: Options) -> str:
    """Decide whether lines such as 1,5 are one column with decimal commas, or two columns."""
    rows = [(x, split(x, ",")) for x in lines if x.strip() and not is_comment(x)]
    words = [row for _, row in rows if Kind.TEXT in map(cells.kind, row)]
    data = [(x, len(row)) for x, row in rows if row not in words]
    if sum(cells.kind(x) is not Kind.TEXT for x, _ in data) <= 0.9 * len(data):
        return ","
    if words:
        return "," if len(words[-1]) > 1 else SINGLE
    if len({width for _, width in data}) > 1:
        return SINGLE
    if options.columns == 1:
        raise ValueError(
            f"{lines[-1].strip()[:40]!r} could be one number or two columns; pass --decimal , for "
            "the first, or --column 0 or --column 1 for the second"
        )
    return ","


def _delimiter(head: list[str], body: list[str], options: Options) -> str:
    """Spaces part the columns only if no mark does. A comma between digits may be no such mark."""
    marks = [x for x in "\t;|" if 2 * sum(x in line for line in body) > len(body)]
    marks = marks or ["\t" if options.decimal == "," else ","]
    dialect = clevercsv.Sniffer().detect(text := "\n".join(body[-_SAMPLE:]), marks)
    found, words = dialect and dialect.delimiter, [split(x, SPACES) for x in body]
    if 2 * sum(len(x) > 1 for x in words) > len(words):
        decimal = all(_DECIMAL.fullmatch(x) for row in words for x in row if "," in x)
        names = [x for x in head if x.strip() and not re.search(r"\d,\d", x)]
        if found == "," and decimal and not names and Kind.TEXT in map(cells.kind, words[-1]):
            raise ValueError(
                f"if the commas in {body[-1][:40]!r} are decimal marks, pass --decimal , ; if they "
                "part its columns, pass --delimiter ,"
            )
        if not found or (found == "," and decimal and "," not in "".join(names[-1:])):
            return SPACES
    if found not in (",", "", None) or options.decimal or "," not in text:
        return found or SINGLE
    return _comma_or_none(head + body, options)


def table(text: str, options: Options) -> Table:
    lines = Lines(text)
    if len(lines) <= options.skip or not lines.content.strip():
        raise ValueError("it is empty")
    check_count(len(lines) // 2)  # some may be blank; the exact count is later
    head = [lines[i + 1] for i in range(options.skip, min(len(lines), options.skip + _SAMPLE))]
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', head[0])  # as Excel reads it
    options = options._replace(skip=options.skip + bool(declared))
    body = _sample(lines, options.skip)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(head, body, options))
    return grid.table(lines, body, options._replace(delimiter=delimiter))


def read(content: bytes, options: Options) -> Table:
    return table(_decoded(content, options.encoding), options)
