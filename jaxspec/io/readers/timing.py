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


class _Placed(NamedTuple):
    rows: np.ndarray  # those that were kept
    sampling: Sampling
    copies: np.ndarray  # those that repeat the row before

    @property
    def steps(self) -> np.ndarray:
        return np.abs(np.diff(self.sampling.places))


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

    def _place(self, clock: _Clock, kept: Any = slice(None)) -> _Placed:
        """Rows that repeat a time are dropped, if all of them copy the row before."""
        times, rows = clock.times[kept], clock.rows[kept]
        if len(repeats := np.flatnonzero(times[1:] == times[:-1]) + 1) == len(rows) - 1:
            raise ValueError(f"column {clock.name} has the same time in every row")
        same = (np.array_equal(x[rows[repeats]], x[rows[repeats - 1]], True) for x in self._samples)
        copies = rows[repeats := repeats if all(same) else repeats[:0]]
        times, rows = np.delete(times, repeats), np.delete(rows, repeats)
        found = library.place(times, len(rows), False, lambda i: f"the time in {self._at(rows[i])}")
        check_count(found.size)
        if self._on_grid and found.clock.kind == UNEVEN:
            raise ValueError(f"the times in column {clock.name} are uneven, and this needs a grid")
        return _Placed(rows, found, copies)

    def _without_events(self, clock: _Clock) -> _Placed:
        """A few rows with no sample are left out, if they break the grid or make it finer.

        Those among them that are true gaps come back as holes in the grid.
        """
        filled = ~self._empty[clock.rows]
        if not len(filled) / 2 < filled.sum() < len(filled):
            return self._place(clock)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            whole = self._place(clock)
            filled |= whole.sampling.clock.on_grid and np.median(whole.steps) == 1
        return self._place(clock, filled)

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
        rows, found, copies = self._without_events(clock)
        if len(copies):
            warn(f"the row before is copied at {self._first(copies)}; the copies were dropped")
        seconds = found.clock.seconds or bool(_SECONDS.fullmatch(self._columns[group[0]].name))
        return Timing(rows, found._replace(clock=found.clock._replace(seconds=seconds)), clock.name)

    def _faults(self, clock: _Clock) -> tuple[str, np.ndarray]:
        """What --time would refuse or change; and the events, for which the grid has no room."""
        try:
            with warnings.catch_warnings(action="ignore"):
                rows, found, copies = placed = self._without_events(clock)
        except ValueError as error:
            return str(error), clock.rows[:0]
        idle = np.setdiff1d(np.arange(rows[0], rows[-1]), np.append(rows, copies))
        before, uneven = np.searchsorted(rows, idle) - 1, found.clock.kind == UNEVEN
        events = idle[(idle - rows[before] >= placed.steps[before]) & (not uneven)]
        jumps = rows[1:][placed.steps > 1 + np.bincount(before, minlength=len(rows) - 1)]
        at = {"the row before is copied": copies, "the time jumps": jumps}
        notes = [f"{what} at {self._first(x)}" for what, x in at.items() if len(x)]
        notes += ["the times are uneven"] * uneven
        notes += ["the newest row is first"] * bool(found.places[0])
        advice = f"; --time {clock.name} puts the rows at their times" * (clock.rival is None)
        return " and ".join(notes) + advice * bool(notes), events

    @np.errstate(all="ignore")
    def as_they_stand(self, groups: list[range]) -> Timing:
        """Leave out events, warn of each clock's faults, and name the first that gives a rate."""
        hint, kept = "", np.ones(len(self._empty), bool)
        for group in groups:
            try:
                clock = self._clock(group)
            except ValueError:  # then it is no clock
                continue
            counts = clock.times.dtype.kind in "iuf" and np.all(np.diff(clock.times) == 1)
            if counts or len(clock.rows) < len(kept):
                continue
            faults, events = self._faults(clock)
            kept[events] = False
            if faults:
                warn(f"the rows are taken as they stand, but {faults}")
            elif not hint and clock.rival is None:
                hint = clock.name
        if len(events := np.flatnonzero(~kept)):
            warn(f"left out, having no sample and no step of the clock: {self._first(events)}")
        return Timing(kept if len(events) else slice(None), name=hint)
