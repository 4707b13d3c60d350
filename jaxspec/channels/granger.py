"""Geweke's spectral measure of influence, conditional on all the other channels.

J. Geweke, "Measures of conditional linear dependence and feedback between time series", JASA 79
(1984). Let ν be the innovations of the process without channel j, with the covariance V, and let
ν = Q(z) ε, where ε holds the full model's, with the covariance Σ. The influence of j on i is

    log (Vᵢᵢ Σᵢᵢ / |(Q Σ)ᵢᵢ|²).

ν comes from the Kalman filter whose state is the last n values of the hidden channel (Gutknecht and
Barnett, arXiv:1911.09625). Its Riccati equation has a stabilizing solution for every stable model,
and each round of the doubling algorithm doubles the length of the past that is used.

Where the others predict nearly all of a channel, the errors of the coefficients can swamp its own
part, (Q Σ)ᵢᵢ. That part then has zeros outside the unit circle, and a mean log that is too high.
Its shape is unknown there, so it is taken to be flat.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.channels import frequency, time_domain
from jaxspec.channels.burg import Polynomial, Stages
from jaxspec.channels.matrices import Square
from jaxspec.inputs.padding import next_rung
from jaxspec.numerics.elementwise import abs2, smooth_step
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan, when

# An own part is flattened over these: the variance of its errors over its square, and its mean log.
_SWAMPED, _SHORTFALL = (0.1, 0.3), (0.02, 0.1)
_DOUBLINGS = 40  # 2⁴⁰ samples; with diagonal loading, no model's memory is longer


def _riccati(a: Square, g: Square, h: Square) -> Square:
    """The stabilizing solution of X = Aᵀ X (I + G X)⁻¹ A + H."""

    def doubled(a: Square, g: Square, h: Square) -> tuple[Square, Square, Square]:
        w = jnp.eye(len(a), dtype=a.dtype) + matmul(g, h)
        wa, wg = jnp.split(jnp.linalg.solve(w, jnp.concatenate([a, g], 1)), 2, 1)
        return matmul(a, wa), g + matmul(a, matmul(wg, a.T)), h + matmul(a.T, matmul(h, wa))

    def step(state: tuple, _: Array) -> tuple[tuple, None]:
        remembers = jnp.sum(lax.stop_gradient(state[0]) ** 2) > jnp.finfo(a.dtype).eps ** 2
        return when(remembers, lambda: doubled(*state), state), None

    return scan(step, (a, g, h), jnp.arange(_DOUBLINGS))[0][2]


def _without(inverse: Square, unit: Float[Array, " c"]) -> Square:
    """From the inverse of a matrix, that of the matrix without one channel, among zeros."""
    column = matmul(inverse, unit)
    return inverse - column[:, None] * column[None] / jnp.sum(column * unit)


def _reduced(b: Polynomial, unit: Float[Array, " c"]) -> tuple[Polynomial, Float[Array, " c"]]:
    """Q(z)⁻¹ and the diagonal of V, without the channel that `unit` picks."""
    phi, size = matmul(time_domain.predictor(b), unit), len(unit)  # the weights on the hidden lags
    precision, first = matmul(b[0].T, b[0]), jnp.eye(len(phi), 1, dtype=b.dtype)
    column = matmul(precision, unit)
    own = jnp.sum(column * unit)
    a = jnp.eye(len(phi), k=1, dtype=b.dtype).at[:, 0].set(matmul(phi, column) / own)
    g = matmul(phi, matmul(_without(precision, unit), phi.T))
    spread = matmul(_riccati(a, g, first * first.T / own), phi)
    v = matmul(phi.T, spread) + time_domain.innovation_covariance(b)
    cross = jnp.concatenate([matmul(unit, v)[None], spread[:-1]])
    gain = first * unit[None] - matmul(cross, _without(jnp.linalg.inv(v), unit))
    padded = jnp.concatenate([phi, jnp.zeros_like(phi)])
    lags = lax.map(
        lambda k: matmul(lax.dynamic_slice_in_dim(padded, k, len(phi)).T, gain),
        jnp.arange(len(phi)),
    )
    return jnp.concatenate([jnp.eye(size, dtype=b.dtype)[None], -lags]), v.diagonal()


def influence(b: Polynomial, variance: Stages, freqs: Float[Array, "*f"]) -> Float[Array, "*f c c"]:
    """[..., i, j] is that of j on i, in nats. `variance` is that of the lattice's coefficients."""
    size, sigma = b.shape[1], time_domain.innovation_covariance(b)
    errors = jnp.max(jnp.where(jnp.eye(size, dtype=bool), 0, variance.sum(0)), 1) / (size - 1)
    grid = jnp.linspace(0, 0.5, 2 * next_rung(len(b)), dtype=b.dtype)

    def measure(parts: Callable[[Array], tuple[Array, Array]]) -> Float[Array, "*f c"]:
        """`parts` gives V and Q at a frequency."""

        def logs(f: Array) -> tuple[Array, Array]:
            total, q = parts(f)
            own = abs2(jnp.sum(q * sigma.astype(q.dtype), 1) / sigma.diagonal().astype(q.dtype))
            return jnp.log(total / sigma.diagonal()), jnp.log(own)

        both = frequency.at_each(logs, jnp.append(grid, freqs), len(b) + size**2)
        (gain, total), (lost, own) = ((x[: len(grid)].mean(0), x[len(grid) :]) for x in both)
        swamped = smooth_step(jnp.exp(gain) * errors, *_SWAMPED) * smooth_step(lost, *_SHORTFALL)
        return jnp.maximum(total - (1 - swamped)[None] * own, 0).reshape(*freqs.shape, size)

    def of_pair(f: Array) -> tuple[Array, Array]:
        """Without the other, a channel's innovations are the channel itself, whitened."""
        h = frequency.response(b, f)
        return jnp.sum(abs2(h), 1), matmul(h, b[0].astype(h.dtype))

    def of_source(unit: Array) -> Array:
        inverse, v = _reduced(b, unit)
        return measure(lambda f: (v, frequency.response(inverse, f)))

    units = jnp.eye(size, dtype=b.dtype)
    found = jnp.stack([measure(of_pair)] * 2) if size == 2 else lax.map(of_source, units)
    found = jnp.moveaxis(found, 0, -1)
    return jnp.where(jnp.broadcast_to(units, found.shape) > 0, 0, found)
