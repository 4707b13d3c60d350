"""The tapers that keep the two ends of a record from leaking into its estimate.

A sinusoid does not fill a record with whole cycles. The part of a cycle that is left over shifts
the sample mean, which puts a false line at zero frequency. It also shifts Burg's first coefficients
by about 1 / N, and the later stages make up for that with a second peak beside the line. That is
line splitting (R. W. Herring, "The cause of line splitting in Burg maximum-entropy spectral
analysis", IEEE Trans. ASSP 28, 1980). Tapered sums cure it, as in Kaveh and Lippert's tapered Burg.
That matters for the tones that stay in the continuum: slow ones, and those within a bin of another.

The tapers are flat but for a ramp of the order of √N samples at each end of an unbroken stretch.
So the variance that they add to the estimate vanishes as the record grows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxspec.inputs.gaps import Stretches
from jaxspec.numerics.elementwise import abs2, smooth_step

_BURG_RAMP = 0.7  # in units of √N
_LOUD = 2.0, 3.5  # the power under those ramps, over the mean
_SHORT = 200  # samples; the trend's taper changes between this length and twice it


class Taper(NamedTuple):
    """A trapezoid on the windows of each stage of Burg's recursion."""

    behind: Float[Array, "*shape"]  # the samples of its stretch up to and including each one
    slope: Float[Array, "*shape"]  # of the ramps of that stretch
    fall: Float[Array, "*shape"]  # the ramp at the end of the stretch

    def weights(self, m: Array | int) -> Float[Array, "*shape"]:
        """The weight of the window of m + 1 samples that ends at each sample."""
        height = (self.behind - (jnp.asarray(m, self.slope.dtype) + 0.5)) * self.slope
        return jnp.clip(height, 0, self.fall)

    def after_flat(self, count: int) -> "Taper":
        """The taper of all segments in one row, after this many samples of full weight.

        They keep that weight for as many stages.
        """
        pairs = zip(self, (count + 2, 1, 1), strict=True)
        return Taper(*(jnp.pad(x.ravel(), (count, 0), constant_values=y) for x, y in pairs))

    def efficiency(self) -> Float[Array, ""]:
        """The effective number of windows, (Σ w)² / Σ w², as a share of all."""
        w = self.weights(0)
        return jnp.sum(w) ** 2 / jnp.maximum(jnp.sum(w * w) * jnp.sum(w > 0, dtype=w.dtype), 1)


def _sides(stretches: Stretches, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    behind, ahead = (x.astype(dtype) for x in stretches)
    return behind, ahead, jnp.maximum(behind + ahead - 1, 1)


def stages(order: int) -> int:
    """Those that are tapered. The record is about white by then, and more only add variance."""
    return min(max(order // 16, 8), 64)


def for_burg(stretches: Stretches, dtype: jnp.dtype, loud: Array | float = 0.0) -> Taper:
    """Where the ends are `loud`, the ramps shrink to the one window that holds the end sample."""
    behind, ahead, length = _sides(stretches, dtype)
    slope = 1 / ((1 - loud) * _BURG_RAMP * jnp.sqrt(length) + loud)
    shift = loud * (0.5 - 1 / length)
    return Taper(behind - shift, slope, jnp.clip((ahead - shift - 0.5) * slope, 0, 1))


def loud_ends(y: Inexact[Array, "segments N"], stretches: Stretches) -> Float[Array, ""]:
    """From zero to one, as the ramps would hide more than their share of a record of unit power.

    A ring-down lies there. Hidden, its power would be spread over the spectrum of the rest.
    """
    hidden = jnp.where(stretches.behind > 0, 1 - for_burg(stretches, y.real.dtype).weights(0), 0)
    return smooth_step(jnp.sum(hidden * abs2(y)) / jnp.maximum(jnp.sum(hidden), 1), *_LOUD)


def rise(u: Float[Array, "*shape"], degree: int) -> Float[Array, "*shape"]:
    """From zero at u = −1 to one at u = 1, as the integral of (1 − u²) to this power.

    Tukey's window has about the degree 1. Each further degree adds 6 dB an octave to the fall of
    the sidelobes.
    """
    u, odd = jnp.clip(u, -1, 1), 0.0
    terms = [(-1) ** i * math.comb(degree, i) / (2 * i + 1) for i in range(degree + 1)]
    for term in terms[::-1]:
        odd = odd * (u * u) + term / sum(terms)
    return (1 + u * odd) / 2


def _ramp(stretches: Stretches, dtype: jnp.dtype, roots: float, degree: int) -> Array:
    """At both ends of a stretch, over so many times the root of its length."""
    behind, ahead, length = _sides(stretches, dtype)
    ramp = jnp.minimum(roots * jnp.sqrt(length), length / 2)
    height = rise((2 * jnp.minimum(behind, ahead) - 1) / ramp - 1, degree)
    return jnp.where(behind > 0, jnp.maximum(height, jnp.finfo(dtype).eps / 2), 0)


def _normalized(window: Array) -> Array:
    """XLA would work a window out again in each of its users, but it stores a quotient."""
    return window / jnp.maximum(jnp.max(window), jnp.finfo(window.dtype).tiny)


def for_trend(stretches: Stretches, dtype: jnp.dtype) -> Float[Array, "segments N"]:
    """The weights of the least-squares trend.

    A long stretch has room for a ramp so smooth that even a high-passed record leaks nothing into
    its mean. In a short one that would cost much of the record, and let a slow line leak more.
    """
    short, long = _ramp(stretches, dtype, 3.0, 1), _ramp(stretches, dtype, 4.0, 6)
    share = jnp.clip(_sides(stretches, dtype)[2] / _SHORT - 1, 0, 1)
    return _normalized((1 - share) * short + share * long)


def for_lines(stretches: Stretches, dtype: jnp.dtype) -> Float[Array, "segments N"]:
    """The weights of the search for lines, whose sensitivity a longer ramp would lower."""
    return _normalized(_ramp(stretches, dtype, 2.5, 6))
