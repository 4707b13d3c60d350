"""Burg's reflection coefficients, from one record that may have gaps or segments.

Each stage takes the forward errors f and the delayed backward errors b of the stage before:

    k = −2 Σ f b* / Σ (|f|² + |b|²)        f ← f + k b        b ← b + k* f
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.core.fourier import fast_length
from jaxspec.core.levinson import advance, delay
from jaxspec.core.linalg import abs2
from jaxspec.core.loops import scan

Errors = tuple[Inexact[Array, " N"], Inexact[Array, " N"]]

# These stages whiten a long record, so that its correlations then have digits to spare.
_DIRECT_STAGES = 64
# The work on correlations at each stage is that on a record of about this many times the order.
_BREAK_EVEN = 5
# White noise of this relative power keeps the rounded correlations positive definite.
_LOADING = 1e-13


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
    real, size = not jnp.iscomplexobj(forward), fast_length(len(forward) + count)
    there, back = (jnp.fft.rfft, jnp.fft.irfft) if real else (jnp.fft.fft, jnp.fft.ifft)
    f, b = (there(x, size).conj() for x in (forward, backward))
    longer_f, longer_b = (there(jnp.append(x, x[:count]), size) for x in (forward, backward))
    u, v, p = (longer_f * b, longer_b * f, longer_f * f + longer_b * b)
    return back(u, size)[:count], back(v, size)[:count], back(p, size)[:count]


def _from_correlations(forward: Array, backward: Array, stages: int, floor: Array) -> Array:
    """Further stages on unbroken errors, at a cost that is free of their length.

    Bend the errors into a ring. The ring's correlations follow a recursion of their own, as in
    Schur's algorithm, and hold Burg's sums at τ = 0. The windows that span the joint do not belong
    in those sums, so the samples around it are filtered directly, and their part is taken off.
    """
    place = jnp.arange(-stages, stages, dtype=jnp.int32)
    joint = tuple(jnp.append(x[-stages:], x[:stages]) for x in (forward, backward))
    u, v, p = _circular(forward, jnp.roll(backward, 1), stages)
    ring = u, v, p.at[0].mul(1 + _LOADING)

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


def burg_reflection(
    y: Inexact[Array, "segments N"],
    order: int,
    runs: Int[Array, "segments N"] | None = None,
    floor: float | None = None,
) -> Inexact[Array, " order"]:
    """Burg's reflection coefficients, from the windows that hold no gap and span no two segments.

    Args:
        runs: From `gaps.run_lengths`; None means that every sample is observed.
        floor: The coefficients fade out once the error falls to this fraction of the record's
            power. With None that is rounding, and every stage is computed from the samples.
    """
    info, samples = jnp.finfo(y.dtype), y.ravel()
    # The floor also keeps |k| < 1 and 0/0 out of a noise-free record.
    least: Float[Array, ""] = lax.stop_gradient(jnp.sum(abs2(samples)))
    least = (info.eps**2 if floor is None else floor) * least + info.tiny
    unbroken = runs is None and len(y) == 1
    if runs is None:
        runs = jnp.broadcast_to(jnp.arange(1, y.shape[-1] + 1, dtype=jnp.int32), y.shape)
    first = _DIRECT_STAGES
    long = 2 * first < order < y.size / _BREAK_EVEN
    # Correlations square the range of the spectrum, which float32 cannot afford.
    if floor is None or not (unbroken and long and info.bits == 64):
        return _direct(samples, order, runs.ravel(), least)[1]
    (forward, backward), k = _direct(samples, first, runs.ravel(), least)
    return jnp.append(
        k, _from_correlations(forward[first:], backward[first:], order - first, least)
    )
