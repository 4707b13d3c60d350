"""A long delay between two channels, which is taken out before the fit. All is NumPy.

It is the peak of the cross-correlation with the phase transform (C. H. Knapp and G. C. Carter, "The
generalized correlation method for estimation of time delay", IEEE Trans. ASSP 24, 1976). What the
channels share may fill little of the axis, so it is looked for in narrow bands too.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from jaxspec.inputs.padding import next_rung

_FALSE_ALARM = 0.001
_CLIP = 2.5  # standard deviations, so that two chance spikes are no correlation
_RAMP = 0.05  # of a segment, at each end
_MARGIN = 8  # samples of the delay that stay, so that the leading channel still leads
_NARROWER, _LEAST_BINS = 4, 24  # each width of band against the one before; and the narrowest


def _whitened(y: Float[np.ndarray, "2 segments N"]) -> Float[np.ndarray, "2 segments N"]:
    """With unit energy in each channel."""
    seen, time = np.isfinite(y), (np.arange(y.shape[2]) + 0.5) / y.shape[2]
    taper = np.sin(np.pi / 2 * np.minimum(np.minimum(time, 1 - time) / _RAMP, 1)) ** 2
    y = np.where(seen, y - np.mean(y, 2, where=seen, keepdims=True), 0)
    spectra: Any = fft.rfft(taper * np.nan_to_num(y), size := fft.next_fast_len(len(time), True))
    white = seen * np.asarray(fft.irfft(np.sign(spectra), size))[..., : len(time)]
    most = _CLIP * np.sqrt(np.pi / 2) * np.mean(np.abs(white), (1, 2), where=seen, keepdims=True)
    white = np.clip(white, -most, most)
    return white / np.linalg.norm(white, axis=(1, 2), keepdims=True)


def _correlation(x: Inexact[np.ndarray, "2 bands segments m"], size: int) -> np.ndarray:
    """Of the second channel with the first, at `size` lags that go round 2 m steps."""
    first, second = np.asarray(fft.fft(x, 2 * x.shape[-1]))
    return np.asarray(fft.ifft(np.sum(first.conj() * second, 1), size)) * size / (2 * x.shape[-1])


def _scores(y: Float[np.ndarray, "2 segments N"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Lags, and the squared envelope of the correlation there in each band, from the widest down.

    The correlation itself oscillates. Chance gives a unit exponential. A narrow band is weighed by
    its sandwich variance, so that two bursts count as few samples.
    """
    white, length = _whitened(y), y.shape[2]
    size = fft.next_fast_len(length + length // 2, True) or 0
    first, second = np.asarray(fft.rfft(white, size))
    envelope = np.asarray(fft.ifft(np.sum(first.conj() * second, 0), size))[None]
    yield fft.fftfreq(size, 1 / size), 2 * np.isfinite(y).all(0).sum() * np.abs(envelope) ** 2

    spectra = np.asarray(fft.rfft(white, size := fft.next_fast_len(length, True) or 0))
    width = size // 2 // _NARROWER
    while (width := width // _NARROWER) >= _LEAST_BINS:
        bands = sliding_window_view(spectra, width, 2)[:, :, :: width // 2].swapaxes(1, 2)
        x = np.asarray(fft.ifft(bands))
        x /= np.maximum(np.abs(x), np.sqrt(np.mean(np.abs(x) ** 2, (2, 3), keepdims=True)))
        sums, variances = _correlation(x, 4 * width), np.real(_correlation(abs(x) ** 2, 2 * width))
        variances = np.repeat(np.maximum(variances, np.roll(variances, -1, 1)), 2, 1)
        yield fft.fftfreq(4 * width, 0.5 / size), np.abs(sums) ** 2 / (variances + 1)


def _delay(y: Float[np.ndarray, "2 segments N"], order: int) -> int:
    """That in the widest bands that show any link."""
    length, near = y.shape[2], max(order // 4, _MARGIN)
    for lags, scores in _scores(y):
        lags, scores = (x[..., np.abs(lags) <= length // 2] for x in (np.rint(lags), scores))
        excess = np.fmax(scores - math.log(scores.size / _FALSE_ALARM), 0).sum(0)
        if excess.any():
            best = int(lags[excess.argmax()])
            there, here = (excess[np.abs(lags - x) <= near].sum() for x in (best, 0))
            return best - _MARGIN * int(np.sign(best)) if there > here and abs(best) > near else 0
    return 0


def find(
    samples: Float[np.ndarray, "*batch 2 segments N"], order: int
) -> Int[np.ndarray, "*batch"]:
    """By how many samples to advance the second channel, for a model of this order."""
    with np.errstate(all="ignore"):
        found = [_delay(samples[i], order) for i in np.ndindex(samples.shape[:-3])]
    return np.reshape(found, samples.shape[:-3])


def order_for(lags: Int[Any, "*batch"], highest: int) -> int:
    """A standard order that holds a path at each of these lags, but for those out of reach."""
    lags = np.asarray(lags)
    return min(next_rung(int(lags.max(where=lags <= highest, initial=0)) + 1), highest)


def aligned(samples: Float[np.ndarray, "*batch 2 segments N"], delays: np.ndarray) -> np.ndarray:
    """The samples that overlap once the delays are out, and then NaN."""
    found, length = np.full_like(samples, np.nan), samples.shape[-1]
    for i in np.ndindex(delays.shape):
        count = length - abs(delays[i])
        for channel, start in enumerate(np.maximum([-delays[i], delays[i]], 0)):
            found[i][channel, :, :count] = samples[i][channel, :, start : start + count]
    return found
