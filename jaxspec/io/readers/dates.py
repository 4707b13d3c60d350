"""Dates and times of day. pandas reads them, in a format that is spelled out from an example."""

import functools
import re
from typing import Any

import numpy as np
import pandas as pd

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DAY = "(?:mon|tue|wed|thu|fri|sat|sun)"
# The parts of a time, and their formats. In a date, %1 and %2 are the day and the month.
_PARTS = {
    r"(?<=\d{8}T)\d{6}": "%H%M%S",
    r"^\d\d?:\d\d(?=[.,]\d)": "%M:%S",  # a spreadsheet's 59:59.9
    r"(?<=[\d ]) ?[+-]\d\d:?\d\d$(?<=.{11})|Z$": lambda x: " " * (x[0][0] == " ") + "%z",
    r"\d+:\d\d(:\d\d)?": lambda x: "%H:%M" + ":%S" * bool(x[1]),
    r"(?<=%S[.,:])\d+": "%f",
    r"%H(.*)[ap]m\b": r"%I\1%p",
    rf"\b{_DAY}([a-z]*)": lambda x: "%A" if x[1] else "%a",
    rf"^\d{{4}}(\W*{_MONTH}[a-z]*\W*)\d\d?": r"%Y\1%d",
    rf"(?<![\d%])\d\d?(?=\W*{_MONTH})": "%d",
    rf"({_MONTH}[a-z]*\W+)\d\d?(?=\W+\d)": r"\1%d",
    rf"({_MONTH}([a-z]*))(\W*)(\d\d(\d\d)?\b)?": lambda x: (
        ("%B" if x[2] else "%b") + x[3] + ("%Y" if x[5] else "%y" if x[4] else "")
    ),
    r"^\d{8}(?=.+%)": "%Y%m%d",
    r"^\d{4}([-/.] ?)\d\d?\1\d\d?": r"%Y\1%m\1%d",
    r"^\d{4}([-/])\d\d?$": r"%Y\1%m",
    r"\b\d\d?([-/.] ?)\d\d?\1\d\d(\d\d)?\b": lambda x: f"%1{x[1]}%2{x[1]}%{'Y' if x[2] else 'y'}",
    r"(?<=%d)(\W+)\d\d(\d\d)?\b": lambda x: x[1] + ("%Y" if x[2] else "%y"),
}
# Only the steps between times matter, so a zone's name need only tell whether it is summer time.
_SPELLINGS = {
    r" ?(?<![a-z])([a-z]{1,2}dt|[cewm]est|bst|mesz)$": " +0100",
    r" ?(?<![a-z])(?!oct$|sat$)([a-z]{2,3}[tz]|utc)$": " +0000",
    r"\b(utc|gmt)(?=[+-])": "",
    r"([ap])\.m\.": r"\1m",
    r"\bsept\b": "sep",
}
_FORMATS_IN_A_COLUMN = 8


def _respelled(text: str) -> str:
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text, flags=re.IGNORECASE)
    return " ".join(text.split())


@functools.lru_cache(2**12)
def formats(cell: str) -> tuple[str, ...]:
    """The formats that a cell may have: none, one, or with the day and with the month first."""
    text = _respelled(cell[:80])
    for pattern, code in _PARTS.items():
        text = re.sub(pattern, code, text, count=1, flags=re.IGNORECASE)
    if (
        "%" in cell
        or not re.fullmatch(r"(%\w[-/.:, Tt_]{0,3})+", text)
        or not re.search("%[yYM]", text)
    ):
        return ()
    both = (text.replace("%1", a).replace("%2", b) for a, b in (("%d", "%m"), ("%m", "%d")))
    return tuple(dict.fromkeys(both))


def span(row: list[str]) -> int:
    """The most cells from the first on that read as one time: a date, a time of day, PM, a zone."""
    most = next((i for i in range(1, len(row)) if not re.search("[:a-zA-Z]", row[i])), len(row))
    return next((i for i in range(most, 0, -1) if formats(" ".join(row[:i]))), 0)


def _parsed(cells: pd.Series, form: str) -> np.ndarray:
    if not re.search("%[yY]", form) and form.startswith("%H:%M:%S"):  # the hours may pass 24
        return (
            np.datetime64("1900")
            + pd.to_timedelta(cells.str.replace(",", "."), errors="coerce").to_numpy()
        )
    found = pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_convert(None)
    return found.to_numpy()


def read(cells: Any) -> np.ndarray:
    """A pandas Series of texts as `Loaded` holds times, with NaT where a cell cannot be read."""
    first = next((x for x in cells.dropna().head(1000) if formats(x)), "")
    if re.match(r"\d{4}-\d\d", first) and not np.isnat(found := _parsed(cells, "ISO8601")).any():
        return found
    cells = cells.map(_respelled, "ignore") if first != _respelled(first) else cells.str.strip()
    late = cells.str.contains(r"[ T]24:00")  # which ends its day
    cells = cells.mask(late, cells[late].str.replace("24:00", "00:00"))
    found, dated = (
        np.full((len(cells), 2), np.datetime64("NaT", "us")),
        re.search("%[yY]", "".join(formats(first))),
    )
    left = cells.notna().to_numpy(copy=True)
    for _ in range(_FORMATS_IN_A_COLUMN):
        forms = next(filter(None, map(formats, cells[left].head(1000))), ())
        if not forms or bool(re.search("%[yY]", forms[0])) != bool(dated):
            break
        some = cells[left].iloc[:: left.sum() // 100 + 1]
        read = [np.sum(~np.isnat(_parsed(some, x))) for x in forms]
        for i, form in enumerate(forms):  # an order that fails in some rows needs no more work
            if read[i] == max(read):
                found[left, slice(i, i + 3 - len(forms))] = _parsed(cells[left], form)[:, None]
        left &= np.isnat(found).all(1)
    found += late.to_numpy()[:, None] * np.timedelta64(1, "D")
    return found if dated else found[:, 0] - np.datetime64("1900")
