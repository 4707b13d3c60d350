"""The periodogram of a record, with little leakage and no loss of samples to a taper.

The record is prewhitened, transformed and recoloured (R. B. Blackman and J. W. Tukey, "The
measurement of power spectra", 1958). A complex record has a second side, for negative frequencies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.inference.cycles.whitening import Segments, Whitener


def bins_between(low: float, high: float, length: int) -> np.ndarray:
    return np.arange(max(1, np.ceil(low)), min(length // 2, high) + 0.5, dtype=int)


class Periodogram(NamedTuple):
    """Gaps lower the ordinates by the share that `Whitener.gram` gives."""

    power: Float[np.ndarray, "sides bins"]  # the two-sided density, averaged over the segments
    length: int
    segments: int
    overlap: Float[np.ndarray, " bins"]  # the correlation of two ordinates, by their distance

    def _sum_variance(self, count: int) -> float:
        """Of the sum of so many neighbouring ordinates of unit variance."""
        overlap = self.overlap[1:count]
        return count + 2 * float(overlap @ (count - np.arange(1, len(overlap) + 1)))

    def worth(self, count: int) -> float:
        """The independent exponentials that each ordinate is worth, in a mean of `count`."""
        return self.segments / float(np.clip(self._sum_variance(count) / count, 1, count))

    def worth_in_contrast(self, first: int, gap: int, second: int) -> float:
        """The same in the difference of two means, where what the two have in common cancels."""
        total = self._sum_variance
        shared = total(first + gap + second) - total(first + gap) - total(gap + second) + total(gap)
        variance = total(first) / first**2 + total(second) / second**2 - shared / (first * second)
        return self.segments / max(variance / (1 / first + 1 / second), 1)


def of(white: Segments, whitener: Whitener) -> Periodogram:
    """Ordinates correlate as the transform of the loudness, which gaps too make uneven."""
    segments, length, loudness = len(white), whitener.length, np.abs(white) ** 2
    power = np.mean(np.abs(whitener.coefficients(white, length)) ** 2, 0) / whitener.left_by_trend
    steady = 2 if whitener.real else 1  # the variance of a Gaussian's power
    overlap = np.abs(whitener.transform(loudness, length)[:, 0]) ** 2
    overlap = segments * overlap.sum(0) / loudness.sum() ** 2 - steady / white.shape[1]
    return Periodogram(power, length, segments, overlap)
