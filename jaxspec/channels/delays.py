"""A long delay between two channels, which is taken out before the fit. All is NumPy.

It is the peak of the cross-correlation with the phase transform (C. H. Knapp and G. C. Carter, "The
generalized correlation method for estimation of time delay", IEEE Trans. ASSP 24, 1976).
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

_FALSE_ALARM = 0.001
_CLIP = 2.5  # standard deviations, so that two chance spikes are no correlation
_RAMP = 0.05  # of a segment, at each end
_MARGIN = 8  # samples of the delay that stay, so that the leading channel still leads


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


def _delay(y: Float[np.ndarray, "2 segments N"], order: int) -> int:
    length, near = y.shape[2], max(order // 4, _MARGIN)
    size = fft.next_fast_len(length + length // 2, True) or 0
    first, second = np.asarray(fft.rfft(_whitened(y), size))
    lags = np.arange(-(length // 2), length // 2 + 1)
    # The envelope, since the correlation of a narrow band oscillates.
    envelope = np.asarray(fft.ifft(np.sum(first.conj() * second, 0), size))[lags]
    scores = 2 * np.isfinite(y).all(0).sum() * np.abs(envelope) ** 2
    excess = np.maximum(scores - math.log(len(lags) / _FALSE_ALARM), 0)
    best = int(lags[scores.argmax()])
    there, here = (excess[np.abs(lags - x) <= near].sum() for x in (best, 0))
    return best - _MARGIN * int(np.sign(best)) if there > here and abs(best) > near else 0


def find(
    samples: Float[np.ndarray, "*batch 2 segments N"], order: int
) -> Int[np.ndarray, "*batch"]:
    """By how many samples to advance the second channel, for a model of this order."""
    with np.errstate(all="ignore"):
        found = [_delay(samples[i], order) for i in np.ndindex(samples.shape[:-3])]
    return np.reshape(found, samples.shape[:-3])


def aligned(samples: Float[np.ndarray, "*batch 2 segments N"], delays: np.ndarray) -> np.ndarray:
    """The samples that overlap once the delays are out, and then NaN."""
    found, length = np.full_like(samples, np.nan), samples.shape[-1]
    for i in np.ndindex(delays.shape):
        count = length - abs(delays[i])
        for channel, start in enumerate(np.maximum([-delays[i], delays[i]], 0)):
            found[i][channel, :, :count] = samples[i][channel, :, start : start + count]
    return found
