"""Covariance lags from the samples of one record, which may be split into segments."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxspec.core.fourier import correlations


def lag_sums(y: Inexact[Array, "segments N"], order: int) -> Inexact[Array, " order+1"]:
    """Σₜ y[t + k] y[t]* for k = 0 … order, summed over the segments."""
    sums = correlations(y[None], order + 1)[0, 0]
    return sums.at[0].set(sums[0].real.astype(sums.dtype)) if jnp.iscomplexobj(y) else sums
