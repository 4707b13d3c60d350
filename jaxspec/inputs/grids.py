"""Finding the regular grid that rising times lie on, if there is one.

Stamps are rounded to some resolution, so those of 400 Hz in whole milliseconds also lie on a grid
of 1,000 Hz, with holes. Of the grids that the rounding allows, the simplest is proposed.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.inputs.clock import EXACT, JITTERED, ROUNDED

Times = Float[np.ndarray, " samples"]

MAX_JITTER = 0.3  # the farthest that a time may lie from the grid, in steps
_NEGLIGIBLE = 1e-6  # steps
_LEAST_VACANCY = 0.1  # of a step; times that leave less of it unused lie on no grid
_SHORT = 4  # places; a longer hole is one event, however long
_COARSE = 8  # rounding can hide a grid only if a step has fewer units of the resolution than this
_SEARCHED, _SEARCHED_UNITS, _TRIED = 2048, 2**16, 16  # the first samples, and their likeliest rates


class Grid(NamedTuple):
    places: Times  # whole numbers, from zero
    step: float
    kind: str

    def holes(self, longest: float = math.inf) -> int:
        """The empty places, but at most `longest` in a row; and the repeats."""
        return int(np.minimum(np.abs(np.diff(self.places) - 1), longest).sum())


def _strays(times: Times, places: Times) -> tuple[float, Times]:
    """The least-squares step, and each time's distance from its place, in such steps."""
    x, y = places - places.mean(), times - times.mean()
    step = x @ y / (x @ x)
    return float(step), y / step - x


def _narrowest(times: Times, places: Times) -> tuple[float, float]:
    """The step of the narrowest straight strip that holds all times, and its width."""
    step, strays = _strays(times, places)
    low, high = np.array([-2, 2]) * np.ptp(strays) / places[-1]
    for _ in range(40):  # the width is convex in the slope
        tilted = strays - (slope := (low + high) / 2) * places
        low, high = (slope, high) if tilted.argmax() > tilted.argmin() else (low, slope)
    return step * (1 + low), step * np.ptp(strays - low * places)


def _fitted(times: Times, places: Times, resolution: float) -> Grid | None:
    """The grid with these places, if the times lie near enough to them."""
    step, strays = _strays(times, places)
    if (farthest := np.abs(strays).max()) < _NEGLIGIBLE:
        return Grid(places, step, EXACT)
    if farthest * step < resolution and _narrowest(times, places)[1] < resolution * 1.001:
        return Grid(places, step, ROUNDED)
    return Grid(places, step, JITTERED) if farthest <= MAX_JITTER else None


def _by_spans(times: Times, resolution: float) -> Grid | None:
    """The step is the mean of the shortest common spans, refined by longer ones."""
    spans = np.diff(times)
    step = np.quantile(spans[spans > 0], 0.1, method="lower")
    for most in (1, 1, 1, 4, 32, 256):
        counts = np.round(spans / step)
        used = (counts >= 1) & (counts <= most)
        step = spans[used].sum() / counts[used].sum()
    counts = np.round(spans / step)
    if np.any((counts == 0) & (spans > 0)):
        return None
    return _fitted(times, np.append(0, np.cumsum(counts)), resolution)


def _vacancy(times: Times, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each rate, the widest range of phases that no time has, and its middle."""
    phases = np.sort(np.outer(rates, times) % 1)
    gaps = np.diff(phases, append=phases[:, :1] + 1)
    return gaps.max(1), (phases + gaps / 2)[np.arange(len(rates)), gaps.argmax(1)]


def with_step(times: Times, step: float) -> Times | None:
    """The places of times on a grid whose step is known, if each has one of its own."""
    vacant, middle = _vacancy(times, np.array([1 / step]))
    places = np.floor(times / step - middle)
    return places - places[0] if vacant > _LEAST_VACANCY and np.diff(places).all() else None


def _followed(times: Times, rate: float, count: int, resolution: float) -> Grid | None:
    """The rounded grid that has about this rate over the first `count` times."""
    rates = rate + np.linspace(-0.3, 0.3, 121) / times[count - 1]
    rate = rates[_vacancy(times[:count], rates)[0].argmax()]
    while True:
        known = times[:count]
        places = np.floor(known * rate - _vacancy(known, np.array([rate]))[1])
        if np.any(np.diff(places) < 1):
            return None
        step, width = _narrowest(known, places - places[0])
        if width >= resolution * 1.001:
            return None
        if count >= len(times):
            return _fitted(times, places - places[0], resolution)
        rate, count = 1 / step, 2 * count


def _by_rounding(times: Times, resolution: float) -> list[Grid | None]:
    """The rates that are tried are the tops of the periodogram of the times themselves."""
    count = min(int(np.searchsorted(times, _SEARCHED_UNITS * resolution)), _SEARCHED)
    if count < 3:
        return []
    pulses = np.bincount(np.round(4 * times[:count] / resolution).astype(int))
    size = 4 << (2 * len(pulses)).bit_length()
    height = np.abs(np.fft.rfft(pulses - pulses.mean(), size))[: size // 4]
    tops = np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])) + 1
    rates = 4 * tops[np.argsort(-height[tops])] / (size * resolution)
    rates = rates[rates * (np.diff(times).min() + resolution) > 1][:_TRIED]
    return [_followed(times, rate, count, resolution) for rate in rates]


def _description(grid: Grid) -> float:
    """The nats that say where a grid's holes are; and if it is not exact, its rate and phase.

    So a few holes in an exact grid are not taken for the rounding of a slightly slower one.
    """
    count, holes = len(grid.places), grid.holes(_SHORT)
    which = holes * math.log(math.e * (count + holes) / max(holes, 1))
    return which + (grid.kind != EXACT) * 3 * math.log(count)


def _only_shortens(grid: Grid, plain: Grid) -> bool:
    """Rounding skips single places. A grid that just shortens each weekend explains nothing."""
    return 4 * (plain.holes(1) - grid.holes(1)) < min(
        plain.holes() - grid.holes(), len(grid.places) // 8
    )


def find(times: Times, resolution: float, rows: Times) -> tuple[Grid | None, Grid | None]:
    """The grid that the times are on, and a simpler one without its holes that they may round.

    The times start at zero, and were rounded to `resolution`. Repeats may share a place. `rows`
    counts the samples, those without a time too.
    """
    plain = simplest = _by_spans(times, resolution)
    if plain and np.array_equal(plain.places, rows):
        return plain, None
    if not (plain and plain.step > (1.5 if plain.kind == EXACT else _COARSE) * resolution):
        found = [plain, _fitted(times, rows, resolution)]
        if not found[1] and 0 < np.diff(times).min() < _COARSE * resolution:
            found += _by_rounding(times, resolution)
        kept = (x for x in found if x and not (plain and _only_shortens(x, plain)))
        simplest = min(kept, key=_description, default=None)
    if plain and simplest is plain:  # its step may still be the tick of a coarse clock
        even = _fitted(times, rows, plain.step)
        return plain, even if even and _description(even) < _description(plain) else None
    return (plain, simplest) if plain and plain.kind == EXACT else (simplest, None)
