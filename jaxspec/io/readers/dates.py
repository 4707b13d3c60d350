"""Dates and times of day, as loggers and spreadsheets write them."""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[ t_]|, )(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|[a-z]{3,4})? ?(?:([+-]\d\d?):?(\d\d)?)?$"
)
# Only the steps between times matter, so a zone's name need only tell whether it is summer time.
_SUMMER = re.compile("[a-z]{1,2}dt|[cewm]est|bst|mesz")
_SUFFIX = re.compile(r"[AaPp]\.?[Mm]\.?|[A-Z]{2,3}[TZ]|Z|UTC|(UTC|GMT)?[+-]\d\d?:\d\d")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})(?:\2 ?(\d{1,4})\.?)?|(\d{4})(\d\d)(\d\d)")
_WORDED = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:(\d{1,4})[- ./]*)?"
    rf"({'|'.join(MONTHS)})[a-z]*[- .,/]*(\d{{1,4}})(?:[- ,/]+(\d{{2,4}}))?"
)
_BASIC = re.compile(r"(?<=^\d{8})[t_](\d\d)(\d\d)(\d\d)")  # 20240131T235959
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[T ][\d:.]{5,18})?\n?)++")
_EPOCH, _SECOND = datetime.date(1970, 1, 1).toordinal(), 10**6
NEVER = np.iinfo(np.int64).min  # NumPy's NaT


def _midnight(year: str, month: str | int, day: str) -> int:
    """The start of a day, in microseconds. A two-digit year is 1969 to 2068, as in C."""
    full = int(year) + (0 if len(year) > 2 else 1900 if int(year) > 68 else 2000)
    try:
        return (datetime.date(full, int(month), int(day)).toordinal() - _EPOCH) * 86_400 * _SECOND
    except ValueError:
        return NEVER


@functools.lru_cache(2**12)
def _day(text: str) -> tuple[int, int]:
    """A date in microseconds, read with the day first and with the month first."""
    if worded := _WORDED.fullmatch(text):
        first, name, second, third = worded.groups()
        year, day = (third, second) if third else (second, first or "1")
        year, day = (day, year) if len(day) > 2 else (year, day)
        return (found := _midnight(year, MONTHS.index(name) + 1, day)), found
    if not (numeric := _NUMERIC.fullmatch(text)):
        return NEVER, NEVER
    a, mark, b, c = numeric.groups()[:4] if numeric[1] else (numeric[5], "", *numeric.groups()[5:])
    if len(a) == 4 and (c or mark != "."):
        return (found := _midnight(a, b, c or "1")), found
    return (_midnight(c, b, a), _midnight(c, a, b)) if c else (NEVER, NEVER)


def _since_midnight(clock: re.Match) -> int:
    hours, minutes, seconds, fraction, half, name, zone, zone_minutes = clock.groups("")
    if fraction and not seconds:  # a spreadsheet's 59:59.9
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    ahead = 60 * int(zone or 0) + int(zone[:1] + (zone_minutes or "0"))
    ahead += 60 * bool(not zone and _SUMMER.fullmatch(name))
    whole = 60 * (60 * hour + int(minutes) - ahead) + int(seconds or 0)
    return whole * _SECOND + int(fraction[:6].ljust(6, "0"))


def parse(cell: str) -> tuple[int, int, bool] | None:
    """Microseconds, with the day first and with the month first; and whether it has a date."""
    text = _BASIC.sub(r"t\1:\2:\3", " ".join(cell.lower().split()))
    clock = _CLOCK.search(text)
    if clock and len(clock[1]) > 6:
        return None
    time = _since_midnight(clock) if clock else 0
    if clock and not clock.start():
        return time, time, False
    first, second = _day(text[: clock.start()] if clock else text)
    if first == second == NEVER:
        return None
    return first + time * (first != NEVER), second + time * (second != NEVER), True


def span(row: Sequence[str]) -> int:
    """The most cells from the first on that read as one time: a date, a time of day, PM, a zone."""
    count = int(bool(parse(row[0])))
    while 0 < count < len(row) and parse(" ".join(row[: count + 1])):
        if not (_SUFFIX.fullmatch(cell := row[count].strip()) or (":" in cell and parse(cell))):
            break
        count += 1
    return count


def array(cells: Sequence[str], dated: bool) -> np.ndarray:
    """Both readings of each cell, shaped (cells, 2), with NaT where a cell cannot be read."""
    if dated and _ISO.fullmatch("\n".join(cells)):  # which NumPy reads many times faster
        with contextlib.suppress(ValueError):
            return np.array(cells, "M8[us]")[:, None].repeat(2, 1)
    found = (x[:2] if x and x[2] == dated else (NEVER, NEVER) for x in map(parse, cells))
    return np.array(list(found), np.int64).reshape(-1, 2).view("M8[us]" if dated else "m8[us]")
