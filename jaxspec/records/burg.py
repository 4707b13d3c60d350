"""Burg's reflection coefficients, from one record that may have gaps or segments.

Each stage takes the forward errors f and the delayed backward errors b of the stage before:

    k = −2 Σ f b* / Σ (|f|² + |b|²)        f ← f + k b        b ← b + k* f
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.core.fourier import fast_length, transforms
from jaxspec.core.levinson import advance, delay, impulse, polynomial_from_reflection
from jaxspec.core.linalg import abs2
from jaxspec.core.loops import scan

Errors = tuple[Inexact[Array, " N"], Inexact[Array, " N"]]

# The power of the white floor, as a fraction of the record's. It keeps the poles of a noise-free
# record far enough from the unit circle for a float64 polynomial to hold them.
FLOOR = 1e-13
# These stages whiten a long record, so that its correlations then have digits to spare.
_DIRECT_STAGES = 64
# The work on correlations at each stage is that on a record of about this many times the order.
_BREAK_EVEN = 5
# White noise of this power, in units of eps, keeps the rounded correlations positive definite.
_LOADING = 64.0


def _sums(errors: Errors, keep: Array) -> tuple[Errors, Array, Array]:
    """The errors that enter a stage, zero outside `keep`; Σ f b*; and Σ (|f|² + |b|²)."""
    forward, backward = jnp.where(keep, errors[0], 0), jnp.where(keep, delay(errors[1]), 0)
    power = jnp.sum(abs2(forward) + abs2(backward))
    return (forward, backward), jnp.sum(forward * backward.conj()), power


def _next(forward: Array, backward: Array, k: Array) -> Errors:
    return forward + k * backward, backward + k.conj() * forward


def _coefficient(cross: Array, power: Array, floor: Array) -> Array:
    return -2 * cross / (power * (1 + 4 * jnp.finfo(cross.dtype).eps) + floor).astype(cross.dtype)


def _direct(y: Array, order: int, runs: Array, floor: Array) -> tuple[Errors, Array]:
    def step(errors: Errors, m: Array) -> tuple[Errors, Array]:
        errors, cross, power = _sums(errors, runs > m)
        k = _coefficient(cross, power, floor)
        return _next(*errors, k), k

    return scan(step, (y, y), jnp.arange(1, order + 1, dtype=jnp.int32))


def _circular(forward: Array, backward: Array, count: int) -> tuple[Array, Array, Array]:
    """U(τ) = Σ f[t + τ] b[t]*, V(τ) = U(−τ)* and P, the sum of both autocorrelations, on a ring."""
    backward = jnp.roll(backward, 1)
    size, (there, back) = fast_length(len(forward) + count), transforms(forward)
    f, b = (there(x, size).conj() for x in (forward, backward))
    longer_f, longer_b = (there(jnp.append(x, x[:count]), size) for x in (forward, backward))
    u, v, p = (longer_f * b, longer_b * f, longer_f * f + longer_b * b)
    return back(u, size)[:count], back(v, size)[:count], back(p, size)[:count]


def _from_correlations(record: list[Array], pulse: list[Array], stages: int, floor: Array) -> Array:
    """Further stages on unbroken errors, at a cost that is free of their length.

    Bend the errors into a ring. The ring's correlations follow a recursion of their own, as in
    Schur's algorithm, and hold Burg's sums at τ = 0. The windows that span the joint do not belong
    in those sums, so the samples around it are filtered directly, and their part is taken off.
    """
    place = jnp.arange(-stages, stages, dtype=jnp.int32)
    joint = tuple(jnp.append(x[-stages:], x[:stages]) for x in record)
    rings = (
        _circular(x[0], x[1], stages)
        for x in (record, [jnp.pad(x, (0, stages + 1)) for x in pulse])
    )
    u, v, p = map(jnp.add, *rings)
    ring = u, v, p.at[0].mul(1 + _LOADING * float(jnp.finfo(p.dtype).eps))

    def step(state: tuple[Errors, tuple], m: Array) -> tuple[tuple[Errors, tuple], Array]:
        errors, (u, v, p) = state
        _, cross, power = _sums(errors, (place >= 0) & (place < m))
        cross, power = u[0] - cross, p[0].real - power
        k = _coefficient(cross, jnp.maximum(power, 2 * jnp.abs(lax.stop_gradient(cross))), floor)
        c = k.conj()
        ahead, behind = advance(u + k * p + k * k * v), delay(v + c * p + c * c * u)
        behind = jnp.where(place[stages:] == 0, (u[1] + k * p[1] + k * k * v[1]).conj(), behind)
        ring = ahead, behind, (1 + k * c) * p + 2 * (c * u + k * v)
        return (_next(errors[0], delay(errors[1]), k), ring), k

    return scan(step, (joint, ring), jnp.arange(1, stages + 1, dtype=jnp.int32))[1]


def _loading_shows(k: Inexact[Array, " stages"]) -> Bool[Array, ""]:
    """Whether stages from correlations found a valley so deep that the loading lifts it by 5%."""
    k = lax.stop_gradient(k)
    a = jnp.fft.fft(polynomial_from_reflection(k), fast_length(2 * len(k)))
    depth = jnp.max(abs2(a)) / jnp.prod(1 - abs2(k))
    return ~(depth * _LOADING * jnp.finfo(k.dtype).eps < 0.05)


def _runs(y: Inexact[Array, "segments N"], runs: Array | None) -> Int[Array, " samples"]:
    unbroken = jnp.arange(1, y.shape[-1] + 1, dtype=jnp.int32)
    return (jnp.broadcast_to(unbroken, y.shape) if runs is None else runs).ravel()


def _rounding(y: Inexact[Array, "segments N"]) -> Float[Array, ""]:
    """Errors below this are rounding. It also keeps |k| < 1 and 0/0 out of a noise-free record."""
    info = jnp.finfo(y.dtype)
    return info.eps**2 * lax.stop_gradient(jnp.sum(abs2(y))) + info.tiny


def burg_reflection(
    y: Inexact[Array, "segments N"], order: int, runs: Int[Array, "segments N"] | None = None
) -> Inexact[Array, " order"]:
    """Burg's reflection coefficients, from the windows that hold no gap and span no two segments.

    `runs` comes from `gaps.run_lengths`; None means that every sample is observed.
    """
    return _direct(y.ravel(), order, _runs(y, runs), _rounding(y))[1]


def floored_reflection(
    y: Inexact[Array, "segments N"], order: int, runs: Int[Array, "segments N"] | None = None
) -> Inexact[Array, " order"]:
    """`burg_reflection` for high orders: over a white floor, and quick on a long, unbroken record.

    A pulse with zeros around it has the lags of white noise, so one joins the record as a segment.
    In float32, a record whose range is too wide for correlations is done again from the samples.
    """
    least, runs_of_record = _rounding(y), _runs(y, runs)
    height = jnp.sqrt(FLOOR * jnp.sum(abs2(y)) + least).astype(y.dtype)

    def direct(stages: int) -> tuple[Errors, Array]:
        runs = jnp.append(jnp.full(stages + 1, stages + 1, jnp.int32), runs_of_record)
        return _direct(jnp.append(height * impulse(stages + 1, y.dtype), y), stages, runs, least)

    first = _DIRECT_STAGES
    if runs is not None or len(y) > 1 or not 2 * first < order < y.size / _BREAK_EVEN:
        return direct(order)[1]
    errors, k = direct(first)
    pulse, record = [x[: first + 1] for x in errors], [x[2 * first + 1 :] for x in errors]
    rest = _from_correlations(record, pulse, order - first, least)
    if jnp.finfo(y.dtype).bits == 64:
        return jnp.append(k, rest)
    return lax.cond(_loading_shows(rest), lambda: direct(order)[1], lambda: jnp.append(k, rest))
