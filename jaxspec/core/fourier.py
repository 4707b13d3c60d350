"""Convolution, by the FFT or directly."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from jaxspec.core.loops import scan
from jaxspec.core.placement import alike


def round_up(least: int, odd: tuple[int, ...]) -> int:
    """The smallest of these odd numbers times a power of two that is at least `least`."""
    return min(x << (-(-least // x) - 1).bit_length() for x in odd)


def fast_length(least: int) -> int:
    return round_up(least, (1, 3, 5, 9))


def transforms(x: Inexact[Any, "..."]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The FFT and its inverse, from the library of x: the real pair, unless x is complex."""
    fft = np.fft if isinstance(x, np.ndarray) else jnp.fft
    return (fft.fft, fft.ifft) if jnp.iscomplexobj(x) else (fft.rfft, fft.irfft)


def convolve(y: Inexact[Array, "... N"], b: Inexact[Array, " n+1"]) -> Inexact[Array, "... N"]:
    """Σₖ bₖ y[t − k], with zeros before the start of y."""
    size, (there, back) = fast_length(y.shape[-1] + b.size), transforms(y)
    b = b.reshape(*[1] * (y.ndim - 1), -1)
    return back(there(y, size) * there(b, size), size)[..., : y.shape[-1]]


def convolve_directly(y: Inexact[Array, " N"], b: Inexact[Array, " n+1"]) -> Inexact[Array, " N-n"]:
    """Σₖ bₖ y[t − k], from sample n on.

    Under `vmap` on the CPU, `jnp.convolve` multiplies each record by every other record's filter
    set to zero. That is quadratic in the batch, and spreads a NaN from one record to all.
    """
    length, (y, b) = len(y) - len(b) + 1, alike((y, b))

    def step(total: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        start, weight = given
        return total + weight * lax.dynamic_slice_in_dim(y, start, length), None

    return scan(step, jnp.zeros(length, y.dtype), (jnp.arange(len(b)), b[::-1]))[0]
