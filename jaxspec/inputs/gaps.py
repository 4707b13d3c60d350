"""The pattern of gaps in a record, and the AR order and the sample size that it leaves."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.inputs.checks import MIN_SAMPLES

Flags = TypeVar("Flags", bound=Bool[Any, "segments N"])


def run_lengths(seen: Bool[Any, "segments N"]) -> Int[Any, "segments N"]:
    """At each sample, how many observed samples in a row end there; in NumPy or in JAX."""
    if isinstance(seen, np.ndarray):
        time = np.arange(seen.shape[-1], dtype=np.int32)
        return time - np.maximum.accumulate(np.where(seen, -1, time), -1)
    time = lax.broadcasted_iota(jnp.int32, seen.shape, seen.ndim - 1)
    return time - lax.cummax(jnp.where(seen, -1, time), axis=seen.ndim - 1)


class Stretches(NamedTuple):
    """Each sample's place in its unbroken stretch. Both count the sample, and are 0 in gaps."""

    behind: Int[Array, "segments N"]  # the samples from the start of the stretch
    ahead: Int[Array, "segments N"]  # the samples to its end


def stretches(flags: Bool[Any, "segments N"]) -> Stretches:
    """The stretches of consecutive true flags."""
    return Stretches(run_lengths(flags), run_lengths(flags[..., ::-1])[..., ::-1])


def unbroken(seen: Bool[Array, "segments N"]) -> Stretches:
    """Each segment as one stretch, up to its last observed sample."""
    time = lax.broadcasted_iota(jnp.int32, seen.shape, 1)
    length = jnp.max(jnp.where(seen, time + 1, 0), 1, keepdims=True)
    return Stretches(jnp.where(time < length, time + 1, 0), (length - time).clip(0))


def extent(seen: Bool[Any, "segments N"]) -> Int[Any, ""]:
    """The length of a record without the padding at its end, which every segment lacks."""
    xp = seen.__array_namespace__()
    return xp.max(xp.where(seen, xp.arange(1, seen.shape[1] + 1, dtype=np.int32)[None], 0))


def short_gaps(seen: Flags) -> Flags:
    """The gaps to fill: those of up to √N samples that have observed ones on both sides.

    A longer gap costs few whole windows for its size, and its filling would be mostly noise.
    """
    (behind, ahead), length = stretches(~seen), seen.shape[-1]
    time = seen.__array_namespace__().arange(length, dtype=np.int32)[None]
    inside = (behind <= time) & (ahead < length - time)
    return ~seen & inside & (behind + ahead - 1 <= extent(seen) // (behind + ahead - 1))


class Support(NamedTuple):
    """The highest order that has enough gap-free windows, and the sample size at that order."""

    order: Int[Array, ""]
    windows: Float[Array, ""]  # whole windows at that order: N − n for an unbroken record
    samples: Float[Array, ""]  # the effective number of samples: N for an unbroken record


def whole_windows(runs: Int[Any, "segments N"], order: int) -> Int[Any, " order+1"]:
    """The number of gap-free windows of m + 1 samples, for m = 0 … order; in NumPy or JAX."""
    clipped = runs.clip(0, order + 1).ravel()
    if isinstance(runs, np.ndarray):
        return np.bincount(clipped, minlength=order + 2)[:0:-1].cumsum()[::-1]
    return lax.cumsum(jnp.bincount(clipped, length=order + 2), reverse=True)[1:]


def support(
    runs: Int[Array, "segments N"], windows: Float[Array, " order+1"], per_coefficient: int
) -> Support:
    """Lower the order until enough windows of order + 1 samples are free of gaps.

    Enough is `per_coefficient` for each coefficient, or half of those of an unbroken record.
    """
    m = jnp.arange(len(windows), dtype=windows.dtype)
    segments = jnp.maximum(jnp.sum(jnp.any(runs > 0, axis=-1)), 1).astype(windows.dtype)
    unbroken = jnp.maximum(windows[0] - segments * m, 1)
    enough = windows >= jnp.minimum(unbroken / 2, per_coefficient * m).clip(MIN_SAMPLES - 1)
    order = jnp.sum(jnp.cumprod(enough[1:].astype(jnp.int32)), dtype=jnp.int32)
    return Support(
        order, windows[order], windows[0] * jnp.minimum(windows[order] / unbroken[order], 1)
    )
