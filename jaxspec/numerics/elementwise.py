"""Functions of real or complex arrays, entry by entry."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Complex, Float, Inexact


def abs2(x: Inexact[Any, "*shape"]) -> Float[Any, "*shape"]:
    """|x|², smooth at zero."""
    return x.real**2 + x.imag**2 if np.iscomplexobj(x) else x * x


def as_complex(x: Inexact[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return x.astype(np.result_type(x.dtype, np.complex64))


def inside(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x, held a few roundings short of ±1."""
    most = 1 - 4 * float(jnp.finfo(x.dtype).eps)
    return jnp.clip(x, -most, most)


@jax.custom_jvp
def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of positive normal numbers. JAX 0.9 does not vectorize its own in float64."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits >> 52) - 1023
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    s, series = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2)), 0.0
    for power in range(19, 0, -2):  # log(mantissa / √2) = 2 atanh s, and |s| < 0.18
        series = series * (s * s) + 2 / power
    return (exponent.astype(x.dtype) + 0.5) * math.log(2) + s * series


quick_log.defjvps(lambda tangent, _, x: tangent / x)


def quantile(level: Float[Array, ""]) -> Float[Array, ""]:
    """The half-width of the central interval of this probability, for a unit Gaussian."""
    return ndtri((1 + level) / 2)


def phasor(freqs: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """z⁻¹ on the unit circle."""
    angle = -2 * jnp.pi * freqs
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def parts_of(x: Inexact[Array, " n"]) -> Float[Array, "parts n"]:
    """The real part, and the imaginary part if there is one."""
    return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x[None]


def from_parts(x: Float[Array, "parts n"]) -> Inexact[Array, " n"]:
    return lax.complex(x[0], x[1]) if len(x) == 2 else x[0]


def safe_root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def safe_max(x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """The maximum along an axis, with a derivative that no rounding can spoil.

    That of `jnp.max` divides by the count of entries equal to it. XLA may compute x a second time
    for that, and round it another way, so that there are none.
    """
    return jnp.take_along_axis(x, jnp.argmax(x, axis, keepdims=True), axis).squeeze(axis)


def smooth_step(x: Float[Array, "*shape"], start: float, end: float) -> Float[Array, "*shape"]:
    """Zero up to the start, one from the end on, and with a continuous slope."""
    x = jnp.clip((x - start) / (end - start), 0, 1)
    return x * x * (3 - 2 * x)
