"""Placing the rows at the times that a column gives."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.inputs import times as library
from jaxspec.inputs.clock import UNEVEN, Clock
from jaxspec.inputs.times import Hints, Sampling
from jaxspec.io.readers import stamps
from jaxspec.io.readers.columns import label
from jaxspec.io.readers.table import NONE, Column, Loaded, Options, check_count
from jaxspec.runtime.warning import warn

_SECONDS = re.compile(r".*[\W_](s|secs?|seconds)\W*|s|secs?|seconds|unix.*", re.IGNORECASE)
_EVEN = 0.1  # of a step; times whose steps differ less need no closer look
_FEW_STEPS, _FEW_SHARE = 2, 0.01  # odd steps, as where a clock was set, that change no spectrum


class Timing(NamedTuple):
    """The rows to keep, their places unless they simply follow each other, and the time column."""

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
    """The loaded rows of a table."""

    def __init__(
        self, columns: Sequence[Column], loaded: Loaded, samples: list[np.ndarray], options: Options
    ) -> None:
        self._columns, self._loaded, self._samples = columns, loaded, samples
        self._options, self._empty = options, np.all(np.isnan(samples), 0)

    def _at(self, row: Any) -> str:
        lines = self._loaded.lines
        return f"row {row + 1}" if lines is None else f"line {lines[row]}"

    def first(self, rows: np.ndarray) -> str:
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
        hints = Hints(self._samples[0][rows], self._options.fs, self._options.errors is None)
        found = library.place(
            times, len(rows), False, hints, lambda i: f"the time in {self._at(rows[i])}"
        )
        check_count(found.size * found.stretches)
        if self._options.on_grid and found.clock.kind == UNEVEN:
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

    def _checked(self, clock: _Clock) -> _Placed:
        lost = ~self._empty
        lost[clock.rows] = False
        if lost.any():
            raise ValueError(f"{self._at(lost.argmax())} has no time that can be read")
        if clock.rival is not None:
            ends = " or ".join(str(x[-1].item()) for x in (clock.times, clock.rival))
            raise ValueError(
                f"column {clock.name} may have the day or the month first, so its last time is "
                f"{ends}; write the dates with the year first, or give --fs and no --time"
            )
        return self._without_events(clock)

    def _changes(self, placed: _Placed) -> tuple[list[str], list[str]]:
        """What was mended in the rows; and what else the times say that their order does not."""
        rows, found, copies = placed
        steps, events = np.diff(found.places), self._empty.copy()
        events[rows] = events[copies] = False
        events[: rows[0]] = events[rows[-1] :] = False
        mended = []
        if len(copies):
            mended.append(f"a copy of the row before is dropped at {self.first(copies)}")
        if steps.min() < 0 < steps.max():
            back = self.first(rows[1:][steps < 0])
            return [*mended, f"the rows are out of order at {back}, and are sorted"], []
        at = {"the time jumps": rows[1:][np.abs(steps) > np.diff(rows)]}
        at["a row with no sample and no step of the clock is dropped"] = np.flatnonzero(
            events & (len(self._empty) - len(copies) > found.size)
        )
        notes = [f"{what} at {self.first(x)}" for what, x in at.items() if len(x)]
        notes += ["the times are uneven"] * (found.clock.kind == UNEVEN)
        return mended, notes + ["the newest row is first"] * bool(found.places[0])

    @np.errstate(all="ignore")
    def placed(self, group: range) -> Timing:
        """Place the samples as `times=` would."""
        rows, found, _ = placed = self._checked(clock := self._clock(group))
        for note in self._changes(placed)[0]:
            warn(note)
        seconds = found.clock.seconds or bool(_SECONDS.fullmatch(self._columns[group[0]].name))
        return Timing(rows, found._replace(clock=found.clock._replace(seconds=seconds)), clock.name)

    def _pass_over(self, clock: _Clock, error: ValueError, odd_steps: int) -> None:
        """Times that cannot be used are ignored only if the rows' own order is nearly right."""
        most = 0 if clock.rival is not None else _FEW_STEPS + len(clock.rows) * _FEW_SHARE
        if odd_steps > most and not self._options.fs:
            raise ValueError(f"{error}; to take the rows as they stand, pass --time {NONE}")
        if odd_steps or clock.rival is None:
            warn(f"the rows are taken as they stand, but {error}")

    @np.errstate(all="ignore")
    def by_any_clock(self, groups: list[range]) -> Timing:
        """Place the samples by the first clock that makes a difference, with a step as the unit."""
        name = ""
        for group in groups:
            try:
                clock = self._clock(group)
            except ValueError:  # then it is no clock
                continue
            steps = stamps.spans(clock.times)
            if np.all(steps == 1) and len(clock.rows) < len(self._empty) == np.sum(~self._empty):
                continue  # it starts late or stops early, and shows no hole
            if (
                len(clock.rows) == len(self._empty)
                and np.ptp(steps) < _EVEN
                and clock.times[1] > clock.times[0]
            ):
                counts = clock.times.dtype.kind in "iuf" and clock.times[1] - clock.times[0] == 1
                name = name or clock.name * (clock.rival is None and not counts)
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    rows, found, _ = placed = self._checked(clock)
                if found.clock.kind == UNEVEN and self._options.fs:
                    raise ValueError(
                        f"the times in column {clock.name} are uneven; leave out --fs to use them"
                    )
            except ValueError as error:
                self._pass_over(clock, error, int(np.sum(np.abs(steps - 1) > 0.5)))
                continue
            mended, read = self._changes(placed)
            if notes := mended + read:
                warn(
                    f"{' and '.join(notes)}, so the rows are placed by column {clock.name}; to "
                    f"take them as they stand, pass --time {NONE}"
                )
                return Timing(rows, found._replace(clock=Clock(kind=found.clock.kind)), clock.name)
            name = name or clock.name
        return Timing(name=name)
