"""Preparing the samples of several channels, and the highest order that they support."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.burg import taper
from jaxspec.inputs import gaps
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import Scaling, normalize, reweighted
from jaxspec.inputs.padding import next_rung
from jaxspec.runtime.loops import select
from jaxspec.runtime.status import LAST_OK

MAX_CHANNELS = 64
# Of the order times the channels: the most that can be asked for, and the most by default.
MAX_STATE, DEFAULT_STATE = 8192, 2048
_TRANSIENT = 10.0  # the power of a segment's first samples, over that of the rest


class Record(NamedTuple):
    y: Float[Array, "c segments N"]  # of unit variance, and zero in gaps
    runs: Int[Array, "segments N"]  # the samples in a row, ending here, that all channels have
    scaling: Scaling  # of each channel
    order: Int[Array, ""]  # the highest that has enough whole windows


def _needed(channels: int, order: Array) -> Array:
    """The gap-free windows that an order needs: two a coefficient, and one a covariance."""
    return channels * (2 * order + 1)


def highest_order(channels: int, total: int, segments: int, length: int) -> int:
    """The most that these samples support, and that can be asked for."""
    supported = (total - channels) // (2 * channels + segments)
    return max(1, min(MAX_STATE // channels, length // 2, supported))


def default_order(channels: int, total: int, segments: int, length: int) -> int:
    """About one coefficient for every four samples, rounded up as for one channel."""
    rung = next_rung(-(-total // (4 * channels)))
    return min(rung, DEFAULT_STATE // channels, highest_order(channels, total, segments, length))


def _with_surrogate_trends(
    y: Float[Array, "c segments N"], seen: Bool[Array, "segments N"], terms: int
) -> Array:
    """Give each detrended segment a surrogate trend, of the size that the process would give it.

    To remove the first orthogonal polynomials from every segment cuts a notch at zero frequency.
    The next ones have nearly the same covariance, so their coefficients stand in. Each pair is of
    opposite parity, which keeps the surrogate from adding to any autocovariance.

    One channel draws its trends given the model, in the rounds that fill its gaps. Several have no
    such rounds, since each would cost a whole matrix lattice.
    """
    time = jnp.linspace(-1, 1, y.shape[-1], dtype=y.dtype)[None]
    basis, term = [], seen.astype(y.dtype)
    for degree in range(2 * terms):
        for lower in 2 * basis:  # the second round recovers the digits of a short segment
            term -= lower * jnp.sum(lower * term, 1, keepdims=True)
        exists = jnp.sum(seen, 1, keepdims=True) > degree
        norm = jnp.sqrt(jnp.where(exists, jnp.sum(term**2, 1, keepdims=True), 1))
        basis.append(jnp.where(exists, term / norm, 0))
        term = basis[-1] * time
    pairs = zip(basis[:terms], basis[::-1], strict=False)
    return y + sum(low[None] * jnp.sum(high[None] * y, 2, keepdims=True) for low, high in pairs)


def _from_rest(
    y: Float[Array, "c N"], seen: Bool[Array, " N"], order: int, length: Int[Array, ""]
) -> tuple[Array, Array]:
    """A segment that starts with a transient, delayed by a stretch of its level at rest.

    Stage m cannot predict the first m samples, and the taper fades the next ones. A hammer's hit
    lies there, and without it the response has no cause. The segment is taken to start from rest
    if they are far louder than the rest in any channel, and none jumps into its first sample.
    """
    time, root = jnp.arange(len(seen), dtype=jnp.int32), jnp.sqrt(length.astype(y.dtype) + 0.5)
    lead = jnp.minimum(order + root.astype(jnp.int32), length // 2)
    first, within = time < lead, time < length

    def mean(x: Array, where: Array) -> Array:
        return jnp.sum(x, 1, where=where[None]) / jnp.maximum(jnp.sum(where), 1).astype(x.dtype)

    level = mean(y, later := seen & ~first)[:, None]
    x = lax.stop_gradient(jnp.where(seen[None], y - level, 0))
    early = mean(x**2, first) > _TRANSIENT * mean(x**2, later)
    steps = jnp.where(within[None], jnp.abs(jnp.diff(x, prepend=0)), 0)
    rests = jnp.any(early) & jnp.all(steps[:, 0] <= 2 * steps[:, 1:].max(1)) & jnp.any(later)
    source = jnp.maximum(time - lead, 0)
    delayed = jnp.where(first[None], level, y[:, source]), (first | seen[source]) & within
    return select(rests, delayed, (y, seen))


def prepare(
    samples: Float[Array, "c segments N"], order: int, detrend: Detrend, has_gaps: bool
) -> Record:
    """Detrend and scale each channel. A time at which any channel lacks a sample is a gap."""
    seen = ~jnp.any(jnp.isnan(samples), 0)
    if has_gaps:
        samples = jnp.where(seen[None] | jnp.isinf(samples), samples, jnp.nan)
    y, scaling = jax.vmap(lambda x: normalize(x, detrend, has_gaps))(samples)
    y, seen = jax.vmap(_from_rest, (1, 0, None, None), (1, 0))(y, seen, order, gaps.extent(seen))
    if detrend and len(seen) > 1:
        y = _with_surrogate_trends(y, seen, 1 if detrend == "constant" else 2)
    elif detrend:
        weights = taper.for_trend(gaps.stretches(seen), y.dtype)
        y, scaling = jax.vmap(lambda y, own: reweighted(y, own, weights, detrend))(y, scaling)
    runs, lags = gaps.run_lengths(seen), jnp.arange(1, order + 1, dtype=jnp.int32)
    windows = gaps.whole_windows(runs, order)[1:].astype(jnp.int32)
    supported = jnp.sum(windows >= _needed(len(y), lags), dtype=jnp.int32)
    good = jnp.all(scaling.code <= int(LAST_OK))
    return Record(jnp.where(seen[None], y, 0), runs, scaling, jnp.where(good, supported, 0))
