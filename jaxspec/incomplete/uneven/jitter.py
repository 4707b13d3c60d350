"""Whether samples were taken at their jittered times, or on a grid with only the stamps astray.

A sample that is late by δ errs by δ y′. So the errors of interpolating each sample from the others
have the sign of δ y′ more often than not, which is a sign test of the score for δ.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspec.inputs.detrending import normalize
from jaxspec.numerics import levinson
from jaxspec.numerics.fourier import convolve

_ORDER = 16
# The mean sign must be significant, and large enough to move the valleys by about 0.2 dB.
_SIGMAS, _MATERIAL = 3.5, 0.1


def is_in_samples(
    _: None, record: tuple[Array, Array], strays: Float[Array, " N"]
) -> Bool[Array, ""]:
    """`record` holds the samples on the grid, and the reflection coefficients of their fit."""
    samples, k = lax.stop_gradient(record)
    y, a = normalize(samples, "constant", True)[0], levinson.polynomial_from_reflection(k[:_ORDER])
    errors = convolve(convolve(y, a)[:, ::-1], a.conj())[:, ::-1]
    shifts = (y[:, 2:] - y[:, :-2]) * strays[None, 1:-1].astype(y.dtype)
    signs = jnp.sign(jnp.real(errors[:, 1:-1].conj() * shifts))
    count = jnp.abs(signs).sum()
    return signs.sum() > jnp.maximum(_SIGMAS * jnp.sqrt(count), _MATERIAL * count)
