"""Time columns: which they are, and whether they have holes or repeats, or run backwards."""

import contextlib
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.inputs.times import Sampling
from jaxspec.inputs.times import place as placed
from jaxspec.io.readers import stamps
from jaxspec.io.readers.table import Column, Loaded
from jaxspec.runtime.warning import warn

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
_MOST = 0.8  # of the steps of a time column are as they should be
_LISTED = 3


class Timing(NamedTuple):
    """With --time, the rows to keep and their places. Without it, a column that has a rate."""

    rows: Any = slice(None)
    sampling: Sampling | None = None
    name: str = ""


def _is_named(column: Column) -> bool:
    words = (re.findall(r"[^\W\d_]+", name.lower())[:1] for name in column.names)
    return any(word and _TIME_WORD.fullmatch(word[0]) for word in words)


def _counts_time(column: Column) -> bool:
    """Whether a column mostly has equal steps, or has a name like "time" and runs one way."""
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
    """The indices of the columns that make up each time in the table, or only the given `time`."""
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


def _shown(time: Any) -> str:
    return f"{time:.15g}" if isinstance(time, float) else str(time.item())


class _Clock(NamedTuple):
    name: str  # as --time takes it
    times: np.ndarray
    rows: np.ndarray  # those that have a time
    lines: np.ndarray  # of every row, or its number from 1
    place: str
    rival: np.ndarray | None  # a reading of its dates that is as likely, and has other steps
    wraps: bool

    def at(self, index: Any) -> str:
        return f"{self.place} {self.lines[self.rows[index]]}"

    def repeats(self, rows: np.ndarray) -> str:
        listed = ", ".join(dict.fromkeys(_shown(x) for x in self.times[rows[:_LISTED]]))
        first = self.at(rows[0])
        listed += ", …" * (len(rows) > _LISTED)
        return f"the time is repeated in {len(rows)} of the rows ({listed}), first in {first}"


def _warn(clock: _Clock, coarse: bool) -> bool:
    """Warn of a time column's faults, and return whether it is regular. `coarse` allows repeats."""
    spans, flag = stamps.spans(clock.times), f"--time {clock.name}"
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
        warn("the rows are taken as they stand, but " + "; and ".join(notes))
    return not notes


def _clock(columns: Sequence[Column], group: list[int], loaded: Loaded, count: int) -> _Clock:
    parts, column = [loaded.times[i] for i in group], columns[group[0]]
    name = shlex.quote(column.name) if column.name else str(group[0])
    if any(len(x) != count or x.dtype.kind not in "iufmM" for x in parts):
        raise ValueError(f"--time {name} does not hold one time for each sample")
    rows = np.flatnonzero(np.all([np.isfinite(x).reshape(count, -1).any(1) for x in parts], 0))
    parts = [x[rows] for x in parts]
    if len(rows) < 3 or not (readings := stamps.likeliest(parts)):
        raise ValueError(f"--time {name} holds too few times, or dates in several orders")
    times, other = readings[0], readings[-1]
    rival = other if column.dated and np.any(np.diff(other) != np.diff(times)) else None
    lines = np.arange(1, count + 1) if loaded.lines is None else np.asarray(loaded.lines)
    place, wraps = "row" if loaded.lines is None else "line", np.any(parts[0][1:] < parts[0][:-1])
    return _Clock(name, times, rows, lines, place, rival, bool(wraps))


def _without_copies(clock: _Clock, samples: list[np.ndarray]) -> _Clock:
    """Drop the rows that repeat a time, if all of them copy the row before."""
    rows, repeats = clock.rows, np.flatnonzero(clock.times[1:] == clock.times[:-1]) + 1
    if len(repeats) == len(rows) - 1:
        raise ValueError(f"--time {clock.name} has the same time in every row")
    same = all(np.array_equal(x[rows[repeats]], x[rows[repeats - 1]], True) for x in samples)
    if not (len(repeats) and same):
        return clock
    warn(f"{clock.repeats(repeats)}; those rows are copies, and were dropped")
    return clock._replace(times=np.delete(clock.times, repeats), rows=np.delete(rows, repeats))


@np.errstate(all="ignore")
def place(
    columns: Sequence[Column], group: list[int], loaded: Loaded, samples: list[np.ndarray]
) -> Timing:
    """Place the samples as `times=` would."""
    clock = _clock(columns, group, loaded, len(samples[0]))
    lost = ~np.all(np.isnan(samples), 0)
    lost[clock.rows] = False
    if lost.any():
        raise ValueError(f"{clock.place} {clock.lines[lost.argmax()]} has no time that can be read")
    if clock.rival is not None and clock.times.dtype.kind == "M":
        ends = " or ".join(_shown(x[-1]) for x in (clock.times, clock.rival))
        raise ValueError(
            f"--time {clock.name} may have the day or the month first, so its last time is {ends}; "
            "write the dates with the year first, or pass --fs in place of --time"
        )
    clock = _without_copies(clock, samples)
    found = placed(clock.times, len(clock.rows), False, lambda i: f"the time in {clock.at(i)}")
    seconds = found.clock.seconds or bool(_SECONDS.fullmatch(columns[group[0]].name))
    found = found._replace(clock=found.clock._replace(seconds=seconds))
    return Timing(clock.rows, found, clock.name)


@np.errstate(all="ignore")
def check(columns: Sequence[Column], groups: list[list[int]], loaded: Loaded, count: int) -> Timing:
    """Warn of each clock's faults, and name the first that would give a rate."""
    clocks, hint = [], ""
    for group in groups:
        with contextlib.suppress(ValueError):  # then it is no clock
            clocks.append(_clock(columns, group, loaded, count))
    coarse = any(x.wraps and np.all(stamps.spans(x.times) > 0) for x in clocks)
    for clock in clocks:
        counts = clock.times.dtype.kind == "f" and np.all(np.diff(clock.times) == 1)
        if len(clock.rows) == count and _warn(clock, coarse) and not counts and not hint:
            hint = clock.name
    return Timing(name=hint)
