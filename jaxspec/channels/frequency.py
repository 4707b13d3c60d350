"""A model of several channels at one frequency, in cycles per sample.

With H = b(z)⁻¹, the spectral matrix is S = H Hᴴ, and its inverse is b(z)ᴴ b(z).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxspec.channels.burg import Polynomial
from jaxspec.numerics.elementwise import abs2, phasor
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import in_groups

Frequency = Float[Array, ""]
Matrix = Complex[Array, "c c"]

_ENTRIES = 2**18  # of working memory, over the frequencies that are taken together


def at_each(function: Callable[[Frequency], Any], freqs: Float[Array, "*f"], entries: int) -> Any:
    """Map a function over frequencies. `entries` is the rough working memory of one."""
    found = in_groups(function, freqs.ravel(), max(1, _ENTRIES // entries))
    return jax.tree.map(lambda x: x.reshape(freqs.shape + x.shape[1:]), found)


def transfer(b: Float[Array, "terms c c"], f: Frequency) -> Matrix:
    """Σ bₖ z⁻ᵏ, in blocks of about √n terms, so that it needs only 2 √n sines and cosines."""
    rows = math.isqrt(len(b))
    width = -(-len(b) // rows)
    blocks = jnp.pad(b, ((0, rows * width - len(b)), (0, 0), (0, 0))).reshape(rows, width, -1)
    within, between = (
        phasor(f * x.astype(f.dtype)) for x in (np.arange(width), width * np.arange(rows))
    )
    sums = lax.complex(matmul(within.real, blocks), matmul(within.imag, blocks))
    return matmul(between, sums).reshape(b.shape[1:])


def response(b: Polynomial, f: Frequency) -> Matrix:
    return jnp.linalg.inv(transfer(b, f))


def gram(x: Matrix) -> Matrix:
    """x xᴴ, Hermitian to the last bit."""
    product = matmul(x, x.conj().T)
    return (product + product.conj().T) / 2


def _squared_correlation(x: Matrix) -> Float[Array, "c c"]:
    power = x.diagonal().real
    return jnp.minimum(abs2(x) / (power[:, None] * power[None]), 1)


def spectrum(b: Polynomial, f: Frequency) -> Matrix:
    return gram(response(b, f))


def coherence(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    return _squared_correlation(spectrum(b, f))


def partial_coherence(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    return _squared_correlation(gram(transfer(b, f).conj().T))


def phase(b: Polynomial, f: Frequency) -> Float[Array, "c c"]:
    cross = spectrum(b, f)
    return jnp.angle(jnp.where(cross == 0, 1, cross))


def ratio(b: Polynomial, f: Frequency) -> Matrix:
    """Sᵢⱼ / Sⱼⱼ."""
    cross = spectrum(b, f)
    return cross / cross.diagonal()[None]
