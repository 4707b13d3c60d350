"""Time columns: which they are, and whether they have holes or repeats, or run backwards."""

import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.readers.table import Column, Loaded
from jaxspec.records.times import Grid, regular

_FIELDS = (
    "year|yr|yy|yyyy",
    "month|mon|mo|mm|quarter|qtr",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "second|sec|ss",
)
_DAY_OF_YEAR = "doy|jday|yday|day|day.?of.?year"
_TIME_WORD = re.compile(
    r"t|(date|unix)?time(stamp)?|date|year|index|sample|seconds?|secs?|ms|millis|micros|epoch|elapsed"
)
_SECONDS = re.compile(r".*[\W_](s|secs?|seconds)\W*|s|secs?|seconds|unix.*", re.IGNORECASE)
_WRAPS = (7, 12, 24, 60, 100, 360, 1000, 3600, 10_000, 86_400, *(2**bits for bits in range(3, 33)))
_MOST = 0.8  # of the steps of a time column are as they should be
_LISTED = 3


class Timing(NamedTuple):
    """With --time, the rows to keep and their grid. Without it, a column that would give a rate."""

    rows: Any = slice(None)
    grid: Grid | None = None
    name: str = ""


def _is_named(column: Column) -> bool:
    words = (re.findall(r"[^\W\d_]+", name.lower())[:1] for name in column.names)
    return any(word and _TIME_WORD.fullmatch(word[0]) for word in words)


def _counts_time(column: Column) -> bool:
    """Whether it mostly runs in equal steps, or runs one way under a name such as "time"."""
    if column.head is None or np.iscomplexobj(column.head):
        return False
    rows = np.flatnonzero(np.isfinite(column.head))
    steps = np.diff(column.head[rows].astype(float)) / np.diff(rows)
    if len(moves := steps[steps != 0]) < 2:
        return False
    if _is_named(column):
        return bool(max(np.mean(moves > 0), np.mean(moves < 0)) >= _MOST)
    equal = np.isclose(moves, np.quantile(moves, 0.5, method="lower"), 0.01, 0)
    return column.rate is None and equal.mean() >= _MOST and 3 * len(moves) > len(steps)


def _group(columns: Sequence[Column], start: int) -> list[int]:
    """The columns from here on that make up one time: a date or a year, and the finer fields."""

    def is_field(index: int, field: str) -> bool:
        known = index < len(columns) and columns[index].head is not None
        return known and re.fullmatch(field, columns[index].name.lower()) is not None

    dated = columns[start].dated and ":" not in columns[start].example
    after = columns[start + 1 : start + 2]
    if dated and after and after[0].dated and re.match(r"\s*\d+:", after[0].example):
        return [start, start + 1]
    fields = _FIELDS[3:] if dated else _FIELDS[1:] if is_field(start, _FIELDS[0]) else ()
    if is_field(start, _FIELDS[0]) and is_field(start + 1, _DAY_OF_YEAR):
        fields = _DAY_OF_YEAR, *_FIELDS[3:]
    count = [*(is_field(i, x) for i, x in enumerate(fields, start + 1)), False].index(False)
    return list(range(start, start + count + 1))


def find(columns: Sequence[Column], chosen: list[int], time: int | None) -> list[list[int]]:
    """The columns of each clock; or only of that which holds the column `time`."""
    groups, index = [], 0
    with np.errstate(all="ignore"):
        while index < len(columns):
            group = _group(columns, index)
            if time in group:
                return [group]
            column = columns[index]
            # After a first clock, a column that merely starts evenly may be a smooth signal.
            plain = (_is_named(column) or not (chosen and groups)) and _counts_time(column)
            if (len(group) > 1 or column.dated or plain) and not set(group) & set(chosen):
                groups.append(group)
            index += len(group)
    return groups


def _calendar(fields: Sequence[np.ndarray], start: np.ndarray | None = None) -> np.ndarray | None:
    """Datetimes from the year, the month and so on; or from a date, the hour and so on."""
    if not all(np.all((x >= 0) & (x < 10_000)) for x in fields):
        return None
    if start is None:
        year, month, *fields = fields
        if not np.all((year > 0) & (month >= 1) & (month <= 12)):
            return None
        year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
        start = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]").astype("M8[us]")
        if fields and not np.all((fields[0] >= 1) & (fields[0] <= 31)):
            return None
        fields, units = [x - (i == 0) for i, x in enumerate(fields)], (86_400, 3600, 60, 1)
    else:
        units = (3600, 60, 1)
    seconds = sum((x * unit for x, unit in zip(fields, units, strict=False)), np.zeros(len(start)))
    return start + np.round(1e6 * seconds).astype(np.int64).astype("m8[us]")


def _unwrapped(x: np.ndarray) -> Iterator[np.ndarray]:
    """A counter, as if it went on past each usual place at which one starts again."""
    low, high, steps = x.min(), x.max(), np.diff(x, prepend=x[0])
    wraps = steps < (low - high) / 2
    if not wraps.any() or np.median(steps) < 0:
        return
    if low == 1 and high in (31, 365, 366):  # days of a month or a year
        yield np.cumsum(np.where(wraps & (x == 1), 1, steps))
    own = [high - low + np.median(steps)] * int(wraps.sum() > 1)
    yield from (x + size * np.cumsum(wraps) for size in (*_WRAPS, *own) if high <= size <= 2 * high)


def _of_numbers(x: np.ndarray) -> Iterator[np.ndarray]:
    yield x
    yield from _unwrapped(x)
    digits = len(f"{x.max():.0f}")
    if x.min() >= 0 and digits in (6, 8, 10, 12, 14) and np.all(x == np.round(x)):  # 20240131
        fields = [x // 10**place % 100 for place in range(digits - 6, -1, -2)]
        year = x // 10 ** (digits - 4)
        if (
            year.min() > 1500
            and year.max() < 2200
            and (found := _calendar([year, *fields])) is not None
        ):
            yield found
    if x.min() >= 0 and 100 <= x.max() < 240_000 and np.all(x % 100 < 60):  # 235959
        yield x % 100 + 60 * (x // 100 % 100) + 3600 * (x // 10_000)


def _of_fields(fields: list[np.ndarray]) -> Iterator[np.ndarray]:
    """A year is followed by a month, a quarter or a day of the year."""
    year, second, *rest = fields
    found = [_calendar(fields), _calendar([year, 3 * second - 2, *rest])]
    if (january := _calendar([year, 1 + 0 * year])) is not None:
        found.append(_calendar([24 * (second - 1) + sum(rest[:1]), *rest[1:]], january))
    yield from (x for x in found if x is not None)


def _readings(parts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The times that these columns may stand for, the plainest first."""
    first, *rest = parts
    if first.dtype.kind == "M":
        for date in (x for x in first.T if not np.isnat(x).any()):
            if rest and rest[0].ndim > 1:  # a time of day
                joined = date + rest[0][:, 0]
            else:
                joined = _calendar(rest, date) if rest else None
            yield date if joined is None else joined
    elif first.dtype.kind == "m":
        yield first[:, 0]
        for x in _unwrapped(first[:, 0] / np.timedelta64(1, "s")):
            yield np.round(1e6 * x).astype(np.int64).astype("m8[us]")
    elif rest:
        yield from _of_fields(parts)
    else:
        yield from _of_numbers(first.astype(float))


def _spans(times: np.ndarray) -> np.ndarray:
    """Each step, over the usual one."""
    steps = np.diff(times).astype(float)
    moves = steps[steps != 0]
    return steps / np.quantile(moves, 0.5, method="lower") if len(moves) else steps


def _best(parts: list[np.ndarray]) -> np.ndarray | None:
    """The reading with the fewest odd steps. In a tie, a date beats its bare digits."""
    scored = (
        (np.sum(np.abs(_spans(x) - 1) > 0.5), x.dtype.kind != "M", x) for x in _readings(parts)
    )
    return min(scored, key=lambda x: x[:2], default=[None])[-1]


def _shown(time: Any) -> str:
    return f"{time:.15g}" if isinstance(time, float) else str(time.item())


class _Clock(NamedTuple):
    name: str  # as --time takes it
    times: np.ndarray
    lines: np.ndarray  # of each time, or its row from 1
    place: str

    def at(self, index: Any) -> str:
        return f"{self.place} {self.lines[index]}"

    def repeats(self, rows: np.ndarray) -> str:
        listed = ", ".join(dict.fromkeys(_shown(x) for x in self.times[rows[:_LISTED]]))
        first = self.at(rows[0])
        listed += ", …" * (len(rows) > _LISTED)
        return f"the time is repeated in {len(rows)} of the rows ({listed}), first in {first}"


def _warn(clock: _Clock, coarse: bool) -> bool:
    """Whether it is regular. If `coarse`, a finer column may part the rows that it repeats."""
    spans, flag = _spans(clock.times), f"--time {clock.name}"
    repeats, back, jumps = (np.flatnonzero(x) + 1 for x in (spans == 0, spans < 0, spans > 1.75))
    notes = []
    if len(repeats) and not coarse:
        notes.append(f"{clock.repeats(repeats)}; {flag} drops rows that are mere copies")
    if len(back):
        notes.append(
            f"the time turns back at {clock.at(back[0])}; sort or split the rows, and see {flag}"
        )
    elif len(jumps):
        more = f" and {len(jumps) - 1} more" * (len(jumps) > 1)
        notes.append(
            f"the time jumps at {clock.at(jumps[0])}{more}; {flag} turns the holes into gaps"
        )
    if not len(back) and clock.times[-1] < clock.times[0]:
        notes.append(f"the newest row is first; {flag} turns them round")
    if notes:
        warnings.warn("the rows are taken as they stand, but " + "; and ".join(notes), stacklevel=1)
    return not notes


def _placed(clock: _Clock, samples: list[np.ndarray], rows: np.ndarray, seconds: bool) -> Timing:
    """On the grid that `times=` would give, without the rows that copy the one before."""
    repeats = np.flatnonzero(clock.times[1:] == clock.times[:-1]) + 1
    if len(repeats):
        note = clock.repeats(repeats)
        if not all(np.array_equal(x[rows[repeats]], x[rows[repeats - 1]], True) for x in samples):
            raise ValueError(f"{note}, with other samples; average those, or give finer times")
        warnings.warn(f"{note}; those rows are copies, and were dropped", stacklevel=1)
    kept = np.delete(np.arange(len(rows)), repeats)
    grid = regular(clock.times[kept], len(kept), lambda i: f"the time in {clock.at(kept[i])}")
    own = grid.clock._replace(seconds=grid.clock.seconds or seconds)
    return Timing(rows[kept], grid._replace(clock=own), clock.name)


def check(
    columns: Sequence[Column],
    groups: list[list[int]],
    loaded: Loaded,
    samples: list[np.ndarray],
    use: bool,
) -> Timing:
    """Warn of each clock's faults; or, with `use`, place the samples by the only one."""
    count, hint = len(samples[0]), ""
    lines = np.arange(1, count + 1) if loaded.lines is None else np.asarray(loaded.lines)
    place, clocks = "row" if loaded.lines is None else "line", []
    with np.errstate(all="ignore"):
        for group in groups:
            parts, column = [loaded.times[i] for i in group], columns[group[0]]
            name = shlex.quote(column.name) if column.name else str(group[0])
            if any(len(x) != count or x.dtype.kind not in "iufmM" for x in parts):
                if use:
                    raise ValueError(f"--time {name} does not hold one time for each sample")
                continue
            known = np.all([np.isfinite(x).reshape(count, -1).any(1) for x in parts], 0)
            if use and (lost := ~known & ~np.all(np.isnan(samples), 0)).any():
                raise ValueError(f"{place} {lines[lost.argmax()]} has no time that can be read")
            rows = np.flatnonzero(known)
            times = _best([x[rows] for x in parts]) if len(rows) > 2 else None
            if times is not None:
                clocks.append((_Clock(name, times, lines[rows], place), rows, parts[0][rows]))
            elif use:
                raise ValueError(f"--time {name} holds too few times, or dates in several orders")
        if use:
            return _placed(
                clocks[0][0],
                samples,
                clocks[0][1],
                bool(_SECONDS.fullmatch(columns[groups[0][0]].name)),
            )
        coarse = any(
            np.any(raw[1:] < raw[:-1]) and np.all(_spans(x.times) > 0) for x, _, raw in clocks
        )
        for clock, rows, _ in clocks:
            counts = clock.times.dtype.kind == "f" and np.all(np.diff(clock.times) == 1)
            if len(rows) == count and _warn(clock, coarse) and not counts and not hint:
                hint = clock.name
    return Timing(name=hint)
