"""Overlapping windows on the lags, one for each octave, and the Fourier transform within each.

Saved models hold variances on the bins of these windows, so they are part of the file format.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

_FIRST = 4  # the first window is centred on lag 2⁴; earlier ones would hold too few lags


def whole_circle(x: Float[Array, " bins"]) -> Float[Array, " size"]:
    """From the bins of a real FFT to those of the complex one, for an even function."""
    return jnp.append(x, x[-2:0:-1])


class Octave(NamedTuple):
    """The window cos(π/2 · log₂(m / centre)). The squares of neighbouring windows sum to one."""

    centre: int
    start: int  # the index of its first lag
    window: Float[np.ndarray, " length"]
    size: int  # of its FFT

    @property
    def lags(self) -> slice:
        return slice(self.start, self.start + len(self.window))

    @property
    def effective(self) -> float:
        """The effective number of lags under the window."""
        return float(self.window @ self.window)

    def bin_counts(self, real: bool) -> Float[np.ndarray, " bins"]:
        """The independent complex entries that each bin of the FFT stands for."""
        counts = np.full(self.size // 2 + 1 if real else self.size, self.effective / self.size)
        counts[[0, -1]] /= 1 + real
        return counts

    def padded(self, x: Any, order: int) -> Any:
        """Values at the lags of this window, extended with zeros to all lags."""
        return x.__array_namespace__().pad(x, (self.start, order - self.lags.stop))

    def transform(self, x: Inexact[Array, " n"]) -> Complex[Array, " bins"]:
        """The windowed FFT, scaled so that unit noise stays unit noise."""
        windowed = x[self.lags] * (self.window / math.sqrt(self.effective)).astype(x.dtype)
        return (jnp.fft.fft if jnp.iscomplexobj(x) else jnp.fft.rfft)(windowed, self.size)

    def restore(self, c: Complex[Array, " bins"], order: int, real: bool) -> Inexact[Array, " n"]:
        """The inverse of `transform`, windowed again. The results of all octaves add up to x."""
        x = (jnp.fft.irfft if real else jnp.fft.ifft)(c, self.size)[: len(self.window)]
        return self.padded(x * (self.window * math.sqrt(self.effective)).astype(x.dtype), order)


@functools.cache
def octaves(order: int) -> tuple[Octave, ...]:
    """The windows up to this order. The last one stays flat after its centre."""
    height, found = np.log2(np.arange(1, order + 1)), []
    last = math.ceil(height[-1] - 0.5)
    for centre in range(_FIRST, last + 1):
        away = height - centre if centre < last else np.minimum(height - centre, 0)
        inside = np.flatnonzero(np.abs(away) < 1)
        size = 1 << math.ceil(math.log2(4 / 3 * len(inside)))  # padded, so that little wraps round
        found.append(Octave(2**centre, int(inside[0]), np.cos(np.pi / 2 * away[inside]), size))
    return tuple(found)


def by_octave(x: Float[Any, "*batch bins"], order: int, real: bool) -> tuple[Any, ...]:
    """Split values at the frequencies of each octave in turn."""
    edges = np.cumsum([0, *(len(octave.bin_counts(real)) for octave in octaves(order))])
    return tuple(x[..., start:end] for start, end in itertools.pairwise(edges))
