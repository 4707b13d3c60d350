"""The peaks of one spectrum. Their number depends on the data, so this runs in NumPy."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxspec.numerics import polynomials
from jaxspec.numerics.polynomials import TaylorTable
from jaxspec.numerics.quadrature import gauss, smooth_pieces

_RESOLUTION = 0.25  # cycles in the whole record


class Peaks(NamedTuple):
    """The peaks of a spectrum, from the highest to the lowest.

    Attributes:
        frequency: Where the spectrum has its local maximum.
        width: The full width at half the peak's height, cut short at a valley that comes first.
        power: The variance between the valleys on either side, with its mirror image for a real
            record. A sine of amplitude A has about A² / 2.
    """

    frequency: Float[np.ndarray, " peaks"]
    width: Float[np.ndarray, " peaks"]
    power: Float[np.ndarray, " peaks"]


class Limits(NamedTuple):
    """What an estimator knows of the peaks that its own noise can make."""

    ripple: Callable = lambda valleys, tops: np.zeros_like(valleys)  # as in `SpectrumPosterior`
    samples: float = math.inf  # peaks that a record of this length cannot resolve are merged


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


def find(
    b: Inexact[np.ndarray, " n+1"], prominence: float, limits: Limits
) -> tuple[Peaks, Float[np.ndarray, " peaks"]]:
    """The peaks of the spectrum of b, in cycles per sample, and the prominence of each in dB.

    A peak needs this `prominence`, plus the depth that noise alone may give the valley beside it.
    Peaks that the record is too short to resolve are merged into the highest of them.
    """
    from scipy.signal import find_peaks  # Slow to import.

    real, (ripple, samples) = not np.iscomplexobj(b), limits
    b = b.astype(np.float64 if real else np.complex128)
    table = polynomials.expand(b)

    def level(f: np.ndarray) -> np.ndarray:
        # Mirror images must be equal to the last bit, or one would hide the other.
        return 10 * np.log10(table.density(np.abs(f - np.round(f)) if real else f))

    def fall(f: np.ndarray) -> np.ndarray:
        """The sign of d|b|²/df."""
        value, slope = table.derivatives(f, 2)
        return np.real(slope * value.conj())

    points = _outline(table, real)
    turn = (np.union1d(points, -points) if real else points)[:-1]
    # Three turns of the circle, so that a peak at either end has both its sides.
    grid, levels = np.concatenate([turn - 1, turn, turn + 1]), np.tile(level(turn), 3)
    # The extrema alone set each prominence, and the search for it is quadratic in the points.
    extrema = np.flatnonzero(np.diff(np.sign(np.diff(levels)))) + 1
    tops, facts = find_peaks(levels[extrema], prominence=1e-6)
    left, right = extrema[facts["left_bases"]], extrema[facts["right_bases"]]
    tops, bases = extrema[tops], np.where(levels[left] > levels[right], left, right)
    heights = levels[tops] - levels[bases]
    kept = (tops >= len(turn)) & (tops < 2 * len(turn)) & (heights >= prominence)
    kept[kept] = heights[kept] >= prominence + ripple(grid[bases[kept]], levels[tops[kept]])
    tops, heights = tops[kept], heights[kept]
    near = np.diff(grid[tops], prepend=-np.inf) < _RESOLUTION / samples
    near[1:] &= (np.diff(np.sign(grid[tops])) == 0) | (not real)  # mirror images are joined below
    rank = np.lexsort((-levels[tops], np.cumsum(~near)))  # in each group, the highest first
    tops, heights = tops[rank[~near]], heights[rank[~near]]
    if not len(tops):
        return Peaks(*np.empty((3, 0))), heights

    # Rounding can move a broad top by several knots, so bracket it where the level has fallen.
    def bracket(index: np.ndarray, sign: int) -> list[np.ndarray]:
        ends = []
        for side in (-1, 1):
            end = index + side
            while (flat := sign * (levels[index] - levels[end]) < 1e-8).any():
                end = end + side * flat
            ends.append(grid[end])
        return ends

    around = np.concatenate([tops[-1:] - len(turn), tops, tops[:1] + len(turn)])
    bottoms = np.array([a + np.argmin(levels[a:z]) for a, z in itertools.pairwise(around)])
    centre = _crossing(fall, *bracket(tops, 1))
    valleys = _crossing(lambda f: -fall(f), *bracket(bottoms, -1))
    half = level(centre) - 10 * np.log10(2)
    left = _crossing(lambda f, half: level(f) - half, valleys[:-1], centre, half)
    right = _crossing(lambda f, half: half - level(f), centre, valleys[1:], half)

    cuts = np.union1d(grid[(grid > valleys[0]) & (grid < valleys[-1])], valleys)
    power = np.add.reduceat(
        gauss(table.density, cuts[:-1], cuts[1:]), np.searchsorted(cuts, valleys[:-1])
    )
    width, keep = right - left, np.ones(len(centre), bool)
    if real:
        edge = np.round(2 * centre) / 2
        own_mirror = np.abs(centre - edge) < 1e-6 * width
        power, keep = np.where(own_mirror, power, 2 * power), own_mirror | (centre >= 0)
        # A top that only a ripple parts from its mirror image is one peak with it, at the edge.
        beside = (np.abs(valleys[:-1] - edge) < 1e-6) | (np.abs(valleys[1:] - edge) < 1e-6)
        top = level(centre)
        joined = beside & ~own_mirror & (np.abs(top - level(edge)) < ripple(edge, top) / 2)
        centre = np.where(own_mirror | joined, np.abs(edge), centre)
        width = np.where(joined, 2 * width, width)
    else:
        centre = centre - np.round(centre)
    # Any error in the trend leaves a faint line that is slower than the record.
    keep &= (np.abs(centre) > 1 / samples) | (power > np.sum(power[keep]) / samples**2)
    rank = np.flatnonzero(keep)[np.argsort(-half[keep])]
    return Peaks(centre[rank], width[rank], power[rank]), heights[rank]
