"""The rows held against a time column: placed on its times, or else checked for its faults."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.inputs import times as library
from jaxspec.inputs.clock import UNEVEN
from jaxspec.inputs.times import Sampling
from jaxspec.io.readers import stamps
from jaxspec.io.readers.columns import label
from jaxspec.io.readers.table import Column, Loaded, check_count
from jaxspec.runtime.warning import warn

_SECONDS = re.compile(r".*[\W_](s|secs?|seconds)\W*|s|secs?|seconds|unix.*", re.IGNORECASE)


class Timing(NamedTuple):
    """The rows to keep; with --time their places, and without it a column that has a rate."""

    rows: Any = slice(None)
    sampling: Sampling | None = None
    name: str = ""


class _Clock(NamedTuple):
    name: str  # as --time takes it
    times: np.ndarray
    rows: np.ndarray  # those that have a time
    rival: np.ndarray | None  # a reading of its dates that is as likely, and has other steps

    def without(self, indices: np.ndarray) -> "_Clock":
        times, rows = (np.delete(x, indices) for x in (self.times, self.rows))
        return self._replace(times=times, rows=rows)


class Rows:
    """The loaded rows of a table. `on_grid` tells that the command cannot take uneven times."""

    def __init__(
        self, columns: Sequence[Column], loaded: Loaded, samples: list[np.ndarray], on_grid: bool
    ) -> None:
        self._columns, self._loaded, self._samples = columns, loaded, samples
        self._on_grid, self._empty = on_grid, np.all(np.isnan(samples), 0)

    def _at(self, row: Any) -> str:
        lines = self._loaded.lines
        return f"row {row + 1}" if lines is None else f"line {lines[row]}"

    def _first(self, rows: np.ndarray) -> str:
        return self._at(rows[0]) + f" and {len(rows) - 1} more" * (len(rows) > 1)

    def _clock(self, group: range) -> _Clock:
        parts = [self._loaded.times[i] for i in group if i in self._loaded.times]
        name, count = label(self._columns, group[0]), len(self._empty)
        if any(len(x) != count or x.dtype.kind not in "iufmM" for x in parts):
            raise ValueError(f"--time {name} does not hold one time for each sample")
        rows = np.flatnonzero(np.all([np.isfinite(x).reshape(count, -1).any(1) for x in parts], 0))
        parts = [x[rows] for x in parts]
        if len(rows) < 3 or not (readings := stamps.likeliest(parts)):
            raise ValueError(f"--time {name} holds too few times that can be read in one way")
        times, other = readings[0], readings[-1]
        differs = parts[0].dtype.kind == "M" and np.any(np.diff(other - times))
        return _Clock(name, times, rows, other if differs else None)

    def _copies(self, clock: _Clock) -> np.ndarray:
        """The rows that repeat a time, if all of them copy the row before."""
        rows, repeats = clock.rows, np.flatnonzero(clock.times[1:] == clock.times[:-1]) + 1
        if len(repeats) == len(rows) - 1:
            raise ValueError(f"column {clock.name} has the same time in every row")
        same = (np.array_equal(x[rows[repeats]], x[rows[repeats - 1]], True) for x in self._samples)
        return repeats if all(same) else repeats[:0]

    def _sampling(self, clock: _Clock) -> tuple[np.ndarray, Sampling, str]:
        """The rows to keep, their places, and a note on any copies that were dropped."""
        copies = self._copies(clock)
        note = (
            f"the row before is copied at {self._first(clock.rows[copies])}" if len(copies) else ""
        )
        _, times, rows, *_ = clock.without(copies)
        found = library.place(times, len(rows), False, lambda i: f"the time in {self._at(rows[i])}")
        check_count(found.size)
        if self._on_grid and found.clock.kind == UNEVEN:
            raise ValueError(f"the times in column {clock.name} are uneven, and this needs a grid")
        return rows, found, note

    def _tried(self, clock: _Clock) -> tuple[np.ndarray, Sampling, str] | ValueError:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._sampling(clock)
        except ValueError as error:
            return error

    def _idle(self, clock: _Clock) -> np.ndarray:
        """The rows with no sample, if they are few and may be events that break the grid."""
        idle = np.flatnonzero(self._empty[clock.rows])
        if not 0 < 2 * len(idle) < len(clock.rows):
            return idle[:0]
        tried = self._tried(clock)
        if isinstance(tried, tuple) and tried[1].clock.on_grid:  # unless they made that grid finer
            return idle[:0] if np.median(np.abs(np.diff(tried[1].places))) == 1 else idle
        return idle

    def _events(self, clock: _Clock) -> np.ndarray:
        """The rows with no sample that the grid of the others has no room for."""
        tried = self._tried(clock.without(idle)) if len(idle := self._idle(clock)) else None
        if not isinstance(tried, tuple) or tried[1].clock.kind == UNEVEN:
            return idle[:0]
        rows, found, _ = tried
        idle = idle[(rows[0] < idle) & (idle < rows[-1])]
        before = np.searchsorted(rows, idle) - 1
        return idle[idle - rows[before] >= np.abs(np.diff(found.places))[before]]

    @np.errstate(all="ignore")
    def placed(self, group: range) -> Timing:
        """Place the samples as `times=` would."""
        clock = self._clock(group)
        lost = ~self._empty
        lost[clock.rows] = False
        if lost.any():
            raise ValueError(f"{self._at(lost.argmax())} has no time that can be read")
        if clock.rival is not None:
            ends = " or ".join(str(x[-1].item()) for x in (clock.times, clock.rival))
            raise ValueError(
                f"--time {clock.name} may have the day or the month first, so its last time is "
                f"{ends}; write the dates with the year first, or pass --fs in place of --time"
            )
        # A true gap that is dropped here comes back as a hole in the grid.
        rows, found, note = self._sampling(clock.without(self._idle(clock)))
        if note:
            warn(f"{note}; the copies were dropped")
        seconds = found.clock.seconds or bool(_SECONDS.fullmatch(self._columns[group[0]].name))
        return Timing(rows, found._replace(clock=found.clock._replace(seconds=seconds)), clock.name)

    def _objection(self, clock: _Clock) -> str:
        """What --time would refuse or change. It is advised only where it would work."""
        if isinstance(tried := self._tried(clock), ValueError):
            return str(tried)
        rows, found, note = tried
        jumps = rows[1:][np.abs(np.diff(found.places)) > 1]
        notes = [note, f"the time jumps at {self._first(jumps)}" if len(jumps) else ""]
        notes += ["the times are uneven"] * (found.clock.kind == UNEVEN)
        notes += ["the newest row is first"] * bool(found.places[0])
        advice = f"; --time {clock.name} puts the rows at their times" * (clock.rival is None)
        return " and ".join(filter(None, notes)) + advice * any(notes)

    @np.errstate(all="ignore")
    def as_they_stand(self, groups: list[range]) -> Timing:
        """Leave out events, warn of each clock's faults, and name the first that gives a rate."""
        clocks, hint, rows = [], "", np.arange(len(self._empty))
        for group in groups:
            with contextlib.suppress(ValueError):  # then it is no clock
                clocks.append(self._clock(group))
        clocks = [x for x in clocks if len(x.rows) == len(rows)]
        if len(events := np.unique([i for x in clocks for i in self._events(x)]).astype(int)):
            warn(f"left out, having no sample and no step of the clock: {self._first(events)}")
        for clock in clocks:
            if clock.times.dtype.kind in "iuf" and np.all(np.diff(clock.times) == 1):
                continue  # a count of the rows
            if objection := self._objection(clock.without(events)):
                warn(f"the rows are taken as they stand, but {objection}")
            elif not hint and clock.rival is None:
                hint = clock.name
        return Timing(np.delete(rows, events) if len(events) else slice(None), name=hint)
