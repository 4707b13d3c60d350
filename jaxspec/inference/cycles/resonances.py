"""The test for resonances: bands whose mean periodogram exceeds that of both their flanks.

It needs no model of the background, since no monotone spectrum has such a band. Each flank gets an
F test, and the larger of the two probabilities counts (an intersection–union test; R. L. Berger,
Technometrics 24, 1982). Bonferroni's bound pays for the search over places and widths.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxspec.inference.cycles.periodogram import Periodogram

_FLANKS = (1, 4)  # their widths, over the band's; each begins half a band away from it


class Band(NamedTuple):
    """In bins of the periodogram."""

    side: int
    centre: float
    width: float
    false_alarm: float

    def overlaps(self, other: "Band") -> bool:
        near = abs(self.centre - other.centre) <= self.width + other.width
        return self.side == other.side and near


def _means(x: np.ndarray, size: int) -> np.ndarray:
    """The running mean over a power of two, by doubling. A cumulative sum loses the valleys."""
    return (
        x if size == 1 else (half := _means(x, size // 2))[size // 2 :] / 2 + half[: -size // 2] / 2
    )


def _chances(
    rest: Periodogram, power: np.ndarray, width: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first bin of each band of this width, and its probability if that is under `level`."""
    starts = np.arange(0, len(power) - width + 1, max(width // 4, 1))
    centres, chances = _means(power, width)[starts], np.ones((2, len(starts)))
    for span in (width * x for x in _FLANKS):
        gap, means = width // 2, _means(power, span)
        df = 2 * rest.looks_in_contrast(width, gap, span) * np.array([width, span])
        least = 1 / special.fdtri(df[1], df[0], level)
        for chance, first in zip(chances, (starts - gap - span, starts + width + gap), strict=True):
            ratios = centres / means[np.clip(first, 0, len(means) - 1)]
            hit = (first >= 0) & (first < len(means)) & (ratios > least)
            chance[hit] = np.minimum(chance[hit], special.fdtrc(*df, ratios[hit]))
    return starts, chances.max(0)


def find(rest: Periodogram, bandwidth: float, share: float, false_alarm: float) -> list[Band]:
    """Every band that is significant at this `share` of the level. A resonance gives several."""
    bins, found = min((rest.length - 1) // 2, rest.power.shape[1] - 1), []
    widths = [2**i for i in range(1, bins.bit_length()) if 6 * 2**i < bins]
    for side, power in enumerate(rest.power[:, 1 : bins + 1]):
        for width in widths:
            tests = len(widths) * max(bandwidth * rest.length / width, 1) / share
            starts, chances = _chances(rest, power, width, false_alarm / tests)
            for i in np.flatnonzero(chances * tests < false_alarm):
                found.append(Band(side, starts[i] + (width + 1) / 2, width, chances[i] * tests))
    return found


def distinct(bands: list[Band]) -> list[Band]:
    """The narrowest of those that overlap, with the least probability among them."""
    narrowest: list[Band] = []
    for band in sorted(bands, key=lambda x: (x.width, x.false_alarm)):
        covered = [i for i, x in enumerate(narrowest) if x.overlaps(band)]
        if not covered:
            narrowest.append(band)
        elif len(covered) == 1 and band.false_alarm < narrowest[covered[0]].false_alarm:
            narrowest[covered[0]] = narrowest[covered[0]]._replace(false_alarm=band.false_alarm)
    return narrowest
