"""The unseen parts of a record, given its observed samples and an AR model.

Let W whiten the record, so that Q = WᴴW is its precision. The unknowns u are the missing samples
and the trend of each segment. Their conditional mean makes |W y(u)|² least, and with white noise e,
the u that makes |W y(u) − e|² least is a draw from their conditional distribution.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_2x32
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact
from scipy.fft import next_fast_len

from jaxspec.inputs.checks import Detrend
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.linalg import cholesky, invert_lower, matmul, upper_toeplitz
from jaxspec.runtime.loops import scan
from jaxspec.runtime.sharding import alike

Segments = Inexact[Array, "segments N"]

BANDWIDTH = 16  # the order up to which the equations are solved directly
_JITTER = 64.0  # in units of eps; it keeps the rounded equations positive definite
_TOLERANCE, _MAX_STEPS = 1e-4, 24


def _signs(seed: Array | int, shape: tuple[int, ...], dtype: jnp.dtype) -> Inexact[Array, "..."]:
    """Random signs of unit modulus. They depend on no setting of JAX, so a fit is repeatable."""
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed))
    size = math.prod(shape)
    bits = threefry_2x32(key, jnp.pad(lax.iota(jnp.uint32, size), (size, 0))).reshape(2, *shape)
    real, imaginary = jnp.where(bits >> 31, 1, -1).astype(dtype)
    return (real + 1j * imaginary) / math.sqrt(2) if jnp.iscomplexobj(real) else real


def precision(b: Inexact[Array, " n+1"], length: int) -> Callable[[Segments], Segments]:
    """Q as a function on segments, by Gohberg and Semencul's Q = AᴴA − VᴴV.

    A filters by b from rest, and V is the first n rows of the filter by bₙ* … b₁*.
    """
    order, (there, back) = len(b) - 1, transforms(b)

    def gram(taps: Array, rows: int) -> Callable[[Segments], Segments]:
        size = next_fast_len(rows + order, real=True)
        response = there(taps[None], size)

        def apply(y: Segments) -> Segments:
            filtered = back(response * there(y[..., :rows], size), size)[..., :rows]
            return back(response.conj() * there(filtered, size), size)[..., :rows]

        return apply

    whole, first = gram(b, length), gram(b[::-1].conj(), order)

    def apply(y: Segments) -> Segments:
        found = whole(y)
        return jnp.concat([found[..., :order] - first(y), found[..., order:]], axis=-1)

    return apply


def diagonal(b: Inexact[Array, " n+1"], length: int) -> Float[Array, "1 N"]:
    """The diagonal of Q."""
    sums, place = abs2(b).cumsum()[None], np.minimum(np.arange(length), len(b) - 1)
    return sums[..., place] + sums[..., place[::-1]] - sums[..., -1:]


def noise(seed: Array | int, k: Inexact[Array, " n"], shape: tuple[int, ...]) -> Segments:
    """A random vector Wᴴe, whose covariance is Q. Row t < n of W is the predictor of order t."""
    # Only the covariance of e matters, and a constant modulus takes the chance out of its energy.
    e, order = _signs(seed, shape, k.dtype), len(k)
    gains = jnp.exp(-levinson.log_errors(k) / 2).astype(k.dtype)

    def step(state: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple, None]:
        (forward, backward, total), (k, e) = state, given
        total, backward = total + e[:, None] * backward[None], levinson.delay(backward)
        return (*levinson.lattice_stage(forward, backward, k), total), None

    one = levinson.impulse(order + 1, k.dtype)
    start = one, one, jnp.zeros((len(e), order + 1), k.dtype)
    (a, _, first), _ = scan(step, start, (k, gains[:-1, None] * e[:, :order].T))
    size, (there, back) = next_fast_len(shape[-1] + order, real=True), transforms(k)
    later = there(e.at[:, :order].set(0), size) * there(gains[-1] * a, size).conj()[None]
    return back(later, size)[:, : shape[-1]].at[:, : order + 1].add(first)


class Banded(NamedTuple):
    """The Cholesky factor of Q among the missing samples, for a model of order `BANDWIDTH`.

    In blocks of that many samples, Q is tridiagonal. The blocks run along the first axis.
    """

    inverse: Inexact[
        Array, "blocks segments BANDWIDTH BANDWIDTH"
    ]  # of the factor's diagonal blocks
    coupling: Inexact[
        Array, "blocks segments BANDWIDTH BANDWIDTH"
    ]  # the adjoints of the blocks below them

    def solve(self, r: Segments) -> Segments:
        """Q⁻¹ r among the missing samples, and zero at the others."""

        def down(carried: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            z = jnp.sum(block[0] * (block[2] - carried)[:, None], 2)
            return jnp.sum(block[1].conj() * z[..., None], 1), z

        def up(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            z = block[2] - jnp.sum(block[1] * later[:, None], 2)
            u = jnp.sum(block[0].conj() * z[..., None], 1)
            return u, u

        blocks = _blocks(r, 0)
        z = lax.scan(down, jnp.zeros_like(blocks[0]), (*self, blocks))[1]
        u = lax.scan(up, jnp.zeros_like(blocks[0]), (*self, z), reverse=True)[1]
        return u.swapaxes(0, 1).reshape(len(r), -1)[:, : r.shape[1]]


def _blocks(x: Array, fill: int) -> Array:
    padded = jnp.pad(x, ((0, 0), (0, -x.shape[1] % BANDWIDTH)), constant_values=fill)
    return padded.reshape(len(x), -1, BANDWIDTH).swapaxes(0, 1)


def banded(k: Inexact[Array, " n"], missing: Bool[Array, "segments N"]) -> Banded:
    """The `Banded` factor for the unit-variance model with the first `BANDWIDTH` of k."""
    b = levinson.unit_polynomial(jnp.pad(k, (0, BANDWIDTH))[:BANDWIDTH])
    own, previous = upper_toeplitz(b[:-1]).T, upper_toeplitz(b[:0:-1])  # the blocks of A
    alone, shared = (matmul(x.conj().T, x) for x in (own, previous))
    above = matmul(previous.conj().T, own)
    jitter = _JITTER * float(jnp.finfo(k.dtype).eps) * alone[0, 0]

    def one(left: Array, unknown: Array, last: Array) -> tuple[Array, tuple[Array, Array]]:
        block = alone + jnp.where(last, 0, shared) - left
        block = block * jnp.outer(unknown, unknown) + jnp.diag(1 - unknown + jitter)
        inverse = invert_lower(cholesky(block)) * unknown[None]
        coupling = matmul(inverse, above)
        return matmul(coupling.conj().T, coupling), (inverse, coupling)

    unknown = _blocks(missing, True).astype(k.dtype)  # what lies past the end is missing too
    start = jnp.broadcast_to(
        matmul(previous, previous.conj().T), (len(missing), BANDWIDTH, BANDWIDTH)
    )
    last = jnp.arange(len(unknown)) == len(unknown) - 1
    step = jax.vmap(one, (0, 0, None))
    return Banded(
        *lax.scan(lambda left, x: step(left, *x), alike(start, unknown), (unknown, last))[1]
    )


def _trend_basis(q: Callable, like: Segments, detrend: Detrend) -> list[tuple[Array, Array]]:
    """Trends x that are orthonormal under Q, each with its Q x."""
    ramp = jnp.linspace(-1, 1, like.shape[1]).astype(like.dtype)[None]
    basis = []
    for power in range({False: 0, "constant": 1, "linear": 2}[detrend]):
        x, qx = ramp**power, q(ramp**power)
        for other, image in basis:
            along = jnp.sum(other.conj() * qx)
            x, qx = x - along * other, qx - along * image
        norm = jnp.sqrt(jnp.abs(jnp.sum(x.conj() * qx))).astype(x.dtype)
        basis.append((x / norm, qx / norm))
    return basis


def mean_and_draw(
    seed: Array | int,
    k: Inexact[Array, " n"],
    y: Segments,
    missing: Bool[Array, "segments N"] | None,
    detrend: Detrend,
) -> tuple[Inexact[Array, "2 segments N"], Inexact[Array, "2 segments N"]]:
    """Changes to the missing samples, and trends to add, under the model of variance one.

    In each, the first row leads from y to the conditional mean, and the second on to a draw.
    """
    q = precision(levinson.unit_polynomial(k), y.shape[1])
    basis = _trend_basis(q, y, detrend)

    def along(x: Array, r: Segments) -> Array:
        return jnp.sum(x.conj() * r, -1, keepdims=True)

    def filler(missing: Array) -> Callable[[Segments], Segments]:
        factor = banded(lax.stop_gradient(k), missing)

        def unexplained(r: Segments) -> Segments:
            """What no trend accounts for, at the missing samples."""
            return jnp.where(missing, r - sum(along(x, r) * qx for x, qx in basis), 0)

        def apply(u: Segments) -> Segments:
            return unexplained(q(jnp.where(missing, u, 0)))

        limits = {"tol": _TOLERANCE, "maxiter": _MAX_STEPS}
        return lambda r: cg(apply, unexplained(r), M=factor.solve, **limits)[0]

    fill = jnp.zeros_like if missing is None else filler(missing)

    def solve(r: Segments) -> tuple[Segments, Segments]:
        u = fill(r)
        return u, sum(((along(x, r) - along(qx, u)) * x for x, qx in basis), jnp.zeros_like(r))

    return jax.vmap(solve)(jnp.stack([-q(y), noise(seed, k, y.shape)]))
