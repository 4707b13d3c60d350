"""From the times of the samples to their places, on a grid or off one. This sets shapes."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from jaxspec.inputs import checks, grids, labels, rounding, stamps, stretches
from jaxspec.inputs.clock import JITTERED, ROUNDED, UNEVEN, YEAR, Clock
from jaxspec.inputs.grids import Grid, Times
from jaxspec.runtime.warning import warn

MAX_UNEVEN = 2**17  # samples under the exact likelihood, whose time is linear but long
_MAX_PLACES, _MAX_HOLES = 100, 2**25  # of a grid: for each sample, and in all
_LONG_GAP = 8  # mean intervals; Poisson times have one in 3,000 so long
_LEAST_PACKET = 2.5  # samples, on average; mere pairs are likelier to be replicates
_IN_PACKET = 0.05  # of the mean interval; stamps that are closer came together
_FINE = 64  # units of the resolution in a step; finer rounding is harmless

Label = Callable[[int], str]


class Sampling(NamedTuple):
    """Where the samples go in a record that runs forward. Off a grid that has no holes."""

    places: Int[np.ndarray, " samples"]  # −1 for a sample that has no time
    size: int
    clock: Clock
    instants: Float[np.ndarray, " timed"]  # the rising times from zero, in steps of 1 / fs
    stretches: int = 1  # between far jumps; each has `size` places, which follow those before

    @property
    def has_holes(self) -> bool:
        return self.size * self.stretches > int(np.count_nonzero(self.places >= 0))

    @property
    def columns(self) -> Int[np.ndarray, " timed"]:
        """The place of each of the `instants`."""
        return (
            np.arange(self.size) if self.stretches > 1 else np.sort(self.places[self.places >= 0])
        )

    def sources(self) -> Int[np.ndarray, "stretches size"]:
        """The sample at each place, or −1 in a hole."""
        sources, timed = np.full(self.stretches * self.size, -1), np.flatnonzero(self.places >= 0)
        sources[self.places[timed]] = timed
        return sources.reshape(self.stretches, self.size)


class Hints(NamedTuple):
    """What else is known of the samples that have these times."""

    samples: Any = None  # shaped (..., N)
    rate: float | None = None  # in any decimal multiple of the times' unit
    pool: bool = True  # whether the stretches between far jumps may be pooled


def unbroken(length: int) -> Sampling:
    return Sampling(np.arange(length), length, Clock(), np.arange(length, dtype=float))


def _is_too_empty(grid: Grid) -> bool:
    count = len(grid.places)
    return grid.places[-1] > min(_MAX_PLACES * count, _MAX_HOLES + count)


def _in_packets(times: Times) -> Grid | None:
    """The unbroken grid of samples that were stamped a packet at a time, if these were."""
    spans, places = np.diff(times), np.arange(len(times), dtype=float)
    starts = np.flatnonzero(np.append(True, spans > _IN_PACKET * spans.mean()))
    if not checks.MIN_SAMPLES < len(starts) < len(times) / _LEAST_PACKET:
        return None
    step, origin = np.polyfit(starts[1:], times[starts[1:]], 1)
    strays = (times[starts[1:]] - origin) / step - starts[1:]
    return Grid(places, step, ROUNDED) if np.ptp(strays) < len(times) / len(starts) else None


def _mean_step(spans: np.ndarray) -> float:
    """Long gaps are left out, as holes are on a grid. The longest can hide others from the mean."""
    for _ in range(2):
        spans = spans[short] if spans[short := spans <= _LONG_GAP * spans.mean()].any() else spans
    return float(spans.mean())


def _refuse_step(values: np.ndarray, spans: np.ndarray, named: Label, wrong: np.ndarray) -> None:
    """Raise at the first step that is `wrong`, if any is."""
    if wrong.any():
        i = int(wrong.argmax())
        if cause := stamps.clock_change(values[i], values[i + 1], float(np.median(spans))):
            raise ValueError(f"{named(i + 1)} does not follow the time before, as after {cause}")
        if spans[i] == 0:
            remedy = "average or drop the samples that share a time"
            raise ValueError(f"{named(i + 1)} repeats the time before it; {remedy}")
        raise ValueError(
            f"{named(i + 1)} is out of order, as if the clock had started again; correct the "
            "times, or sort the record by them"
        )


def _restarts(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The steps back that no sorting can mend: the end of summer time, or a return to zero."""
    back, step = spans < 0, float(np.median(spans))
    if values.dtype.kind in "mM":
        for i in np.flatnonzero(back):
            back[i] = bool(stamps.clock_change(values[i], values[i + 1], step))
        return back
    return back & (np.abs(values[1:]) <= step) & (np.mean(back) < 0.1)


def _warn_of_summer_time(values: np.ndarray, grid: Grid, named: Label) -> None:
    holes = (np.diff(grid.places) - 1) * grid.step
    suspects = np.flatnonzero(np.abs(holes - 3600) < grid.step / 2)
    if len(suspects) <= 2 * (1 + grid.places[-1] * grid.step // YEAR):  # else just holes
        for i in suspects.tolist():
            if cause := stamps.clock_change(values[i], values[i + 1], grid.step):
                return warn(f"{named(i + 1)} follows a hole of an hour, as after {cause}")


def _likelier(times: Times, resolution: float, rows: np.ndarray, hints: Hints) -> Grid | None:
    """Times are taken at their word, unless the rate or the samples show that they were rounded."""
    grid, even = grids.find(times, resolution, np.abs(rows - rows[0]).astype(float))
    odds = functools.partial(rounding.log_odds, hints.samples, rows)
    if grid and even:
        if isinstance(hints.samples, Tracer):
            warn(
                f"the times have regular holes, or else round an even rate of {1 / even.step:.6g}; "
                "traced samples cannot tell which, so the holes are taken as gaps"
            )
        if hints.rate:
            apart = [abs(math.remainder(math.log10(hints.rate * x.step), 1)) for x in (grid, even)]
            if min(apart) < 0.004:
                return even if apart[1] < apart[0] else grid
        clear = (
            odds(even.step * even.places, grid.step * grid.places, 0.5 / grid.step) > rounding.CLEAR
        )
        return even if clear else grid
    if grid and grid.kind == ROUNDED and grid.step < _FINE * resolution:
        highest = min(1 / grid.step, 0.5 / resolution)
        if odds(grid.step * grid.places, times, highest) < -rounding.CLEAR:
            return grid._replace(kind=JITTERED)
    return grid


def _pooled(
    times: Times, resolution: float, rows: np.ndarray, hints: Hints
) -> tuple[Grid, int] | None:
    """The stretches between far jumps, side by side on the grid of the longest; and its size."""
    if not hints.pool or len(starts := stretches.starts(times)) == 1 or not np.diff(times).all():
        return None
    parts = [x - x[0] for x in np.split(times, starts[1:])]
    longest = int(np.argmax([len(x) for x in parts]))
    grid = _likelier(parts[longest], resolution, np.split(rows, starts[1:])[longest], hints)
    if not grid or _is_too_empty(grid) or (grid.kind == JITTERED and len(times) <= MAX_UNEVEN):
        return None
    places = [x for x in (grids.with_step(x, grid.step) for x in parts) if x is not None]
    if len(places) < len(parts):
        return None
    size = max(x[-1] for x in places) + 1
    joined = np.concatenate([x + i * size for i, x in enumerate(places)])
    return Grid(joined, grid.step, ROUNDED if grid.kind == JITTERED else grid.kind), int(size)


def _grid(values: np.ndarray, times: Times, grid: Grid | None, named: Label) -> Grid | None:
    """The grid that was found, if it will do; or else that of packets, or None for uneven times."""
    spans = np.diff(times)
    if not grid or _is_too_empty(grid) or not spans.all():
        if packets := _in_packets(times):
            warn(
                "the stamps come in packets, so the samples are taken to be evenly spaced between "
                "them; if those of a packet were taken at one time, average them"
            )
            return packets
        _refuse_step(values, spans, named, (spans == 0) & bool(grid))
    if grid and not _is_too_empty(grid):
        return grid
    if len(times) > MAX_UNEVEN:
        cause = f"{named(int(spans.argmax()) + 1)} follows a hole that leaves the grid almost empty"
        raise ValueError(
            f"{cause if grid else 'the times lie on no grid'}, and off a grid a record may have "
            f"at most {MAX_UNEVEN:,} samples, not {len(times):,}; correct the times, or split the "
            "record; if only the stamps are at fault, give the sampling rate in their place"
        )
    return None


def place(
    times: Any,
    length: int,
    gaps: bool,
    hints: Hints = Hints(),  # noqa: B008
    label: Label = "times[{}]".format,
) -> Sampling:
    """For the times of `length` samples, in any order. `label` names one in errors."""
    given, masked, scale, year = stamps.read(times)
    if len(given) != length:
        raise ValueError(f"times has {len(given)} entries, but the record has {length} samples")
    rows = np.flatnonzero((known := np.isfinite(given)) & ~masked)
    if not (gaps or np.all(known | masked)):
        first = int((known | masked).argmin())
        raise ValueError(f'{label(first)} is {given[first]}; pass missing="gaps" to leave it out')
    if len(rows) < 3:
        raise ValueError(f"only {len(rows)} of the times are known, which give no rate")
    elapsed, resolution = stamps.elapsed(given[rows])
    if np.sign(np.diff(elapsed)).sum() < 0:
        rows, elapsed = rows[::-1], elapsed[::-1]

    def named(index: int) -> str:
        return f"{label(rows[index])}, {given[rows[index]]},"

    if (spans := np.diff(elapsed)).min() < 0:
        _refuse_step(given[rows], spans, named, _restarts(given[rows], spans))
        rows = rows[np.argsort(elapsed, kind="stable")]
        elapsed, resolution = stamps.elapsed(given[rows])
    _refuse_step(given[rows], spans, named, np.array([elapsed[-1] == 0]))
    grid, size = _pooled(elapsed, resolution, rows, hints) or (None, 0)
    grid = grid or _grid(given[rows], elapsed, _likelier(elapsed, resolution, rows, hints), named)
    if not grid:
        grid = Grid(np.arange(len(rows), dtype=float), _mean_step(np.diff(elapsed)), UNEVEN)
    elif given.dtype.kind == "M" and getattr(getattr(times, "dtype", None), "tz", None) is None:
        _warn_of_summer_time(given[rows], grid, named)
    places, last = np.full(length, -1), int(grid.places[-1])
    places[rows] = grid.places
    fs = float(f"{1 / grid.step / (scale or 1):.13g}")
    clock = Clock(fs, scale > 0, kind=grid.kind, year=year)
    if size:
        return Sampling(places, size, clock, np.arange(size, dtype=float), last // size + 1)
    return Sampling(places, last + 1, clock, grid.places if clock.on_grid else elapsed / grid.step)


def _rows(x: Any, axis: int) -> np.ndarray:
    return np.moveaxis(checks.numeric(x, "the record"), axis, -1)


def check_index(x: Any, axis: int) -> None:
    """Warn if the pandas or xarray index along this axis holds times that are not evenly spaced."""
    index = labels.index(x, axis)
    if index is None or len(index) < 3 or hasattr(index, "step") or hasattr(index, "categories"):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            found = place(index, len(index), False, Hints(_rows(x, axis)))
    except TypeError:  # then it holds labels
        return
    except ValueError as error:
        cause = f"as times, it would be refused: {error}"
    else:
        steps = np.diff(found.places)
        if found.clock.kind != UNEVEN and found.stretches == 1 and np.all(np.abs(steps) == 1):
            return
        holes = f"turn its {found.size * found.stretches - len(index)} missing steps into gaps"
        cause = f"pass it as times= to {holes if found.has_holes else 'fit them where they lie'}"
    warn(f"the index is not evenly spaced, but the samples are taken to be; {cause}")
