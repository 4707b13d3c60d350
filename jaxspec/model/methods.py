"""What the methods of an AR model compute for one record.

All their arithmetic is here, under `jit`, so that it runs on the device that holds the record, and
so that `failures.guard_gradient` covers it. Frequencies are in the user's units.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxspec.numerics import levinson, polynomials, quadrature
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.status import Code, first_of

Polynomial = Inexact[Array, " n+1"]
Number = Float[Array, ""]


def describe(_: None, b: Polynomial) -> tuple[Array, Array, Array]:
    """The status, the order and the trend of a model that is given by its coefficients."""
    code = first_of(
        (~jnp.all(jnp.isfinite(b)), Code.NON_FINITE),
        (~levinson.is_minimum_phase(b), Code.NOT_MINIMUM_PHASE),
    )
    return code, jnp.full_like(code, len(b) - 1), jnp.zeros_like(b[0])


def parameters(b: Polynomial, order: Int[Array, ""]) -> Number:
    return jnp.where(jnp.isnan(b[0]), jnp.nan, (order + 1).astype(b.real.dtype))


def near_one(b: Polynomial) -> tuple[Polynomial, Number]:
    """b · σ, and the constant σ = 1 / |b₀|.

    The derivative of 1 / |b|² holds |b|⁴, which leaves the range of float32 in ordinary units.
    """
    std = lax.stop_gradient(1 / jnp.abs(b[0]))
    return b * std.astype(b.dtype), std


def polynomial(b: Polynomial) -> Polynomial:
    return b / b[0]


def predictor(b: Polynomial) -> Inexact[Array, " n"]:
    return -b[1:] / b[0]


def innovation_variance(b: Polynomial) -> Number:
    b, std = near_one(b)
    return std**2 * (1 / abs2(b[0]))


def reflection(b: Polynomial) -> Inexact[Array, " n"]:
    return levinson.reflection_from_polynomial(b / b[0])


def response(b: Polynomial, freqs: Float[Array, "*f"], fs: Number) -> Complex[Array, "*f"]:
    b, std = near_one(b)
    found = 1 / polynomials.transfer(b, freqs / fs)
    return std.astype(found.dtype) * found


def spectrum(b: Polynomial, freqs: Float[Array, "*f"], fs: Number) -> Float[Array, "*f"]:
    b, std = near_one(b)
    return std**2 / fs * (1 / abs2(polynomials.transfer(b, freqs / fs)))


def each_band(
    function: Callable, low: Float[Array, "*f"], high: Float[Array, "*f"]
) -> Float[Array, "*f"]:
    """A function of two edges, for each pair of them."""
    edges = jnp.stack(jnp.broadcast_arrays(low, high), -1)
    if edges.ndim == 1:
        return function(edges)
    return lax.map(function, edges.reshape(-1, 2)).reshape(edges.shape[:-1])


def band_power(
    b: Polynomial, low: Float[Array, "*f"], high: Float[Array, "*f"], fs: Number
) -> Float[Array, "*f"]:
    sides, (b, std) = 1 if jnp.iscomplexobj(b) else 2, near_one(b)
    return sides * std**2 * each_band(lambda edges: quadrature.band_power(b, edges / fs), low, high)
