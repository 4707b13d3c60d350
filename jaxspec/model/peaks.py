"""The peaks of one spectrum. Their number depends on the data, so this runs in NumPy."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxspec.numerics import polynomials
from jaxspec.numerics.polynomials import TaylorTable
from jaxspec.numerics.quadrature import gauss, smooth_pieces

_RESOLUTION = 0.25  # cycles in the whole record


class Peaks(NamedTuple):
    """The peaks of a spectrum, from the highest to the lowest.

    Attributes:
        frequency: Where the spectrum has its local maximum. A top that is slower than the record,
            or that only a shallow dip parts from its mirror image, is put at zero or at fs / 2.
        width: The full width at half the peak's height, cut short at a valley that comes first.
        power: The variance between the valleys on either side, with its mirror image for a real
            record. A sine of amplitude A has about A² / 2.
    """

    frequency: Float[Any, "*batch peaks"]
    width: Float[Any, "*batch peaks"]
    power: Float[Any, "*batch peaks"]


class Limits(NamedTuple):
    """What an estimator knows of the peaks that its own noise can make."""

    # How deep noise alone may make the valleys beside peaks of the levels `tops`, in dB.
    ripple: Callable = lambda valleys, tops: np.zeros_like(valleys)
    samples: float = math.inf  # the length of the record, which no period can exceed
    splits_lines: bool = False  # if so, peaks that the record cannot resolve are merged


class _Tops(NamedTuple):
    place: Int[np.ndarray, " peaks"]  # in the grid
    prominence: Float[np.ndarray, " peaks"]
    edge: Float[np.ndarray, " peaks"]  # the frequency, if it is zero or ½; or else NaN


def _crossing(rising: Callable, low: np.ndarray, high: np.ndarray, *args: Any) -> np.ndarray:
    """Where each entry of `rising(f, *args)` crosses zero, or else the end nearer to that."""
    from scipy.optimize.elementwise import find_root  # Slow to import.

    found = find_root(rising, (low, high), args=args, tolerances={"xatol": 1e-17})
    return np.where(found.success, found.x, np.where(rising(low, *args) < 0, high, low))


def _outline(table: TaylorTable, real: bool) -> Float[np.ndarray, " m"]:
    """Frequencies between which the level changes by under 2 dB: in [0, ½], or else [−½, ½]."""
    cuts = np.arange(0 if real else -table.cells, table.cells + 1) / (2 * table.cells)
    pieces = smooth_pieces(table, cuts[:-1], cuts[1:], max_roughness=0.3)
    return np.unique(np.concatenate([*(x.low for x in pieces), cuts[-1:]]))


def _bases(levels: np.ndarray) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, "2 m"], np.ndarray]:
    """The local maxima; the lowest point on each side before a higher one; if none is higher."""
    from scipy.signal import find_peaks  # Slow to import.

    walled = np.pad(levels, 1, constant_values=levels.min() - 1)
    # The extrema alone set each prominence, and the search for it is quadratic in the points.
    extrema = np.r_[0, np.flatnonzero(np.diff(np.sign(np.diff(walled)))) + 1, len(walled) - 1]
    tops, facts = find_peaks(walled[extrema], prominence=1e-6)
    tops, bases = (
        extrema[tops] - 1,
        extrema[np.stack([facts["left_bases"], facts["right_bases"]])] - 1,
    )
    is_open = (bases < 0) | (bases == len(levels))
    bases[0, is_open[0]] = [np.argmin(levels[: x + 1]) for x in tops[is_open[0]]]
    bases[1, is_open[1]] = [x + np.argmin(levels[x:]) for x in tops[is_open[1]]]
    return tops, bases, is_open


def _prominent(grid: np.ndarray, levels: np.ndarray, least: float, limits: Limits) -> _Tops:
    """The tops that have a clear valley on each side, or on one side and an end on the other."""
    real, slow = grid[0] == 0, np.abs(grid - np.round(grid)) < 1 / limits.samples
    # The highest point that is slower than the record stands for all of those.
    highest = slow & (levels == levels.max(where=slow, initial=-np.inf))
    levels = np.where(slow, levels.max(where=slow, initial=-np.inf) - 1e-5 * ~highest, levels)
    tops, bases, is_open = _bases(levels)
    if not len(tops):
        return _Tops(tops, levels[tops], levels[tops])
    if not real:  # the circle has no ends, so the highest peak looks half a turn each way
        for side, i in np.argwhere(is_open):
            near = np.flatnonzero(np.abs(grid - grid[tops[i]] - side / 2 + 0.25) <= 0.25)
            bases[side, i] = near[np.argmin(levels[near])]
    depths = levels[tops] - levels[bases]
    ripple, candidate = np.zeros_like(depths), depths.max(0) >= least
    candidate &= (is_open | (depths >= least)).all(0)
    valleys, heights = grid[bases[:, candidate]], np.tile(levels[tops[candidate]], 2)
    ripple[:, candidate] = limits.ripple(valleys.ravel(), heights).reshape(2, -1)
    # A top must clear the ripple of noise; and by more if it lies below the most prominent one,
    # whose side lobe it may be.
    below = levels[tops[np.argmax(depths.min(0))]] - levels[tops]
    needed = np.maximum(least, ripple + np.clip(below, 0, least))
    clear = candidate & (depths >= needed)
    at_end = real & is_open & (depths <= needed / 2) & clear[::-1]
    edge = np.select([at_end[0] | slow[tops], at_end[1]], [0, 0.5], np.nan)
    listed = (clear | at_end).all(0)
    return _Tops(tops[listed], np.where(at_end, np.inf, depths).min(0)[listed], edge[listed])


def _resolved(tops: _Tops, grid: np.ndarray, levels: np.ndarray, samples: float) -> _Tops:
    """The highest of each group of tops that the record is too short to tell apart."""
    near = np.diff(grid[tops.place], prepend=-np.inf) < _RESOLUTION / samples
    rank = np.lexsort((-levels[tops.place], np.cumsum(~near)))
    return _Tops(*(x[rank[~near]] for x in tops))


def _extremum(
    table: TaylorTable, grid: np.ndarray, levels: np.ndarray, at: np.ndarray, sign: int
) -> np.ndarray:
    """The maxima (sign 1) or minima (−1) of the spectrum near these points of the grid."""

    def rising(f: np.ndarray) -> np.ndarray:
        value, slope = table.derivatives(f, 2)
        return sign * np.real(slope * value.conj())

    # Rounding can move a broad top by several knots, so bracket it where the level has fallen.
    def end(side: int) -> np.ndarray:
        found, last = at, (0 if side < 0 else len(grid) - 1)
        while (flat := (sign * (levels[at] - levels[found]) < 1e-8) & (found != last)).any():
            found = found + side * flat
        return grid[found]

    return np.where((at == 0) | (at == len(grid) - 1), grid[at], _crossing(rising, end(-1), end(1)))


def find(
    b: Inexact[np.ndarray, " n+1"], prominence: float, limits: Limits
) -> tuple[Peaks, Float[np.ndarray, " peaks"]]:
    """The peaks of the spectrum of b, in cycles per sample, and the prominence of each in dB.

    That is its height over the higher of its two valleys, as in `scipy.signal.find_peaks`. A peak
    needs this `prominence`, and valleys that are deeper than noise alone may make them.
    """
    real = not np.iscomplexobj(b)
    table = polynomials.expand(b.astype(np.float64 if real else np.complex128))

    def level(f: np.ndarray) -> np.ndarray:
        return 10 * np.log10(table.density(f))

    grid = _outline(table, real)
    levels, turn = level(grid), len(grid) - 1
    if not real:  # three turns of the circle, so that a peak at either end has both its sides
        grid, levels = np.add.outer([-1, 0, 1], grid[:-1]).ravel(), np.tile(levels[:-1], 3)
    tops = _prominent(grid, levels, prominence, limits)
    tops = _resolved(tops, grid, levels, limits.samples) if limits.splits_lines else tops
    index, heights, edge = (x[real | (tops.place // turn == 1)] for x in tops)
    if not len(index):
        return Peaks(*np.empty((3, 0))), heights

    around = np.r_[0, index, turn] if real else np.r_[index[-1] - turn, index, index[0] + turn]
    bottoms = np.array([a + np.argmin(levels[a : z + 1]) for a, z in itertools.pairwise(around)])
    centre, valleys = (_extremum(table, grid, levels, *x) for x in ((index, 1), (bottoms, -1)))
    half = level(centre) - 10 * np.log10(2)
    left = _crossing(lambda f, half: level(f) - half, valleys[:-1], centre, half)
    right = _crossing(lambda f, half: half - level(f), centre, valleys[1:], half)
    if real:  # a peak at an end includes its mirror image
        left, right = np.where(edge == 0, -right, left), np.where(edge == 0.5, 1 - left, right)
        valleys[[0, -1]] = np.where(edge[[0, -1]] == [0, 0.5], [0, 0.5], valleys[[0, -1]])
        if len(edge) == 1 and not np.isnan(edge[0]):  # its two valleys meet, round the circle
            valleys = np.array([0, 0.5])
    cuts = np.union1d(grid[(grid > valleys[0]) & (grid < valleys[-1])], valleys)
    pieces = gauss(table.density, cuts[:-1], cuts[1:])
    power = (1 + real) * np.add.reduceat(pieces, np.searchsorted(cuts, valleys[:-1]))
    centre = np.where(np.isnan(edge), centre - np.round(centre), edge)
    # Any error in the trend leaves a faint line at zero.
    keep = (centre != 0) | (power > np.sum(power) / limits.samples**2)
    rank = np.flatnonzero(keep)[np.argsort(-half[keep])]
    return Peaks(centre[rank], (right - left)[rank], power[rank]), heights[rank]
