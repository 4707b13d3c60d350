"""The periodogram of a record, with little leakage and no loss of samples to a taper.

The record is prewhitened, transformed and recoloured (R. B. Blackman and J. W. Tukey, "The
measurement of power spectra", 1958). A complex record has a second side, for negative frequencies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Segments, Whitener


def bins_between(low: float, high: float, length: int) -> np.ndarray:
    return np.arange(max(1, np.ceil(low)), min(length // 2, high) + 0.5, dtype=int)


class Periodogram(NamedTuple):
    """Gaps lower the ordinates by the share that `Whitener.gram` gives."""

    power: Float[np.ndarray, "sides bins"]  # the two-sided density, averaged over the segments
    length: int
    loudness: Float[np.ndarray, "segments N"]  # the power of the whitened record
    overlap: Float[np.ndarray, " bins"]  # the correlation of two ordinates, by their distance

    def _sum_variance(self, count: int) -> float:
        """Of the sum of so many neighbouring ordinates of unit variance."""
        overlap = self.overlap[1:count]
        return count + 2 * float(overlap @ (count - np.arange(1, len(overlap) + 1)))

    def looks(self, count: int) -> float:
        """The effective number of independent looks in each ordinate, in a mean of `count`."""
        return len(self.loudness) / float(np.clip(self._sum_variance(count) / count, 1, count))

    def looks_in_contrast(self, first: int, gap: int, second: int) -> float:
        """The same in the difference of two means, where what the two have in common cancels."""
        total = self._sum_variance
        shared = total(first + gap + second) - total(first + gap) - total(gap + second) + total(gap)
        variance = total(first) / first**2 + total(second) / second**2 - shared / (first * second)
        return len(self.loudness) / max(variance / (1 / first + 1 / second), 1)


def _overlap(sums: np.ndarray, weights: np.ndarray, whitener: Whitener) -> np.ndarray:
    """From the transform of the loudness, with each sample at this weight, less its own noise."""
    steady = 2 if whitener.real else 1  # the variance of a Gaussian's power
    overlap = len(sums) * np.sum(np.abs(sums) ** 2, 0) / np.abs(sums[:, 0]).sum() ** 2
    return overlap - steady * np.mean(weights**2) / np.mean(weights) ** 2 / len(whitener.times)


def of(white: Segments, whitener: Whitener) -> Periodogram:
    """Ordinates correlate as the transform of the loudness, which gaps too make uneven."""
    length, loudness = whitener.length, np.abs(white) ** 2
    power = np.mean(np.abs(whitener.coefficients(white, length)) ** 2, 0) / whitener.left_by_trend
    overlap = _overlap(whitener.transform(loudness, length)[:, 0], np.ones(1), whitener)
    return Periodogram(power, length, loudness, overlap)


def looks_at(rest: Periodogram, whitener: Whitener, freqs: Freqs, count: int) -> np.ndarray | float:
    """`rest.looks` at these frequencies. Off a grid, slow and fast waves rest on other samples."""
    if (leverages := whitener.leverages(freqs)) is None:
        return rest.looks(count)
    offsets, found = whitener.stride * np.arange(count) / rest.length, []
    for freq, weights in zip(freqs, leverages, strict=True):
        loudness = rest.loudness * weights
        overlap = _overlap(whitener.analyse(loudness, offsets), weights, whitener)
        if whitener.real:  # off a grid, an ordinate also correlates with the others' mirror images
            sums = whitener.analyse(loudness, np.append(0, max(2 * freq, offsets[-1]) + offsets))
            overlap += max(_overlap(sums, weights, whitener)[1:].mean(), 0)
        found.append(rest._replace(overlap=overlap).looks(count))
    return np.array(found)
