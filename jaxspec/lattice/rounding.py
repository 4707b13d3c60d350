"""Whether floating point can hold the default's estimate, which decides the status IMPRECISE."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from jaxspec.inputs.detrending import Scaling, out_of_range
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.loops import when
from jaxspec.runtime.status import Code, first_of

# With a variance of one, |b(z)| is at least about 1 / (n ‖b‖₁), and rounding moves it by up to
# eps √n ‖b‖₁. Below this ratio of the two, b needs no check.
_SAFE_ROUNDING = 1e-4
_MAX_ROUNDING = 2e-3  # of the prediction error, from rounding the k in float32
_MAX_NOISE = 0.01  # from rounding in float32, as a fraction of what it is added to


def _is_spoiled(b: Array, k: Array, quantization: Array) -> Bool[Array, ""]:
    """Whether b, as it is stored, has lost the minimum phase or the variance that k gave it.

    In float32, also whether a |k| is too near one to be held, or the rounding of the samples
    reaches the lowest part of the spectrum.
    """
    eps = jnp.finfo(b.dtype).eps
    if jnp.finfo(b.dtype).bits == 64:
        doubtful = ~(eps * len(b) ** 1.5 * jnp.sum(jnp.abs(b)) ** 2 < _SAFE_ROUNDING)
        return when(doubtful, lambda: ~levinson.survives_rounding(b, k), jnp.bool_(False))
    spoiled = ~levinson.survives_rounding(b, k)
    spoiled |= eps * jnp.sum(abs2(k) / (1 - abs2(k))) > _MAX_ROUNDING
    return spoiled | (quantization**2 * jnp.max(abs2(jnp.fft.fft(b, 2 * len(b) - 2))) > _MAX_NOISE)


def status(b: Inexact[Array, " n+1"], k: Inexact[Array, " n"], scaling: Scaling) -> Int[Array, ""]:
    """The record's own status, or IMPRECISE if this precision cannot hold its estimate."""
    imprecise = out_of_range(scaling, b) | _is_spoiled(b, k, scaling.quantization)
    return first_of(
        (scaling.code > Code.ORDER_LOWERED.value, scaling.code),
        (imprecise, Code.IMPRECISE),
        (True, scaling.code),
    )
