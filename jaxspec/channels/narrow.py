"""Links in narrow bands, which add little to any one lag.

The entries [i, j] and [j, i] of Θ, in units of their noise, are the two sides of a
cross-correlation function. Under a lag window of half-length L, its transform X(f) is unit noise,
or with a link of about the width 1 / L at f it has the variance 1 + v. So the Bayes factor of that
link is

    exp(|X|² v / (1 + v)) / (1 + v)

A shared source also raises each channel's own spectrum. So half of the prior lies where those have
narrow peaks, and the other half is spread evenly over the octaves of widths and the frequencies.
For unrelated channels X is noise wherever their peaks are, so that adds no false evidence.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxspec.inputs.padding import next_rung
from jaxspec.numerics.elementwise import abs2, safe_max

Entries = Float[Array, "c c n"]
Places = Float[Array, "c c widths f"]

_STRENGTH = 10.0  # v
_PEAK_GAIN = 0.7  # v / (1 + v), for a peak of one channel
_SHORTEST = 16  # lags; the priors over the lags find a wider link
_REACH = 1.25  # of a link from where it is found, in units of 1 / L
_LENGTH = 1.5  # of its correlation, in units of L
_BESIDE = 0.3  # the prior odds of a narrow link beside a broad one
_MOST_ODDS = 10.0
_SURE = 12.0  # log odds, to which higher ones are cut so that an FFT can sum them


class _Tables(NamedTuple):
    """Each has a row for each width."""

    windows: np.ndarray  # on the lags of both sides
    largest: np.ndarray  # the variance of X along any direction, in units of its mean
    reach: np.ndarray  # the transform of the band that is spared about a link
    tapers: np.ndarray  # on the lags that are spared, since later ones hold only its noise


@functools.cache
def _tables(order: int) -> _Tables:
    size = 4 * next_rung(order)
    lags, freqs = np.fft.fftfreq(size, 1 / size), np.fft.fftfreq(size)
    halves = order / 2 ** np.arange(max(math.log2(order / _SHORTEST), 0) + 0.01)[:, None]
    windows = np.cos(np.pi / 2 * np.minimum(np.abs(lags) / (halves + 1), 1)) ** 2
    windows /= np.linalg.norm(windows, axis=1, keepdims=True)
    # Towards zero and the Nyquist frequency X turns real, with all its variance in one part.
    largest = 1 + np.abs(np.fft.fft(windows**2)[:, 2 * np.arange(size // 2 + 1) % size])
    reach = np.cos(np.pi / 2 * np.minimum(np.abs(freqs) * halves / _REACH, 1)) ** 2
    away = np.clip(2 * np.arange(order) / (_LENGTH * halves) - 1, 0, 1)
    return _Tables(windows, largest, np.fft.ifft(reach).real * size, np.cos(np.pi / 2 * away) ** 2)


def _two_sided(x: Entries, middle: Float[Array, "c c"]) -> Float[Array, "c c size"]:
    empty = jnp.zeros(
        (*middle.shape, _tables(x.shape[2]).windows.shape[1] - 2 * x.shape[2] - 1), x.dtype
    )
    return jnp.concatenate([middle[..., None], x, empty, x.swapaxes(0, 1)[..., ::-1]], 2)


def log_prior(alone: Float[Array, "c n"]) -> Places:
    """Of the place of each pair's link. `alone` is the θ of each channel, in units of its noise."""
    order = alone.shape[1]
    windows = _tables(order).windows
    later = windows[:, 1 : order + 1] * (np.arange(order) >= _SHORTEST // 2)  # the first are colour
    later /= np.linalg.norm(later, axis=1, keepdims=True) + 1e-9
    peaks = jnp.fft.rfft(alone[:, None] * later.astype(alone.dtype)[None], windows.shape[1])
    logs = _PEAK_GAIN * abs2(peaks)
    logs = jax.nn.log_softmax(logs[:, None] + logs[None], (2, 3))
    return jnp.logaddexp(logs, -math.log(logs[0, 0].size)) - math.log(2)


def _log_factors(x: Entries, middle: Float[Array, "c c"], prior: Places) -> Places:
    """Each link's Bayes factor, times its share of the prior."""
    windows, largest = (table.astype(x.dtype)[None, None] for table in _tables(x.shape[2])[:2])
    spectra: Complex = jnp.fft.rfft(_two_sided(x, middle)[:, :, None] * windows)
    return prior + abs2(spectra) / largest * (_STRENGTH / (1 + _STRENGTH)) - math.log1p(_STRENGTH)


def log_bayes_factor(z: Entries, middle: Float[Array, "c c"], prior: Places) -> Float[Array, "c c"]:
    """Of a link in some narrow band. `middle` holds the correlations at lag 0."""
    return jax.nn.logsumexp(_log_factors(z, middle, prior), (2, 3))


def spared(
    residual: Entries, unexplained: Entries, broad: Float[Array, "c c"], places: Places
) -> tuple[Entries, Entries]:
    """The part of what was shrunk away that lies in narrow links; and the variance that it adds.

    They are looked for in what the smooth priors leave `unexplained`. Given that a pair is linked,
    a narrow link is the likelier, the lower the log odds of a `broad` one are.
    A channel's own entry is spared wherever it has a link, or its coherence would be too high.
    """
    size, _, order = residual.shape
    zeros, own = jnp.zeros((size, size), residual.dtype), jnp.eye(size, dtype=bool)[..., None, None]
    logs, reach = _log_factors(unexplained, zeros, places), _tables(order).reach.astype(zeros.dtype)
    widths = jax.nn.softmax(jax.nn.logsumexp(logs, 3), 2)
    prior = (_BESIDE + _MOST_ODDS * jax.nn.sigmoid(-broad - math.log(_MOST_ODDS))) * len(reach)
    odds = jnp.exp(jnp.minimum(logs + jnp.log(prior / math.comb(size, 2))[..., None, None], _SURE))
    odds = jnp.fft.rfft(jnp.fft.irfft(odds) * reach[None, None]).real
    gain = jnp.where(own, 0, widths[..., None] * odds**2 / (1 + odds**2))
    gain = jnp.where(own, safe_max(gain, 1)[:, None], gain)
    spectra = jnp.fft.rfft(_two_sided(residual, zeros))[:, :, None]
    parts = jnp.fft.irfft(gain.astype(spectra.dtype) * spectra)[..., 1 : order + 1]
    tapers = _tables(order).tapers.astype(parts.dtype)[None, None]
    return jnp.sum(parts * tapers, 2), jnp.sum(gain.mean(3)[..., None] * tapers, 2)
