"""A model of several channels at one frequency, in cycles per sample.

With H = b(z)⁻¹, the spectral matrix is S = H Hᴴ, and its inverse is b(z)ᴴ b(z).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxspec.channels import matrices
from jaxspec.channels.burg import Lattice, Polynomial, Stages
from jaxspec.numerics.elementwise import abs2, phasor
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import in_groups, scan

Frequency = Float[Array, ""]
Matrix = Complex[Array, "c c"]

_ENTRIES = 2**18  # of working memory, over the frequencies that are taken together


def at_each(function: Callable[[Frequency], Any], freqs: Float[Array, "*f"], entries: int) -> Any:
    """Map a function over frequencies. `entries` is the rough working memory of one."""
    found = in_groups(function, freqs.ravel(), max(1, _ENTRIES // entries))
    return jax.tree.map(lambda x: x.reshape(freqs.shape + x.shape[1:]), found)


def transfer(b: Float[Array, "terms c c"], f: Frequency) -> Matrix:
    """Σ bₖ z⁻ᵏ."""
    waves, flat = phasor(f * jnp.arange(len(b)).astype(f.dtype)), b.reshape(len(b), -1)
    return lax.complex(matmul(waves.real, flat), matmul(waves.imag, flat)).reshape(b.shape[1:])


def response(b: Polynomial, f: Frequency) -> Matrix:
    return jnp.linalg.inv(transfer(b, f))


def _gram(x: Matrix) -> Matrix:
    """x xᴴ, Hermitian to the last bit."""
    product = matmul(x, x.conj().T)
    return (product + product.conj().T) / 2


def _squared_correlation(x: Matrix) -> Float[Array, "c c"]:
    power = x.diagonal().real
    return jnp.minimum(abs2(x) / (power[:, None] * power[None]), 1)


def spectrum(b: Polynomial, f: Frequency) -> Matrix:
    return _gram(response(b, f))


def coherence(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    return _squared_correlation(spectrum(b, f))


def partial_coherence(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    return _squared_correlation(_gram(transfer(b, f).conj().T))


def phase(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    cross = spectrum(b, f)
    return jnp.angle(jnp.where(cross == 0, 1, cross))


def fisher_z_std(
    b: Polynomial, lattice: Lattice, variance: Stages, samples: Array
) -> Callable[[Frequency], Float[Array, "c c"]]:
    """The posterior standard deviation of atanh |γ|, where γ is the coherency, by the delta method.

    An error E in stage m adds E z⁻¹ Bₘ₋₁(z) to b(z), where B is the backward polynomial. Let G be
    z⁻¹ Bₘ₋₁ S with its columns divided by √Sₐₐ, and Q = GᴴG. If each entry of E has variance v,

        var atanh |γₐᵦ| = v (Qₐₐ + Qᵦᵦ − 2 Re γ*ₐᵦ Qₐᵦ) / (2 (1 − |γₐᵦ|²)).

    v is the mean over the entries that join the innovations of which a and b are made. The
    covariance at lag 0 adds 1 / N.
    """
    size, rotations = b.shape[1], jax.vmap(matrices.rotation)(lattice.theta)

    def at(f: Frequency) -> Float[Array, "c c"]:
        h = response(b, f)
        unit = h * lax.rsqrt(jnp.sum(abs2(h), 1, keepdims=True)).astype(h.dtype)
        gamma, shares = _gram(unit), abs2(unit)

        def step(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
            (errors, total), (rotation, v) = state, given
            errors = errors.at[size:].multiply(phasor(f))
            q = _gram(errors[size:].conj().T)
            own = q.diagonal().real
            v = matmul(shares, matmul(v + v.T, shares.T)) / 2
            total += v * (own[:, None] + own[None] - 2 * (gamma.conj() * q).real)
            return (matmul(rotation.astype(h.dtype), errors), total), None

        first = matmul(lattice.whitener.astype(h.dtype), matmul(h, unit.conj().T))
        total = scan(step, (jnp.tile(first, (2, 1)), 0 * shares), (rotations, variance))[0][1]
        rest = jnp.maximum(1 - abs2(gamma), jnp.finfo(f.dtype).eps ** 0.5)
        return jnp.sqrt(jnp.maximum(total, 0) / (2 * rest) + 1 / samples)

    return at


def band(coherence: Any, half_width: Any) -> tuple[Any, Any]:
    """The coherences whose atanh √ lies `half_width` below and above, in NumPy or JAX."""
    xp = coherence.__array_namespace__()
    root, step = xp.sqrt(xp.maximum(coherence, xp.finfo(coherence.dtype).tiny)), xp.tanh(half_width)
    low = xp.maximum(root - step, 0) / xp.maximum(1 - root * step, xp.finfo(root.dtype).eps)
    return low**2, ((root + step) / (1 + root * step)) ** 2
