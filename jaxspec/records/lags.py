"""Covariance lags from the samples of one record, which may be split into segments."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxspec.core.fourier import fast_length
from jaxspec.core.linalg import abs2


def lag_sums(y: Inexact[Array, "segments N"], order: int) -> Inexact[Array, " order+1"]:
    """Σₜ y[t + k] y[t]* for k = 0 … order, summed over the segments."""
    size = fast_length(y.shape[-1] + order)
    if jnp.iscomplexobj(y):
        sums = jnp.fft.ifft(abs2(jnp.fft.fft(y, size)).sum(0))[: order + 1]
        return sums.at[0].set(sums[0].real.astype(sums.dtype))
    return jnp.fft.irfft(abs2(jnp.fft.rfft(y, size)).sum(0), size)[: order + 1]
