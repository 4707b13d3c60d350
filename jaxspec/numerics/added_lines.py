"""The maximum-entropy polynomial of a continuum plus lines.

A complex line of power P adds P v vᴴ to the Toeplitz matrix T of the autocovariances, where
vₘ = zᵐ and z = exp(2πi f). The polynomial is the first column of the inverse, so by Sherman and
Morrison's formula, with u = T⁻¹v,

    b₀ b  ←  b₀ (b − u P b(z) / (1 + P vᴴu))

The formula of Christoffel and Darboux gives u from b alone. The sum is Toeplitz and positive
definite, so the result is minimum phase. A real line is two complex ones, at ±f.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxspec.numerics.elementwise import abs2, as_complex
from jaxspec.numerics.waves import Times
from jaxspec.runtime.loops import repeat, select

# A line lowers |b(z)| by the factor 1 + P vᴴu. The rounding of b may be this share of what is left.
_MAX_ROUNDING = 0.01

State = tuple[Complex[Array, " n+1"], Float[Array, " k"]]


def _add_line(index: Array, state: State, given: tuple[Array, Array]) -> State:
    (b, unheld), (freq, power) = state, (lax.dynamic_slice_in_dim(x, index, 1) for x in given)
    count = jnp.maximum(jnp.sum(given[1] > 0), 1).astype(freq.dtype)  # each adds its rounding
    coarse, fine = Times.even(len(b) + 1, freq.dtype).waves_at(freq)
    waves = jnp.outer(coarse, fine).ravel()
    v, last = waves[: len(b)], waves[len(b)]
    response, reverse = jnp.sum(b * v.conj()), jnp.pad(b[:0:-1].conj(), (1, 0))
    terms = jnp.cumsum((b * response.conj() - reverse * last * response) * v.conj())
    gram = jnp.abs(jnp.sum(terms).real)
    rounding = count * jnp.finfo(b.dtype).eps * jnp.sqrt(jnp.sum(abs2(b)))
    most = lax.stop_gradient(_MAX_ROUNDING * jnp.abs(response) / (rounding * gram))
    held = jnp.fmin(power, most)
    column = b - v * terms * response * (held / (1 + held * gram)).astype(b.dtype)
    b = column * jnp.sqrt(b[0].real / column[0].real).astype(b.dtype)
    unheld = lax.dynamic_update_slice_in_dim(unheld, power - held, index, 0)
    return b.at[0].set(b[0].real.astype(b.dtype)), unheld


def with_lines(
    b: Inexact[Array, " n+1"], freqs: Float[Array, " K"], powers: Float[Array, " K"]
) -> tuple[Inexact[Array, " n+1"], Float[Array, " K"]]:
    """The polynomial, and the power of each line that floating point cannot hold in it.

    The lines that have any power come first.
    """
    if not len(freqs):
        return b, powers
    sides, std = 1 if jnp.iscomplexobj(b) else 2, lax.stop_gradient(1 / jnp.abs(b[0]))
    freqs = jnp.stack([freqs, -freqs][:sides], 1).ravel()
    powers = jnp.repeat(powers / std / std / sides, sides)
    start = as_complex(b * std.astype(b.dtype)), jnp.zeros_like(powers)
    count = jnp.sum(powers > 0, dtype=jnp.int32)
    found, unheld = repeat(_add_line, len(powers), count, start, (freqs, powers))
    found = (found if sides == 1 else found.real) / std.astype(b.dtype)
    return select(count > 0, found, b), unheld.reshape(-1, sides).sum(1) * std * std
