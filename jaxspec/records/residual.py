"""Whether a model leaves a correlation that lies wholly beyond its order, such as a far echo."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxspec.core.checks import MAX_LATTICE_ORDER
from jaxspec.core.entrywise import abs2
from jaxspec.core.fourier import convolve
from jaxspec.records import gaps
from jaxspec.records.lags import lag_sums
from jaxspec.records.level import normalize
from jaxspec.records.statistics import Reading

_FALSE_ALARMS = 1e-5  # the chance that some lag of Gaussian white noise passes the threshold
_FARTHEST = 2 * MAX_LATTICE_ORDER


def correlated_beyond(
    reading: Reading, given: tuple[Inexact[Array, "segments N"], Inexact[Array, " n+1"]]
) -> Bool[Array, ""]:
    """Whether the prediction errors of b on y correlate at a lag past n, and within reach."""
    y, b = lax.stop_gradient(given)
    runs = gaps.run_lengths(~jnp.isnan(y)) if reading.gaps else jnp.arange(1, y.shape[1] + 1)[None]
    whole, reach = jnp.broadcast_to(runs >= len(b), y.shape), min(y.shape[1] // 2, _FARTHEST)
    y, _ = normalize(y, reading.detrend, reading.gaps)
    sums = lag_sums(jnp.where(whole, convolve(y, b / b[0]), 0), reach)
    energy = jnp.sum(whole).astype(y.real.dtype) * abs2(sums[len(b) :] / sums[0])
    return jnp.any(energy > 2 * math.log(reach / _FALSE_ALARMS))
