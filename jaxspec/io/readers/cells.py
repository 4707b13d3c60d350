"""What one cell of a table holds: a number as people write it, a gap, a date or text."""

import enum
import functools
import math
import re
import unicodedata
from collections.abc import Iterable

from jaxspec.io.readers import dates

_GAPS = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
_BLOTS = "-–—*"  # any run of these is a gap
_PLAIN = str.maketrans({"−": "-", "’": "'"})
_LONGEST = 400  # characters in a number or a date
_NEGATIVE = re.compile(r"\((..+)\)|(.*[.,]\d+)-")  # as accountants write it
_MONEY = re.compile(r"([+-]?)[$€£¥₹] ?(.*)|(.*?) ?[$€£¥₹%]")


class Kind(enum.Enum):
    GAP, NUMBER, DATE, TEXT = range(4)


def _pattern(decimal: str, grouping: str) -> re.Pattern:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<mark>[{grouping} '])\d{{3}}((?P=mark)\d{{3}})*"
    return re.compile(rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([ed][+-]?\d+)?", re.I)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_gap(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _GAPS or text in ("?", ".") or not text.strip(_BLOTS)


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, NaN for a gap, or None if it is neither."""
    if is_gap(cell):
        return math.nan
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN).strip().lower()
    if len(text) > _LONGEST or any(x.isdigit() > x.isdecimal() for x in cell):  # as in 10³
        return None
    if re.fullmatch("[+-]?inf(inity)?", text):
        return float(text)
    if owed := _NEGATIVE.fullmatch(text):
        text = "-" + "".join(owed.groups(""))
    if money := _MONEY.fullmatch(text):
        text = "".join(money.groups(""))
    if not (match := _NUMBER[decimal].fullmatch(text)):
        return None
    text = text.replace(match["mark"], "") if match["mark"] else text
    return float(text.replace(decimal, ".").replace("d", "e"))


@functools.lru_cache(2**14)
def kind(cell: str) -> Kind:
    if is_gap(cell):
        return Kind.GAP
    if any(number(cell, mark) is not None for mark in ".,"):
        return Kind.NUMBER
    return Kind.DATE if dates.formats(cell) else Kind.TEXT


def starts_with_number(text: str) -> bool:
    """Whether a line starts with a number, whatever its delimiter is."""
    return re.match(r"\s*\W{0,3}\d", text) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The commoner mark among the cells that can be read with one mark only."""
    fitting = ([mark for mark in ".," if number(cell, mark) is not None] for cell in cells)
    sure = [marks[0] for marks in fitting if len(marks) == 1]
    return max(".,", key=sure.count) if sure else None
