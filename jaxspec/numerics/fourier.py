"""Convolutions and correlations by FFT. Long records go in pieces, by overlap-save."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact
from scipy.fft import next_fast_len

from jaxspec.runtime.loops import scan
from jaxspec.runtime.sharding import match_varying

_PIECE = 2**13  # samples of an FFT that stays in the cache, whatever the length of the record


def transforms(x: Inexact[Any, "..."]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The FFT and its inverse, from the library of x: the real pair, unless x is complex."""
    own = np.fft if isinstance(x, np.ndarray) else jnp.fft
    return (own.fft, own.ifft) if jnp.iscomplexobj(x) else (own.rfft, own.irfft)


def _pieces(x: Any, overlap: int) -> tuple[int, np.ndarray]:
    """The size of the FFTs along the last axis, and where each of them starts."""
    length = x.shape[-1]
    size, piece = (
        cast(int, next_fast_len(n, real=True)) for n in (length + overlap, max(_PIECE, 6 * overlap))
    )
    size = size if size <= 4 * piece or isinstance(x, np.ndarray) else piece
    return size, np.arange(0, length, size - overlap)


def convolve(y: Inexact[Array, "... N"], b: Inexact[Array, " n+1"]) -> Inexact[Array, "... N"]:
    """Σₖ bₖ y[t − k], with zeros before the start of y."""
    return convolve_matrix(y.reshape(1, -1, y.shape[-1]), b[None, None]).reshape(y.shape)


def convolve_matrix(
    y: Inexact[Array, "j segments N"], b: Inexact[Array, "i j n+1"]
) -> Inexact[Array, "i segments N"]:
    """Σⱼ Σₖ bᵢⱼₖ yⱼ[t − k]. NumPy's arrays are taken whole."""
    length, taps, (fft, ifft) = y.shape[-1], b.shape[-1], transforms(y)
    size, starts = _pieces(y, taps)
    response = fft(b[:, :, None], size)

    def filtered(x: Array) -> Array:
        return ifft(sum(response[:, j] * row[None] for j, row in enumerate(fft(x, size))), size)

    if len(starts) == 1:
        return filtered(y)[..., :length]
    y = jnp.pad(y, ((0, 0), (0, 0), (taps, starts[-1] + size - taps - length)))
    found = lax.map(lambda i: filtered(lax.dynamic_slice_in_dim(y, i, size, 2))[..., taps:], starts)
    return jnp.moveaxis(found, 0, 2).reshape(len(b), y.shape[1], -1)[..., :length]


def correlations(x: Inexact[Array, "k segments N"], count: int) -> Inexact[Array, "k k count"]:
    """Σₜ xᵢ[t + τ] xⱼ[t]* over all segments, for τ below `count`."""
    length, (fft, ifft) = x.shape[-1], transforms(x)
    size, starts = _pieces(x, count)

    def products(ahead: Array, behind: Array) -> Array:
        return (ahead[:, None] * behind[None].conj()).sum(2)

    if len(starts) == 1:
        return ifft(products(spectra := fft(x, size), spectra), size)[..., :count]
    x = jnp.pad(x, ((0, 0), (0, 0), (0, starts[-1] + size - length)))

    def add(total: Array, start: Array) -> tuple[Array, None]:
        piece = lax.dynamic_slice_in_dim(x, start, size, 2)
        return total + products(fft(piece), fft(piece[..., : size - count], size)), None

    bins = size if jnp.iscomplexobj(x) else size // 2 + 1
    zero = jnp.zeros((len(x), len(x), bins), np.result_type(x.dtype, np.complex64))
    return ifft(scan(add, match_varying(zero, x), starts)[0], size)[..., :count]


def cross_correlations(
    x: Float[Array, "k segments N"], count: int, reduce: Callable[[Array], Array]
) -> Array:
    """`reduce(correlations(x, count)[:, j])` for each j, in the memory of one column."""
    size = cast(int, next_fast_len(x.shape[-1] + count, real=True))
    spectra = jnp.fft.rfft(x, size)

    def column(spectrum: Array) -> Array:
        return reduce(jnp.fft.irfft(jnp.sum(spectra * spectrum.conj()[None], 1), size)[:, :count])

    return lax.map(column, spectra)


def convolve_directly(
    y: Inexact[Array, "*rows N"], b: Inexact[Array, " n+1"]
) -> Inexact[Array, "*rows N-n"]:
    """Σₖ bₖ y[t − k], from sample n on.

    Under `vmap` on the CPU, `jnp.convolve` multiplies each record by every other record's filter
    set to zero. That is quadratic in the batch, and spreads a NaN from one record to all.
    """
    length, (y, b) = y.shape[-1] - len(b) + 1, match_varying((y, b))

    def step(total: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        start, weight = given
        return total + weight * lax.dynamic_slice_in_dim(y, start, length, -1), None

    # The derivative then stores nothing, since it needs no total, and takes the slices again.
    redone, zeros = jax.checkpoint(step, prevent_cse=False), jnp.zeros_like(y[..., :length])
    return lax.scan(redone, match_varying(zeros, y), (jnp.arange(len(b)), b[::-1]), unroll=3)[0]


def autocovariance_sums(y: Inexact[Array, "segments N"], order: int) -> Inexact[Array, " order+1"]:
    """N times the biased autocovariances: Σₜ y[t + k] y[t]* for k ≤ order, over all segments."""
    sums = correlations(y[None], order + 1)[0, 0]
    return sums.at[0].set(sums[0].real.astype(sums.dtype)) if jnp.iscomplexobj(y) else sums
