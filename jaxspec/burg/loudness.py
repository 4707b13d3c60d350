"""How much noisier Burg's coefficients are where the loudness of a record varies.

At a steady loudness, a reflection coefficient from w windows has the variance 1 / w. In general,
with e the innovations at unit mean power, the one at lag m has the sandwich variance

    mean(|e[t]|² |e[t − m]|²) / w

The mean is the variance inflation factor: one plus the autocovariance of the power. See
J. P. Romano and L. A. Thombs, "Inference for autocorrelations under weak assumptions", JASA 91
(1996).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg.recursion import DIAGONAL_LOADING
from jaxspec.numerics import gathers
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums, convolve_directly
from jaxspec.numerics.levinson import polynomial_from_reflection

_MAX_PILOT_ORDER = 32
# The autocovariance is averaged over this many lags on each side. Without that, the period of a
# train of pulses would count as noise.
_SMOOTHING = 8
_SIGNIFICANT = 3.0  # standard errors
# A record whose power is too low has missed its largest values, so its kurtosis is too low as well.
# This factor on the excess kurtosis was calibrated by simulation, on Student's t.
_UNSEEN_TAILS = 4.0


class Inflation(NamedTuple):
    """Variances, over those that steady Gaussian noise would give. None is below one."""

    lags: Float[Array, " n"]  # of each reflection coefficient
    level: Float[Array, ""]  # of the mean power


def _pilot_order(order: int) -> int:
    """The order whose errors stand in for the innovations. It must whiten the strong resonances."""
    return min(max(order // 4, 8), _MAX_PILOT_ORDER)


def _excess(x: Float[Array, "*shape"], variance: Float[Array, "..."]) -> Float[Array, "*shape"]:
    """The positive part of x, faded out smoothly where noise of this variance explains it."""
    return jax.nn.relu(x) ** 3 / (x**2 + _SIGNIFICANT**2 * variance)


def relative_power(
    errors: Inexact[Array, "*shape"], whole: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The power of each error over their mean, less one; and zero where a window is not whole."""
    power = abs2(jnp.where(whole, errors, 0)) + DIAGONAL_LOADING
    mean = jnp.sum(power, where=whole) / jnp.maximum(jnp.sum(whole), 1).astype(power.dtype)
    return whole.astype(power.dtype) * (power / (mean + DIAGONAL_LOADING**2) - 1)


def by_lag(
    sums: Float[Array, " n+1"], pairs: Float[Array, " n+1"], steady: int = 2
) -> Float[Array, " n+1"]:
    """The inflation at the lags 0 … n, from the lagged products of `relative_power`.

    `pairs` counts the terms of each sum, and `steady` is the variance of a Gaussian's power.
    """
    lag = np.arange(len(sums), dtype=np.int32)
    half_width = np.clip(lag - 1, 0, _SMOOTHING)
    totals = jnp.pad(jnp.cumsum(jnp.stack([sums, jnp.maximum(pairs, 1)]), 1), ((0, 0), (1, 0)))
    last, first = np.minimum(lag + half_width, lag[-1]), lag - half_width
    sums, pairs = gathers.rising(totals, last + 1) - gathers.rising(totals, first)
    return 1 + _excess(sums / pairs, steady**2 / pairs)


def inflation(
    y: Inexact[Array, "segments N"],
    k: Inexact[Array, " n"],
    runs: Int[Array, "segments N"],
    windows: Float[Array, " n+1"],
) -> Inflation:
    """For Burg's k of a record of unit variance. `windows` is zero past the order in effect."""
    pilot = polynomial_from_reflection(k[: _pilot_order(len(k))])
    whole = runs >= jnp.sum(windows[: len(pilot)] > 0, dtype=runs.dtype)
    # With so few taps an FFT would be no faster, and it would spread its rounding errors.
    errors = convolve_directly(jnp.pad(y, ((0, 0), (len(pilot) - 1, 0))), pilot)
    # The segments may hold several imputations of one record, which `windows` counts once.
    once = windows[0] / jnp.maximum(jnp.sum(runs > 0), 1).astype(windows.dtype)
    sums = once * autocovariance_sums(relative_power(errors, whole), len(k))
    count = jnp.maximum(once * jnp.sum(whole).astype(sums.dtype), 1)
    steady = 1 if jnp.iscomplexobj(y) else 2
    lags = by_lag(sums, windows * count / jnp.maximum(windows[0], 1), steady)[1:]
    # The first lag shows the changing loudness. The kurtosis beyond that comes from heavy tails.
    tails = (sums[0] / count + 1 - (steady + 1) * lags[0]) / steady
    return Inflation(lags, lags[0] + _UNSEEN_TAILS * _excess(tails, 6 * lags[0] ** 3 / count))
