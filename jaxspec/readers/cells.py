"""What one cell of a text table holds: a number as people write it, a gap, a date or text."""

import math
import re
import unicodedata
from collections.abc import Iterable

_GAPS = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing"}
_GAPS |= {"-", "--", "–", "—", "?", "."}
_PLAIN = str.maketrans({"−": "-", "’": "'"})
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}[-/]\d{1,2}$|\d{1,2}:\d\d"
    r"|(\d{1,2}[- .]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- .,]+\d",
    re.IGNORECASE,
)


def _pattern(decimal: str, grouping: str) -> re.Pattern:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<mark>[{grouping} '])\d{{3}}((?P=mark)\d{{3}})*"
    return re.compile(rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([ed][+-]?\d+)?", re.I)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def is_date(cell: str) -> bool:
    return _DATE.match(cell.strip()) is not None


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, NaN for a gap, or None if it is neither."""
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN).strip().lower()
    if text in _GAPS:
        return math.nan
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    if not (match := _NUMBER[decimal].fullmatch(text)):
        return None
    text = text.replace(match["mark"], "") if match["mark"] else text
    return float(text.replace(decimal, ".").replace("d", "e"))


def is_number(cell: str) -> bool:
    return not is_gap(cell) and any(number(cell, mark) is not None for mark in ".,")


def decimal_marks(cells: Iterable[str]) -> list[str]:
    """The decimal mark of each cell that can be read with one mark only."""
    fitting = ([mark for mark in ".," if number(cell, mark) is not None] for cell in cells)
    return [marks[0] for marks in fitting if len(marks) == 1]
