"""Spectra on equal cells round the circle, none of which is centred on zero or on ½."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxspec.incomplete.uneven.blocks import Sizes
from jaxspec.incomplete.uneven.likelihood import centres
from jaxspec.numerics.elementwise import abs2, as_complex, phasor
from jaxspec.numerics.linalg import matmul

_REACH = 3  # cells, of Hann's window on each side
_POINTS = 8  # at least so many in a cell give its mean


def _shift(x: Array, size: int) -> Array:
    turns = np.arange(x.shape[-1], dtype=np.int32)
    half = phasor(jnp.asarray(turns).astype(x.real.dtype) / (2 * size))
    return jnp.where(turns % 2, -half, half).reshape(*(1,) * (x.ndim - 1), -1)


def _transform(x: Inexact[Array, "... n"], size: int) -> Complex[Array, "... size"]:
    return jnp.fft.fft(as_complex(x) * _shift(x, size), size)


def _inverse(x: Inexact[Array, "... size"]) -> Complex[Array, "... size"]:
    return jnp.fft.ifft(as_complex(x)) * _shift(x, x.shape[-1]).conj()


def density(b: Inexact[Array, " n+1"], sizes: Sizes) -> Float[Array, " cells"]:
    """The mean of 1 / |b|² around each cell, under a window that a block can resolve.

    A sharper line would be split among cells that each explain the others away, and lose its power.
    """
    size = max(sizes.length, _POINTS * sizes.cells)
    means = jnp.mean(1 / abs2(_transform(b, size)).reshape(sizes.cells, -1), 1)
    shifts = np.arange(-_REACH + 1, _REACH)
    window = np.cos(np.pi / 2 * shifts / _REACH) ** 2 / _REACH
    return matmul(
        means[(np.arange(sizes.cells)[:, None] + shifts) % sizes.cells], window.astype(means.dtype)
    )


def in_phase(
    ratios: Complex[Array, "rows blocks cells"], starts: Int[Array, " blocks"], length: int
) -> Complex[Array, "rows length"]:
    """The evenly spaced record whose transform is the sum of those of the blocks."""
    places = starts[:, None] + np.arange(ratios.shape[-1], dtype=np.int32)[None]
    return jnp.zeros((len(ratios), length), ratios.dtype).at[:, places].add(_inverse(ratios))


def autocovariances(
    white: Complex[Array, "rows length"], colour: Float[Array, " cells"]
) -> Complex[Array, " length"]:
    """Those of the rows' summed periodogram, times this density."""
    fine, coarse = (centres(x).astype(colour.dtype) for x in (white.shape[1], len(colour)))
    colour = jnp.exp(jnp.interp(fine, coarse, jnp.log(colour)))
    return _inverse(colour * abs2(_transform(white, len(fine))).sum(0))
