"""From the times of the samples to their places, on a grid or off one. This sets shapes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.inputs import checks, grids, labels, stamps
from jaxspec.inputs.clock import ROUNDED, UNEVEN, YEAR, Clock
from jaxspec.inputs.grids import Grid, Times
from jaxspec.runtime.warning import warn

MAX_UNEVEN = 2**17  # samples under the exact likelihood, whose time is linear but long
_MAX_PLACES, _MAX_HOLES = 100, 2**25  # of a grid: for each sample, and in all
_LONG_GAP = 8  # mean intervals; Poisson times have one in 3,000 so long
_LEAST_PACKET = 2.5  # samples, on average; mere pairs are likelier to be replicates
_IN_PACKET = 0.05  # of the mean interval; stamps that are closer came together

Label = Callable[[int], str]


class Sampling(NamedTuple):
    """Where the samples go in a record that runs forward. Off a grid that has no holes."""

    places: Int[np.ndarray, " samples"]  # −1 for a sample that has no time
    size: int
    clock: Clock
    instants: Float[np.ndarray, " timed"]  # the rising times from zero, in steps of 1 / fs

    @property
    def has_holes(self) -> bool:
        return self.size > len(self.instants)

    @property
    def columns(self) -> Int[np.ndarray, " timed"]:
        """The place of each of the `instants`."""
        return np.sort(self.places[self.places >= 0])

    def sources(self) -> Int[np.ndarray, " size"]:
        """The sample at each place, or −1 in a hole."""
        sources, timed = np.full(self.size, -1), np.flatnonzero(self.places >= 0)
        sources[self.places[timed]] = timed
        return sources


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


def _check_order(values: np.ndarray, spans: np.ndarray, named: Label, repeats: bool) -> None:
    """Refuse a step back, and also a step of zero unless `repeats` are allowed."""
    if (wrong := (spans < 0) if repeats else (spans <= 0)).any():
        i = int(wrong.argmax())
        if cause := stamps.clock_change(values[i], values[i + 1], float(np.median(spans))):
            raise ValueError(f"{named(i + 1)} does not follow the time before, as after {cause}")
        if spans[i] == 0:
            remedy = "average or drop the samples that share a time"
            raise ValueError(f"{named(i + 1)} repeats the time before it; {remedy}")
        raise ValueError(f"{named(i + 1)} is out of order; sort the record by time")


def _warn_of_summer_time(values: np.ndarray, grid: Grid, named: Label) -> None:
    holes = (np.diff(grid.places) - 1) * grid.step
    suspects = np.flatnonzero(np.abs(holes - 3600) < grid.step / 2)
    if len(suspects) <= 2 * (1 + grid.places[-1] * grid.step // YEAR):  # else just holes
        for i in suspects.tolist():
            if cause := stamps.clock_change(values[i], values[i + 1], grid.step):
                return warn(f"{named(i + 1)} follows a hole of an hour, as after {cause}")


def _grid(
    values: np.ndarray, times: Times, resolution: float, rows: np.ndarray, named: Label
) -> Grid | None:
    spans = np.diff(times)
    _check_order(values, spans, named, repeats=times[-1] > 0)
    grid = grids.find(times, resolution, rows := np.abs(rows - rows[0]).astype(float))
    if not grid or _is_too_empty(grid) or not spans.all():
        if packets := _in_packets(times):
            warn(
                "the stamps come in packets, so the samples are taken to be evenly spaced between "
                "them; if those of a packet were taken at one time, average them"
            )
            return packets
        _check_order(values, spans, named, repeats=not grid)
    if grid and not _is_too_empty(grid):
        could_tick = values.dtype.kind not in "mM" or grid.step < 1
        if could_tick and (even := grids.under_ticks(times, grid, rows)):
            warn(
                "the times have regular holes, which are taken as gaps; a coarse clock would stamp "
                f"an unbroken record at the rate {1 / even.step:.6g} the same way, and if it did, "
                "give that rate in place of the times"
            )
        return grid
    if len(times) > MAX_UNEVEN:
        cause = f"{named(int(spans.argmax()) + 1)} follows a hole that leaves the grid almost empty"
        raise ValueError(
            f"{cause if grid else 'the times lie on no grid'}, and off a grid a record may have "
            f"at most {MAX_UNEVEN:,} samples, not {len(times):,}; correct the times, or split the "
            "record; if only the stamps are at fault, give the sampling rate in their place"
        )
    return None


def place(times: Any, length: int, gaps: bool, label: Label = "times[{}]".format) -> Sampling:
    """For the times of `length` samples, oldest or newest first. `label` names one in errors."""
    given = stamps.as_array(times)
    if len(given) != length:
        raise ValueError(f"times has {len(given)} entries, but the record has {length} samples")
    rows = np.flatnonzero(known := np.isfinite(given))
    if len(rows) < length and not gaps:
        first = int(known.argmin())
        raise ValueError(f'{label(first)} is {given[first]}; pass missing="gaps" to leave it out')
    if len(rows) < 3:
        raise ValueError(f"only {len(rows)} of the times are known, which give no rate")
    elapsed, resolution = stamps.elapsed(given[rows])
    if np.sign(np.diff(elapsed)).sum() < 0:
        rows, elapsed = rows[::-1], elapsed[::-1]

    def named(index: int) -> str:
        return f"{label(rows[index])}, {given[rows[index]]},"

    if not (grid := _grid(given[rows], elapsed, resolution, rows, named)):
        grid = Grid(np.arange(len(rows), dtype=float), _mean_step(np.diff(elapsed)), UNEVEN)
    elif getattr(getattr(times, "dt", times), "tz", None) is None:
        _warn_of_summer_time(given[rows], grid, named)
    places = np.full(length, -1)
    places[rows] = grid.places
    clock = Clock(float(f"{1 / grid.step:.13g}"), given.dtype.kind in "mM", kind=grid.kind)
    instants = grid.places if clock.on_grid else elapsed / grid.step
    return Sampling(places, int(grid.places[-1]) + 1, clock, instants)


def check_index(x: Any, axis: int) -> None:
    """Warn if the pandas or xarray index along this axis holds times that are not evenly spaced."""
    index = labels.index(x, axis)
    if index is None or len(index) < 3 or hasattr(index, "step") or hasattr(index, "categories"):
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            found = place(index, len(index), gaps=False)
    except TypeError:  # then it holds labels
        return
    except ValueError as error:
        cause = f"as times, it would be refused: {error}"
    else:
        if found.clock.kind != UNEVEN and not found.has_holes:
            return
        holes = f"turn its {found.size - len(index)} missing steps into gaps"
        cause = f"pass it as times= to {holes if found.has_holes else 'fit them where they lie'}"
    warn(f"the index is not evenly spaced, but the samples are taken to be; {cause}")
