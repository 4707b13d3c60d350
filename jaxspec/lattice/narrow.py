"""Restoring narrow peaks and notches, whose evidence is spread over several octaves of lags.

A feature of the width 1 / c at the frequency f is a sinusoid in θ that fades over c lags. Each
octave alone can be too faint to keep. So a matched filter X(f) sums over all of them, for each c.
It is unit noise, or with a feature it has the variance 1 + v, which gives the Bayes factor

    exp(|X|² v / (1 + v)) / (1 + v)

The features of a comb are too faint even for that. But together they leave the residual z − θ a
mean power m > 1 over a band. With n independent ordinates there, the log likelihood ratio is
n (m − 1 − log m), and Wiener's gain is 1 − 1 / m. The residual is restored as far as either holds.

A feature at zero frequency is far likelier, since 1/f noise is one. Those odds only widen the band:
in the curve they would add more noise than they take out. The priors were chosen by simulation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice.octaves import octaves
from jaxspec.lattice.scale_mixture import Sparse
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.linalg import matmul

FEATURE_ODDS = 0.005  # over 1 + v; the c frequencies that a filter tells apart share them
ODDS_AT_ZERO = 0.05  # of a feature within about 1 / 2c of zero frequency, for each c
COMB_LOG_ODDS = -11.0  # in one band
_FEATURE_GAIN = 0.75  # v / (1 + v)
_SURE = 35.0  # a log Bayes factor; a higher one would overflow in the gradient
_BLOCKS, _HALF_WIDTHS = 128, np.array([1, 3, 9])  # round the circle; and of the bands, in blocks
_MAX_POWER = 7.0  # of an ordinate within a band, so that one feature makes no comb


class _Tables(NamedTuple):
    size: int  # of the FFTs
    filters: Float[np.ndarray, "octaves n"]
    spans: Float[np.ndarray, "octaves 1"]  # c
    windows: Float[np.ndarray, "octaves n"]  # they add up to one
    bands: Float[np.ndarray, "widths blocks blocks"]  # triangular means
    ordinates: Float[np.ndarray, "widths octaves blocks"]  # the independent ones in each band


@functools.cache
def _tables(order: int, real: bool) -> _Tables:
    windows = np.array([x.padded(x.window**2, order) for x in octaves(order)])
    spans = np.array([[x.centre] for x in octaves(order)])
    lags = np.arange(1, order + 1) / spans
    filters = lags * np.exp(-1.7 * lags)  # the first lags hold the spectrum's broad shape
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)

    apart = np.abs(np.fft.fftfreq(_BLOCKS, 1 / _BLOCKS))[np.subtract.outer(*[range(_BLOCKS)] * 2)]
    bands = np.maximum(_HALF_WIDTHS[:, None, None] - apart, 0) / _HALF_WIDTHS[:, None, None] ** 2
    bands = (bands + bands[:, ::-1])[:, : _BLOCKS // 2, : _BLOCKS // 2] if real else bands
    per_block = np.sum(windows**2, 1) ** 2 / np.sum(windows**4, 1) / _BLOCKS
    ordinates = per_block[:, None] / np.sum(bands**2, 1, keepdims=True)
    size = max(2 << (order - 1).bit_length(), _BLOCKS)
    return _Tables(size, filters, spans, windows, bands, ordinates)


def _comb_gain(power: Float[Array, "octaves f"], tables: _Tables) -> Float[Array, "octaves f"]:
    """Wiener's gain in each band, weighed by the evidence of its octave and the two beside it."""
    count, blocks, width = len(power), tables.bands.shape[1], tables.size // _BLOCKS
    dtype = power.dtype
    means = jnp.minimum(power[:, : blocks * width], _MAX_POWER).reshape(count, blocks, -1).mean(2)
    means = jnp.maximum(matmul(means, tables.bands.astype(dtype)), 1)
    beside = np.tri(count, k=1, dtype=dtype) - np.tri(count, k=-2, dtype=dtype)
    logs = matmul(beside, tables.ordinates.astype(dtype) * (means - 1 - jnp.log(means)))
    weights = jax.nn.softmax(jnp.pad(logs + COMB_LOG_ODDS, ((0, 1), (0, 0), (0, 0))), 0)[:-1]
    gain = jnp.repeat(jnp.sum(weights * (1 - 1 / means), 0), width, 1)
    return jnp.pad(gain, ((0, 0), (0, power.shape[1] - blocks * width)), "edge")


def restored(z: Inexact[Array, " n"], kept: Sparse, slow_rise: bool = True) -> Sparse:
    """The posterior of θ, given z and what the other priors have `kept` of it.

    With `slow_rise`, the variance allows for the higher odds at zero frequency.
    """
    order, real, dtype = len(z), not jnp.iscomplexobj(z), kept.df.dtype
    if not (bank := octaves(order)):
        return kept
    tables, (fft, ifft) = _tables(order, real), transforms(z)
    # Large lags are limited, or their sidelobes would pass for features.
    limited = z * lax.rsqrt(1 + abs2(kept.mean) / 2).astype(z.dtype)
    matched = fft(limited[None] * tables.filters.astype(z.dtype), tables.size)
    factors = jnp.exp(jnp.minimum(_FEATURE_GAIN * abs2(matched), _SURE))
    freqs, spans = np.fft.fftfreq(tables.size)[None, : factors.shape[1]], tables.spans.astype(dtype)
    near_zero = (1 + jnp.square(2 * jnp.asarray(freqs, dtype) * spans)) ** -2
    at_zero = near_zero * (ODDS_AT_ZERO if slow_rise else 0.0)
    gain, slow = (1 - 1 / (1 + odds * factors) for odds in (FEATURE_ODDS / spans, at_zero))

    residual = fft((z - kept.mean)[None] * tables.windows.astype(z.dtype), tables.size)
    power = abs2(residual) / np.sum(tables.windows**2, 1, dtype, keepdims=True)
    gain += (1 - gain) * _comb_gain(power, tables)
    mean = kept.mean + ifft(jnp.sum(gain.astype(residual.dtype) * residual, 0), tables.size)[:order]

    moments = jnp.stack([gain, (gain + (1 - gain) * slow) * (1 + (1 - gain) * power)])
    on_bins = [moments[:, i, :: tables.size // x.size] for i, x in enumerate(bank)]
    gain, variance = jnp.concatenate(on_bins, 1) * jnp.maximum(1 - kept.gain, 0)[None]
    counts = (1 + real) * np.concatenate([x.bin_counts(real) for x in bank], dtype=dtype)
    df = kept.df + matmul(gain, counts)
    return kept._replace(mean=mean, df=df, lines=kept.lines + variance, gain=kept.gain + gain)
