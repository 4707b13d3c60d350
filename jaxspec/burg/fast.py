"""Burg's recursion with diagonal loading, and its fast form for high orders and long segments.

If a segment's errors are padded with zeros, their correlations follow a recursion of their own, as
in Schur's algorithm. At lag zero those are Burg's sums, plus the windows that overhang an end. So
only the samples at the ends are filtered directly, and their part is subtracted. The cost of a
stage then does not depend on N. K. Vos, "A fast implementation of Burg's method" (2013), has the
same idea in terms of the polynomial.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int
from scipy.fft import next_fast_len

from jaxspec.burg import recursion
from jaxspec.burg.recursion import DIAGONAL_LOADING, Errors
from jaxspec.burg.taper import Taper
from jaxspec.burg.taper import stages as tapered
from jaxspec.inputs import gaps
from jaxspec.inputs.padding import LONGEST, next_rung
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve_matrix, correlations
from jaxspec.numerics.levinson import (
    advance,
    delay,
    impulse,
    lattice_stage,
    polynomial_from_reflection,
)
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan, when

# Forward and then backward errors; or one row, before any stage, which is both.
Both = Inexact[Array, "2 segments N"]

# These stages whiten a record, so that its correlations then have digits to spare.
_DIRECT_STAGES = 64
_FEW_STAGES, _LONG = 768, 5  # with more, or on segments of this many orders, correlations pay
_BLOCK = 3.0  # stages from one set of correlations, in units of √samples
# White noise of this power, in units of eps, keeps the rounded correlations positive definite.
_ROUNDING_LOADING = 64.0
# The share by which it may raise a valley: at all, and where whitening would have prevented that.
_MAX_FILL, _NEGLIGIBLE_FILL = 0.05, 1e-7
_MAX_LEAK = 0.02  # a bound on the share of the prediction error that gaps may add


def _block(record: Both, pulse: Both, length: Array | int, stages: int, epsilon: Array) -> Array:
    """The next stages, from the correlations of the errors, which are zero from `length` on."""
    sums = correlations(record, stages + 1) + correlations(pulse, stages + 1)
    sums = jnp.broadcast_to(sums, (2, 2, stages + 1))
    # U(τ) = Σ f[t + τ] b[t − 1]*, V(τ) = U(−τ)*, and P is the sum of both autocorrelations.
    u, v = sums[0, 1, 1:], jnp.append(sums[0, 1, 1].conj(), sums[1, 0, :-2])
    p = (
        (sums[0, 0] + sums[1, 1])[:-1]
        .at[0]
        .mul(1 + _ROUNDING_LOADING * float(jnp.finfo(u.dtype).eps))
    )
    # Reversed in time, the end is a start, with the two errors exchanged.
    last = lax.dynamic_slice_in_dim(record, length - stages, stages, 2)
    ends = jnp.concatenate([record[..., :stages], last[::-1, :, ::-1].conj()], 1)
    place = jnp.arange(stages, dtype=jnp.int32)

    def step(state: tuple[Errors, tuple], m: Array) -> tuple[tuple[Errors, tuple], Array]:
        (f, b), (u, v, p) = state
        overhang = (place < m).astype(epsilon.dtype)
        cross = u[0] - jnp.sum(matmul(f * b.conj(), overhang.astype(f.dtype)))
        power = p[0].real - jnp.sum(matmul(abs2(f) + abs2(b), overhang))
        power = jnp.maximum(power, 2 * jnp.abs(lax.stop_gradient(cross)))
        k = recursion.coefficient(cross, power, epsilon)
        c = k.conj()
        ahead, behind = advance(u + k * p + k * k * v), delay(v + c * p + c * c * u)
        behind = jnp.where(place == 0, (u[1] + k * p[1] + k * k * v[1]).conj(), behind)
        updated = ahead, behind, (1 + k * c) * p + 2 * (c * u + k * v)
        f, b = lattice_stage(f, b, k)
        return ((f, delay(b)), updated), k

    return scan(step, ((ends[0], delay(ends[-1])), (u, v, p)), place + 1, unroll=2)[1]


def _filtered(errors: Both, a: Inexact[Array, "2 m+1"]) -> Inexact[Array, "2 segments N+m"]:
    """The errors after m stages. f + b meets the polynomial of their k, and f − b that of −k."""
    (plus, minus), stages = a / 2, a.shape[1] - 1
    forward = jnp.stack([plus + minus, plus - minus])
    taps = jnp.stack([forward, forward[::-1, ::-1].conj()])
    return convolve_matrix(jnp.pad(errors, ((0, 0), (0, 0), (0, stages))), taps)


def _from_correlations(
    record: Both, pulse: Both, length: Array | int, stages: int, epsilon: Array
) -> Array:
    """Further stages, in blocks of about the size at which new correlations pay for themselves."""
    blocks = round(stages / (_BLOCK * math.sqrt(record[0].size)))
    if blocks < 2:
        return _block(record, pulse, length, stages, epsilon)
    width, time = -(-stages // blocks), jnp.arange(record.shape[-1], dtype=jnp.int32)[None, None]

    def step(state: tuple[Both, Both], length: Array) -> tuple[tuple[Both, Both], Array]:
        k = _block(*state, length, width, epsilon)
        a = jax.vmap(polynomial_from_reflection)(jnp.stack([k, -k]))
        record, pulse = (_filtered(x, a) for x in state)
        return (jnp.where(time < length - width, record[..., width:], 0), pulse[..., :-width]), k

    pulse = jnp.pad(pulse, ((0, 0), (0, 0), (0, stages)))
    start = tuple(jnp.broadcast_to(x, (2, *x.shape[1:])) for x in (record, pulse))
    return scan(step, start, length - width * jnp.arange(blocks, dtype=jnp.int32))[1].ravel()[
        :stages
    ]


def _fills_valley(k: Inexact[Array, " stages"], share: float) -> Bool[Array, ""]:
    """Whether k shows a valley so deep that `_ROUNDING_LOADING` would raise it by this share."""
    k = lax.stop_gradient(k)
    a = jnp.fft.fft(polynomial_from_reflection(k), next_fast_len(2 * len(k), real=True))
    depth = jnp.max(abs2(a)) / jnp.prod(1 - abs2(k))
    return ~(depth * _ROUNDING_LOADING * jnp.finfo(k.dtype).eps < share)


def _is_direct(order: int, length: int) -> bool:
    """Whether all the stages run on the samples themselves. Padding does not change the answer."""
    long = 2 * _DIRECT_STAGES < order < next_rung(length) / _LONG
    return not (long or _FEW_STAGES < order <= next_rung(length) / 2)


def loaded_reflection(
    y: Inexact[Array, "segments N"],
    order: int,
    runs: Int[Array, "segments N"] | None = None,
    *,
    taper: Taper | None = None,
    rough: Bool[Array, ""] | bool = False,
    copies: int = 1,
) -> Inexact[Array, " order"]:
    """Burg's reflection coefficients with diagonal loading, by the quickest accurate method.

    An impulse has the autocovariances of white noise, so the loading is one more segment.

    The first stages run on the samples, and the rest on the correlations of their errors, with
    zeros in the gaps. More stages run on the samples where the result would be inaccurate: if the
    range of the errors is too wide for their correlations, or if gaps could leak too much.
    In a huge record the first stages would take most of the time, so they run only if needed.

    Args:
        runs: The consecutive observed samples that end at each one. None means all.
        taper: The weights of the windows in the first stages.
        rough: Accept the result however much the gaps leak.
        copies: The segments hold this many versions of the record.
    """
    epsilon, double = recursion.rounding(y), jnp.finfo(y.dtype).bits == 64
    height = jnp.sqrt(DIAGONAL_LOADING * jnp.sum(abs2(y)) + epsilon).astype(y.dtype)
    length = y.shape[1] if runs is None else jnp.maximum(gaps.extent(runs > 0), 5 * order // 4)

    def with_direct(stages: int) -> Inexact[Array, " order"]:
        if stages == 0:
            return _from_correlations(y[None], height.reshape(1, 1, 1), length, order, epsilon)
        size = stages + 1
        whole = jnp.append(jnp.full(size, size, jnp.int32), recursion.all_runs(y, runs))
        weights = None if taper is None else taper.after_flat(size)
        joined = jnp.append(height * impulse(size, y.dtype), y)
        (forward, backward), k = recursion.direct(
            joined, stages, whole, epsilon, weights, tapered(order)
        )
        if stages == order:
            return k
        errors = jnp.where((whole > stages)[None], jnp.stack([forward, advance(backward)]), 0)
        pulse, record = errors[:, None, :size], errors[:, size:].reshape(2, *y.shape)[..., stages:]
        rest = _from_correlations(record, pulse, length - stages, order - stages, epsilon)
        return jnp.append(k, rest)

    def whitened() -> Inexact[Array, " order"]:
        k = with_direct(_DIRECT_STAGES)
        inaccurate = not double and _fills_valley(k[_DIRECT_STAGES:], _MAX_FILL)
        if runs is not None and rough is not True:
            # Each broken window may leak its power, which counts against the error that is left.
            whole = jnp.sum(runs > order, dtype=jnp.int32)
            broken = len(y) * (length - order) - whole
            left = jnp.prod(1 - abs2(lax.stop_gradient(k[_DIRECT_STAGES:])))
            leaks = broken.astype(left.dtype) > _MAX_LEAK * left * whole.astype(left.dtype)
            inaccurate |= leaks & jnp.logical_not(rough)
        return when(inaccurate, lambda: with_direct(order), k)

    if _is_direct(order, y.shape[1]):
        return with_direct(order)
    if not (double and y.size > copies * LONGEST):
        return whitened()
    unbroken = runs is None or jnp.sum(runs > 0, dtype=jnp.int32) == len(y) * length
    k = when(unbroken, lambda: with_direct(0), jnp.zeros(order, y.dtype))
    deep = _fills_valley(k[:_DIRECT_STAGES], _NEGLIGIBLE_FILL)
    return when(deep | jnp.logical_not(unbroken), whitened, k)
