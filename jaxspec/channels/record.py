"""Preparing the samples of several channels, and the highest order that they support."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.burg import taper
from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs import gaps
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import Scaling, normalize, reweighted
from jaxspec.inputs.padding import next_rung
from jaxspec.numerics import levinson
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import select
from jaxspec.runtime.status import LAST_OK

MAX_CHANNELS = 64
# Of the order times the channels: the most that can be asked for, and the most by default.
MAX_STATE, DEFAULT_STATE = 8192, 2048
_TREND_ORDER = 6  # of the predictor under which pooled trends are fitted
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
    y: Float[Array, "segments N"], runs: Int[Array, "segments N"], terms: int
) -> Array:
    """Give each segment of a channel a surrogate trend, of the size that the process would give it.

    To remove the first orthogonal polynomials from every segment cuts a notch at zero frequency.
    The next ones have nearly the same covariance, so their coefficients stand in. Each pair is of
    opposite parity, which keeps the surrogate from adding to any autocovariance. All are fitted to
    the errors of a short predictor, or the spectrum's peaks would leak into them.

    One channel draws its trends given the model, in the rounds that fill its gaps. Several have no
    such rounds, since each would cost a whole matrix lattice.
    """
    time, seen = jnp.linspace(-1, 1, y.shape[1], dtype=y.dtype)[None], runs > 0
    rows = jnp.stack([*(jnp.where(seen, time**degree, 0) for degree in range(2 * terms)), y])
    k = burg_reflection(y, _TREND_ORDER, runs)
    passed = runs[..., None] > jnp.arange(1, _TREND_ORDER + 1, dtype=jnp.int32)[None, None]
    gains = jnp.exp(-matmul(passed.astype(y.dtype), jnp.diff(levinson.log_errors(k))) / 2)
    white = levinson.prediction_errors(k, rows, runs[None]) * gains[None]
    *powers, both = jnp.stack([rows, white], 1)

    def along(x: Float[Array, "2 segments N"], other: Array) -> Float[Array, "1 segments 1"]:
        return jnp.sum(x[1:] * other[1:], 2, keepdims=True)

    basis = []
    for degree, term in enumerate(powers):
        for lower in 2 * basis:  # the second round recovers the digits of a short segment
            term -= lower * along(lower, term)
        exists = jnp.sum(seen, 1, keepdims=True)[None] > degree
        norm = jnp.sqrt(jnp.where(exists, along(term, term), 1))
        basis.append(jnp.where(exists, term / norm, 0))
    pairs = zip(basis[:terms], basis[::-1], strict=False)
    return y + sum(low[0] * along(high - low, both)[0] for low, high in pairs)


def _from_rest(
    y: Float[Array, "c segments N"], seen: Bool[Array, "segments N"], order: int
) -> tuple[Array, Array]:
    """Each segment that starts with a transient, delayed by a stretch of its level at rest.

    Stage m cannot predict the first m samples, and the taper fades the next ones. A hammer's hit
    lies there, and without it the response has no cause. A segment is taken to start from rest
    if they are far louder than the rest in any channel, and none jumps into its first sample. That
    must hold of all segments together too, since in one of many it happens by chance.
    """
    length, time = gaps.extent(seen), jnp.arange(seen.shape[1], dtype=jnp.int32)
    root = jnp.sqrt(length.astype(y.dtype) + 0.5).astype(jnp.int32)
    lead = jnp.minimum(order + root, length // 2)
    first, within = (time < lead)[None], (time < length)[None]
    early, later = seen & first, seen & ~first

    def mean(x: Array, where: Array, axes: tuple[int, ...] = (2,)) -> Array:
        count = jnp.maximum(jnp.sum(where[None], axes, y.dtype, keepdims=True), 1)
        return jnp.sum(x, axes, keepdims=True, where=where[None]) / count

    level = mean(y, later)
    x = lax.stop_gradient(jnp.where(seen[None], y - level, 0))
    own, pooled = (
        mean(x**2, early, axes) > _TRANSIENT * mean(x**2, later, axes) for axes in ((2,), (1, 2))
    )
    steps = jnp.where(within[None], jnp.abs(jnp.diff(x, prepend=0)), 0)
    smooth = steps[..., :1] <= 2 * steps[..., 1:].max(2, keepdims=True)
    rests = jnp.any(own & pooled, 0) & jnp.all(smooth, 0) & jnp.any(later, 1, keepdims=True)
    source = jnp.maximum(time - lead, 0)
    delayed, known = jnp.where(first[None], level, y[..., source]), first | seen[:, source]
    return select(rests[None], delayed, y), select(rests, known & within, seen)


def prepare(
    samples: Float[Array, "c segments N"], order: int, detrend: Detrend, has_gaps: bool
) -> Record:
    """Detrend and scale each channel. A time at which any channel lacks a sample is a gap."""
    seen = ~jnp.any(jnp.isnan(samples), 0)
    if has_gaps:
        samples = jnp.where(seen[None] | jnp.isinf(samples), samples, jnp.nan)
    y, scaling = jax.vmap(lambda x: normalize(x, detrend, has_gaps))(samples)
    y, seen = _from_rest(y, seen, order)
    runs, lags = gaps.run_lengths(seen), jnp.arange(1, order + 1, dtype=jnp.int32)
    if detrend and len(seen) > 1:
        y = jax.vmap(lambda y: _with_surrogate_trends(y, runs, 1 + (detrend == "linear")))(y)
    elif detrend:
        weights = taper.for_trend(gaps.stretches(seen), y.dtype)
        y, scaling = jax.vmap(lambda y, own: reweighted(y, own, weights, detrend))(y, scaling)
    windows = gaps.whole_windows(runs, order)[1:].astype(jnp.int32)
    supported = jnp.sum(windows >= _needed(len(y), lags), dtype=jnp.int32)
    good = jnp.all(scaling.code <= int(LAST_OK))
    return Record(jnp.where(seen[None], y, 0), runs, scaling, jnp.where(good, supported, 0))
