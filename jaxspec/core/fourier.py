"""Convolution by the FFT."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact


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
