"""Whether a model's order is too low: the test for a correlation that lies wholly beyond it."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.inputs import gaps
from jaxspec.inputs.checks import MAX_LATTICE_ORDER
from jaxspec.inputs.detrending import normalize
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums, convolve

_FALSE_ALARM = 1e-4  # a bound on the chance that white residuals fail the test
_MAX_LAG = 2 * MAX_LATTICE_ORDER


def significant_lag(
    squared_correlations: Float[Array, " lags"], samples: Array, order: Array | int, pairs: int = 1
) -> Int[Array, ""]:
    """The lag past the order with the largest residual correlation, or 0 if none is significant.

    For white residuals, N |r|² is χ² at each lag (Box and Pierce, JASA 65, 1970). The threshold is
    Bonferroni's, over all lags and over the `pairs` of series that the squares are the largest of.
    """
    lags = len(squared_correlations)
    beyond = jnp.where(jnp.arange(lags, dtype=jnp.int32) > order, squared_correlations, 0)
    significant = samples * jnp.max(beyond) > 2 * math.log(pairs * lags / _FALSE_ALARM)
    return jnp.where(significant, jnp.argmax(beyond), 0).astype(jnp.int32)


def is_correlated(
    options: RecordOptions, record: tuple[Inexact[Array, "segments N"], Inexact[Array, " n+1"]]
) -> Bool[Array, ""]:
    """Whether the prediction errors of b on y correlate past the order, as from a far echo."""
    y, b = lax.stop_gradient(record)
    runs = gaps.run_lengths(~jnp.isnan(y)) if options.gaps else jnp.arange(1, y.shape[1] + 1)[None]
    whole = jnp.broadcast_to(runs >= len(b), y.shape)
    y, _ = normalize(y, options.detrend, options.gaps)
    errors = jnp.where(whole, convolve(y, b / b[0]), 0)
    sums = autocovariance_sums(errors, min(y.shape[1] // 2, _MAX_LAG))
    count = jnp.sum(whole).astype(y.real.dtype)
    return significant_lag(abs2(sums / sums[0]), count, len(b) - 1) > 0
