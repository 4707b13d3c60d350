"""Which columns hold times. A name may suggest one, but the values decide."""

import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io.readers.table import Column

# The names of each field of a time, with its lowest and highest values.
_YEAR = "year|yr|yy|yyyy", 0, 9999
_DAY_OF_YEAR = "doy|jday|yday|day|day.?of.?year", 0, 367
_DATE = ("month|mon|mo|mm|quarter|qtr", 1, 12), ("day|dy|dd", 1, 31)
_CLOCK = ("hour|hr|hh", 0, 24), ("minute|min|mn|mm", 0, 60), ("second|sec|ss", 0, 61)
_TIME_WORD = re.compile(
    r"t|(date|unix)?time(stamp)?|date|year|index|sample|seconds?|secs?|ms|millis|micros|epoch|elapsed"
)
_MOST = 0.8  # of the steps of a time column are as they should be


def _is_named(column: Column) -> bool:
    words = (re.findall(r"[^\W\d_]+", name.lower())[:1] for name in column.names)
    return any(word and _TIME_WORD.fullmatch(word[0]) for word in words)


@np.errstate(all="ignore")
def steadiness(column: Column) -> float:
    """The share of its steps that are equal; or under a name like "time", that go one way."""
    if column.head is None or np.iscomplexobj(column.head):
        return float(bool(column.dated))
    rows = np.flatnonzero(np.isfinite(column.head))
    steps = np.diff(column.head[rows].astype(float)) / np.diff(rows)
    if len(moves := steps[steps != 0]) < 2:
        return 0
    if _is_named(column):
        return float(max(np.mean(moves > 0), np.mean(moves < 0)))
    equal = np.isclose(moves, np.quantile(moves, 0.5, method="lower"), 0.01, 0)
    return float(equal.mean()) * (column.rate is None and 3 * len(moves) > len(steps))


def _is_field(column: Column, field: tuple[str, int, int]) -> bool:
    """Whether it has the field's name and range, in whole numbers or in steady steps."""
    names, low, high = field
    if column.head is None or not re.fullmatch(names, column.name.lower()):
        return False
    x = np.real(column.head[np.isfinite(column.head)])
    whole = field is _CLOCK[-1] or np.all(x % 1 == 0) or steadiness(column) >= _MOST
    return bool(whole and np.all((low <= x) & (x <= high)))


def _group(columns: Sequence[Column], start: int, chosen: list[int]) -> range:
    """The columns from here on that make up one time: a date or a year, and the finer fields."""
    first = columns[start]
    end, choices = start + (first.dated or 1), []
    if first.dated == 1 and ":" not in first.example:
        choices = [_CLOCK]
    elif _is_field(first, _YEAR):
        choices = [(*_DATE, *_CLOCK), (_DAY_OF_YEAR, *_CLOCK)]
    for fields in choices:
        pairs = zip(range(start + 1, len(columns)), fields, strict=False)
        fits = [i not in chosen and _is_field(columns[i], field) for i, field in pairs]
        end = max(end, start + 1 + [*fits, False].index(False))
    return range(start, end)


def find(columns: Sequence[Column], chosen: list[int], time: int | None) -> list[range]:
    """The indices of the columns that make up each time in the table, or only the given `time`."""
    groups, index = [], 0
    while index < len(columns):
        group = range(index, index + 1) if index in chosen else _group(columns, index, chosen)
        if time in group:
            return [group]
        # After a first clock, a column that merely starts evenly may be a smooth signal.
        likely = columns[index].dated or _is_named(columns[index]) or not (chosen and groups)
        if len(group) > 1 or (
            index not in chosen and likely and steadiness(columns[index]) >= _MOST
        ):
            groups.append(group)
        index = group.stop
    return groups
