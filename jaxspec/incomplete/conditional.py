"""The unseen parts of a record, given its observed samples and an AR model.

Let W whiten the record, so that Q = WᴴW is its precision. The unknowns u are the missing samples
and the trend of each segment. Their conditional mean makes |W y(u)|² least, and with white noise e,
the u that makes |W y(u) − e|² least is a draw from their conditional distribution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_2x32
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Inexact, Int, Shaped
from scipy.fft import next_fast_len

from jaxspec.inputs.checks import Detrend
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.linalg import cholesky, invert_lower, matmul
from jaxspec.runtime.loops import scan
from jaxspec.runtime.sharding import match_varying

Segments = Inexact[Array, "segments N"]
Values = Inexact[Array, "segments room"]  # at the places of the unknown samples
Length = Int[Array, ""] | int  # of the segments without their padding; more than the order

BANDWIDTH = 16  # the order up to which the equations are solved directly
_JITTER = 64.0  # in units of eps; it keeps the rounded equations positive definite
_TOLERANCE, _MAX_STEPS = 1e-4, 24


def _up_to(x: Segments, length: Length) -> Segments:
    return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) < length, x, 0)


def _signs(seed: Array | int, shape: tuple[int, ...], dtype: jnp.dtype) -> Segments:
    """Random signs of unit modulus. They depend on no setting of JAX, so a fit is repeatable."""
    key = jax.random.key_data(jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed))
    bits = threefry_2x32(key, jnp.indices(shape, jnp.uint32))
    real, imaginary = jnp.where(bits >> 31, 1, -1).astype(dtype)
    return (real + 1j * imaginary) / math.sqrt(2) if jnp.iscomplexobj(real) else real


def precision(
    b: Inexact[Array, " n+1"], size: int, length: Length
) -> Callable[[Segments], Segments]:
    """Q as a function on segments of this `size`, by Gohberg and Semencul's Q = AᴴA − VᴴV.

    A filters by b from rest, and V is the first n rows of the filter by bₙ* … b₁*.
    """
    order, (fft, ifft) = len(b) - 1, transforms(b)

    def gram(taps: Array, y: Segments, rows: Length) -> Segments:
        points = next_fast_len(y.shape[1] + order, real=True)
        response = fft(taps[None], points)
        filtered = _up_to(ifft(response * fft(y, points), points), rows)
        return ifft(response.conj() * fft(filtered), points)[:, : y.shape[1]]

    def apply(y: Segments) -> Segments:
        start = gram(b[::-1].conj(), y[:, :order], order)
        return gram(b, y, length) - jnp.pad(start, ((0, 0), (0, size - order)))

    return apply


def entries(b: Inexact[Any, " n+1"], i: Int[Any, "..."], j: Int[Any, "..."], length: Length) -> Any:
    """Q[i, j], by the same formula, in NumPy or JAX. It takes a table of n² sums."""
    xp, order, lags = b.__array_namespace__(), len(b) - 1, np.arange(len(b) + 1)
    later = xp.concat([b, 0 * b, 0 * b[:1]]).conj()[lags[:, None] + lags[:-1]]
    sums, apart = xp.cumsum(later * b[None], axis=1), xp.minimum(abs(i - j), order + 1)
    ends = (x.clip(0, order) for x in (xp.minimum(i, j), length - 1 - xp.maximum(i, j)))
    found = sum(sums[apart, x] for x in ends) - sums[:, -1][apart]
    return xp.where(i <= j, found, found.conj())


def noise(
    seed: Array | int, k: Inexact[Array, " n"], shape: tuple[int, ...], length: Length
) -> Segments:
    """A random vector Wᴴe, whose covariance is Q. Row t < n of W is the predictor of order t."""
    # Only the covariance of e matters, and a constant modulus takes the chance out of its energy.
    e, order = _up_to(_signs(seed, shape, k.dtype), length), len(k)
    gains = jnp.exp(-levinson.log_errors(k) / 2).astype(k.dtype)

    def step(state: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple, None]:
        (forward, backward, total), (k, e) = state, given
        total, backward = total + e[:, None] * backward[None], levinson.delay(backward)
        return (*levinson.lattice_stage(forward, backward, k), total), None

    one = levinson.impulse(order + 1, k.dtype)
    start = one, one, jnp.zeros((len(e), order + 1), k.dtype)
    (a, _, first), _ = scan(step, start, (k, gains[:-1, None] * e[:, :order].T))
    size, (fft, ifft) = next_fast_len(shape[-1] + order, real=True), transforms(k)
    later = fft(e.at[:, :order].set(0), size) * fft(gains[-1] * a, size).conj()[None]
    return ifft(later, size)[:, : shape[-1]].at[:, : order + 1].add(first)


class Places(NamedTuple):
    """Where some of the samples lie in each segment. Unused room has the index `size`."""

    indices: Int[Array, "segments room"]
    size: int

    @staticmethod
    def of(flags: Bool[Array, "segments N"], room: int) -> "Places":
        ranks = jnp.arange(1, room + 1, dtype=jnp.int32)
        find = jax.vmap(lambda x: jnp.searchsorted(jnp.cumsum(x, dtype=jnp.int32), ranks))
        return Places(find(flags), flags.shape[1])

    def take(self, x: Shaped[Array, "segments N"]) -> Shaped[Array, "segments room"]:
        return jnp.take_along_axis(x, self.indices, 1, mode="fill", fill_value=0)

    def put(self, values: Values) -> Segments:
        """Among zeros."""
        zeros = jnp.zeros(self.size, values.dtype)
        return jax.vmap(lambda i, x: zeros.at[i].add(x, mode="drop"))(self.indices, values)


def banded_solver(k: Inexact[Array, " n"], unknown: Places, length: Length) -> Callable:
    """Q⁻¹ among the unknown samples, for the unit-variance model with the first `BANDWIDTH` of k.

    In blocks of that many unknowns Q is tridiagonal, and its Cholesky factor is bidiagonal.
    """
    b, (segments, room) = levinson.unit_polynomial(k[:BANDWIDTH]), unknown.indices.shape
    jitter = _JITTER * float(jnp.finfo(k.dtype).eps) * jnp.sum(abs2(b))

    def blocks(x: Array, fill: int) -> Shaped[Array, "blocks segments BANDWIDTH"]:
        padded = jnp.pad(x, ((0, 0), (0, -room % BANDWIDTH)), constant_values=fill)
        return padded.reshape(segments, -1, BANDWIDTH).swapaxes(0, 1)

    @jax.vmap
    def factorize(left: Array, places: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """The inverse of the factor's diagonal block, and the adjoint of the block below it."""
        i, j = places[0][:, None], jnp.concatenate(places)[None]
        q: Array = entries(b, i, j, length)
        rows = jnp.where(jnp.maximum(i, j) < length, q, 0)
        loading = jnp.diag(jnp.where(places[0] < length, jitter, 1).astype(k.dtype))
        inverse = invert_lower(cholesky(rows[:, :BANDWIDTH] + loading - left))
        coupling = matmul(inverse, rows[:, BANDWIDTH:])
        return matmul(coupling.conj().T, coupling), (inverse, coupling)

    places = blocks(unknown.indices, unknown.size)
    following = jnp.concatenate([places[1:], jnp.full_like(places[:1], unknown.size)])
    start = jnp.zeros((segments, BANDWIDTH, BANDWIDTH), k.dtype)
    factor = lax.scan(factorize, match_varying(start, (b, places)), (places, following))[1]

    def down(carried: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        z = jnp.sum(block[0] * (block[2] - carried)[:, None], 2)
        return jnp.sum(block[1].conj() * z[..., None], 1), z

    def up(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        z = block[2] - jnp.sum(block[1] * later[:, None], 2)
        u = jnp.sum(block[0].conj() * z[..., None], 1)
        return u, u

    def solve(r: Values) -> Values:
        z = blocks(r, 0)
        z = lax.scan(down, jnp.zeros_like(z[0]), (*factor, z))[1]
        u = lax.scan(up, jnp.zeros_like(z[0]), (*factor, z), reverse=True)[1]
        return u.swapaxes(0, 1).reshape(segments, -1)[:, :room]

    return solve


def _trend_basis(q: Callable, like: Segments, length: Length, detrend: Detrend) -> list[tuple]:
    """Trends x that are orthonormal under Q, each with its Q x."""
    time = jnp.arange(like.shape[1]).astype(like.dtype)[None]
    ramp, basis = 2 * time / jnp.asarray(length - 1).astype(like.dtype) - 1, []
    for power in range({False: 0, "constant": 1, "linear": 2}[detrend]):
        x, qx = ramp**power, q(ramp**power)
        for other, image in basis:
            along = jnp.sum(other.conj() * qx)
            x, qx = x - along * other, qx - along * image
        norm = jnp.sqrt(jnp.abs(jnp.sum(x.conj() * qx))).astype(x.dtype)
        basis.append((x / norm, qx / norm))
    return basis


def mean_and_draw(
    seed: Array | int | None,
    k: Inexact[Array, " n"],
    y: Segments,
    unknown: Places | None,
    length: Length,
    detrend: Detrend,
) -> tuple[Inexact[Array, "rows segments N"], Float[Array, ""]]:
    """Changes to the unknown samples and to the trends, under the model of variance one.

    The first row leads from y to the conditional mean, and with a `seed` a second one leads on to
    a draw. The number is the whitened energy that the first removes.
    """
    q = precision(levinson.unit_polynomial(k), y.shape[1], length)
    basis = _trend_basis(q, y, length, detrend)

    def along(x: Array, r: Segments) -> Array:
        return jnp.sum(x.conj() * r, -1, keepdims=True)

    def filler(unknown: Places) -> Callable[[Segments], Segments]:
        def unexplained(r: Segments) -> Values:
            """What no trend accounts for, at the unknown samples."""
            return unknown.take(r - sum(along(x, r) * qx for x, qx in basis))

        def apply(u: Values) -> Values:
            return unexplained(q(unknown.put(u)))

        options = {"tol": _TOLERANCE, "maxiter": _MAX_STEPS}
        preconditioner = banded_solver(lax.stop_gradient(k), unknown, length)
        return lambda r: unknown.put(cg(apply, unexplained(r), M=preconditioner, **options)[0])

    fill = jnp.zeros_like if unknown is None else filler(unknown)

    def solve(r: Segments) -> Segments:
        u = fill(r)
        return sum(((along(x, r) - along(qx, u)) * x for x, qx in basis), u)

    pulls = [-q(y)] if seed is None else [-q(y), noise(seed, k, y.shape, length)]
    changes = jax.vmap(solve)(jnp.stack(pulls))
    return changes, jnp.sum(changes[0].conj() * pulls[0]).real
