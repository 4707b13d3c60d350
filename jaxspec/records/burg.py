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
from jaxspec.core.loops import scan, when

Errors = tuple[Inexact[Array, "... N"], Inexact[Array, "... N"]]

# The power of the white floor, as a fraction of the record's. It keeps the poles of a noise-free
# record far enough from the unit circle for a float64 polynomial to hold them.
FLOOR = 1e-13
# These stages whiten a long record, so that its correlations then have digits to spare.
_DIRECT_STAGES = 64
# The work on correlations at each stage is that on a record of about this many times the order.
_BREAK_EVEN = 5
# White noise of this power, in units of eps, keeps the rounded correlations positive definite.
_LOADING = 64.0
_FEW_BROKEN = 0.02  # the share of the windows that gaps may break, for correlations to be used
TAPERED_STAGES = 32


def stage_sums(errors: Errors, keep: Array, weight: Array | int = 1) -> tuple[Errors, Array, Array]:
    """The errors that enter a stage, zero outside `keep`; Σ f b*; and Σ (|f|² + |b|²)."""
    forward, backward = jnp.where(keep, errors[0], 0), jnp.where(keep, delay(errors[1]), 0)
    power = jnp.sum(weight * (abs2(forward) + abs2(backward)))
    cross = jnp.sum(jnp.asarray(weight, forward.dtype) * forward * backward.conj())
    return (forward, backward), cross, power


def next_errors(forward: Array, backward: Array, k: Array) -> Errors:
    return forward + k * backward, backward + k.conj() * forward


def coefficient(cross: Array, power: Array, floor: Array) -> Array:
    return -2 * cross / (power * (1 + 4 * jnp.finfo(cross.dtype).eps) + floor).astype(cross.dtype)


def _direct(
    y: Array, order: int, runs: Array, floor: Array, taper: Array | None = None
) -> tuple[Errors, Array]:
    """In the first stages, a taper weighs each window by its value at both ends."""

    def step(state: tuple[Errors, Array | None], m: Array) -> tuple[tuple, Array]:
        errors, earlier = state
        weight = 1
        if earlier is not None:
            earlier = delay(earlier)
            weight = earlier * jnp.asarray(taper)
        errors, cross, power = stage_sums(errors, runs > m, weight)
        k = coefficient(cross, power, floor)
        return (next_errors(*errors, k), earlier), k

    stages = jnp.arange(1, order + 1, dtype=jnp.int32)
    if taper is None:
        (errors, _), k = scan(step, ((y, y), None), stages)
        return errors, k
    (errors, _), first = scan(step, ((y, y), taper), stages[:TAPERED_STAGES])
    (errors, _), rest = scan(step, (errors, None), stages[TAPERED_STAGES:])
    return errors, jnp.append(first, rest)


def _circular(forward: Array, backward: Array, count: int) -> tuple[Array, ...]:
    """U(τ) = Σ f[t + τ] b[t]*, V(τ) = U(−τ)* and P, the sum of both autocorrelations, on rings."""
    backward = jnp.roll(backward, 1, -1)
    size, (there, back) = fast_length(forward.shape[-1] + count), transforms(forward)
    f, b = (there(x, size).conj() for x in (forward, backward))
    longer_f, longer_b = (there(jnp.append(x, x[:, :count], -1), size) for x in (forward, backward))
    products = longer_f * b, longer_b * f, longer_f * f + longer_b * b
    return tuple(back(jnp.sum(x, 0), size)[:count] for x in products)


def _from_correlations(record: list[Array], pulse: list[Array], stages: int, floor: Array) -> Array:
    """Further stages on unbroken errors, at a cost that is free of their length.

    Bend each segment's errors into a ring. The rings' correlations follow a recursion of their own,
    as in Schur's algorithm, and hold Burg's sums at τ = 0. The windows that span a joint do not
    belong in those sums, so the samples around it are filtered directly, and their part taken off.
    """
    place = jnp.arange(-stages, stages, dtype=jnp.int32)
    joint = tuple(jnp.append(x[:, -stages:], x[:, :stages], -1) for x in record)
    rings = (
        _circular(x[0], x[1], stages)
        for x in (record, [jnp.pad(x, (0, stages + 1))[None] for x in pulse])
    )
    u, v, p = map(jnp.add, *rings)
    ring = u, v, p.at[0].mul(1 + _LOADING * float(jnp.finfo(p.dtype).eps))

    def step(state: tuple[Errors, tuple], m: Array) -> tuple[tuple[Errors, tuple], Array]:
        errors, (u, v, p) = state
        _, cross, power = stage_sums(errors, (place >= 0) & (place < m))
        cross, power = u[0] - cross, p[0].real - power
        k = coefficient(cross, jnp.maximum(power, 2 * jnp.abs(lax.stop_gradient(cross))), floor)
        c = k.conj()
        ahead, behind = advance(u + k * p + k * k * v), delay(v + c * p + c * c * u)
        behind = jnp.where(place[stages:] == 0, (u[1] + k * p[1] + k * k * v[1]).conj(), behind)
        ring = ahead, behind, (1 + k * c) * p + 2 * (c * u + k * v)
        return (next_errors(errors[0], delay(errors[1]), k), ring), k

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
    y: Inexact[Array, "segments N"],
    order: int,
    runs: Int[Array, "segments N"] | None = None,
    *,
    taper: Float[Array, "segments N"] | None = None,
    rough: bool = False,
) -> Inexact[Array, " order"]:
    """`burg_reflection` for high orders: over a white floor, and quick on long segments.

    A pulse with zeros around it has the lags of white noise, so one joins the record as a segment.

    Correlations take the errors in a gap as zeros. They are whitened by then, so little leaks. Even
    so the stages all run on the samples if gaps break many windows, unless `rough` will do. So they
    do in float32, if the record's range is too wide for correlations.
    """
    least, runs_of_record = _rounding(y), _runs(y, runs)
    height = jnp.sqrt(FLOOR * jnp.sum(abs2(y)) + least).astype(y.dtype)

    def direct(stages: int) -> tuple[Errors, Array]:
        size = stages + 1
        runs = jnp.append(jnp.full(size, size, jnp.int32), runs_of_record)
        weights = None if taper is None else jnp.pad(taper.ravel(), (size, 0), constant_values=1)
        return _direct(jnp.append(height * impulse(size, y.dtype), y), stages, runs, least, weights)

    first = _DIRECT_STAGES
    if not 2 * first < order < y.shape[-1] / _BREAK_EVEN:
        return direct(order)[1]
    errors, k = direct(first)
    pulse = [x[: first + 1] for x in errors]
    record = [x[first + 1 :].reshape(y.shape)[:, first:] for x in errors]
    rest = _from_correlations(record, pulse, order - first, least)
    doubts = [_loading_shows(rest)] if jnp.finfo(y.dtype).bits < 64 else []
    if runs is not None and not rough:
        whole = jnp.mean(runs[:, order:] > order, dtype=jnp.float32)
        doubts.append(whole < (1 - _FEW_BROKEN) * jnp.mean(runs > 0, dtype=jnp.float32))
    k = jnp.append(k, rest)
    return when(jnp.any(jnp.stack(doubts)), lambda: direct(order)[1], k) if doubts else k
