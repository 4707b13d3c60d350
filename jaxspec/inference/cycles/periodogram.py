"""The periodogram of a record, with little leakage and no loss of samples to a taper.

The record is prewhitened, transformed and recoloured (R. B. Blackman and J. W. Tukey, "The
measurement of power spectra", 1958). A complex record has a second side, for negative frequencies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import fft

from jaxspec.inference.cycles import waves
from jaxspec.inference.cycles.whitening import Segments, Whitener


def transform(
    x: Inexact[np.ndarray, "*rows n"], size: int
) -> Complex[np.ndarray, "*rows sides bins"]:
    """The Fourier transform at j / size, from zero to the Nyquist frequency; and at −j / size."""
    if not np.iscomplexobj(x):
        return np.asarray(fft.rfft(x, size))[..., None, :]
    bins = np.arange(size // 2 + 1)
    return np.asarray(fft.fft(x, size))[..., np.stack([bins, -bins])]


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


def coefficients(white: Segments, whitener: Whitener, size: int) -> np.ndarray:
    """The recoloured transform of each segment, scaled so that its square is a density."""
    return transform(white, size) / (transform(whitener.b, size) * np.sqrt(whitener.length))


def _left_by_trend(whitener: Whitener) -> Float[np.ndarray, "sides bins"]:
    """The share of each ordinate's noise that the fit of a straight line leaves."""
    shape, basis = whitener.seen.shape, []
    for term in 1, waves.ramp(np.arange(whitener.length), whitener.length):
        white = whitener.whiten(np.broadcast_to(term, shape).astype(whitener.b.dtype))
        for unit in basis:
            white -= unit * np.vecdot(unit, white)[:, None]
        basis.append(white / (np.linalg.norm(white, axis=1, keepdims=True) + np.finfo(float).tiny))
    taken = sum(np.mean(np.abs(transform(x, shape[1])) ** 2, 0) for x in basis) / shape[1]
    return np.maximum(1 - taken, np.finfo(float).eps)


def of(white: Segments, whitener: Whitener) -> Periodogram:
    """Ordinates correlate as the transform of the loudness, which gaps too make uneven."""
    (segments, length), loudness = white.shape, np.abs(white) ** 2
    power = np.mean(np.abs(coefficients(white, whitener, length)) ** 2, 0)
    power /= _left_by_trend(whitener)
    steady = 1 if np.iscomplexobj(white) else 2  # the variance of a Gaussian's power
    overlap = np.abs(transform(loudness, length)[:, 0]) ** 2
    overlap = segments * overlap.sum(0) / loudness.sum() ** 2 - steady / length
    return Periodogram(power, length, segments, overlap)
