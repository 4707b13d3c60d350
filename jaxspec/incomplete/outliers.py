"""Finding additive outliers: samples that their neighbours on both sides cannot predict.

With Q the precision matrix of an AR model, (Q y)ₜ / √Qₜₜ is the standardized error of interpolating
sample t from all the others. That is the likelihood-ratio test of A. J. Fox, "Outliers in time
series", JRSS B 34 (1972). Outliers spoil the model that would show them, so the search goes in
rounds: fit without the flagged samples, impute them, and test every sample again.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg.fast import loaded_reflection
from jaxspec.incomplete import conditional
from jaxspec.inputs import gaps, padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import quantization_step, remove_trend
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.loops import while_loop

_FALSE_ALARMS = 0.01  # about the chance that a Gaussian record has an outlier
_QUANTILE, _AT_QUANTILE = 0.75, 1.35  # of the square of a unit Gaussian, real or complex
_WINDOWS = 8  # the whole windows that each coefficient needs
_RADIUS = 4  # a round flags only the largest error within this many samples
_DRAWS = 4  # these estimate the variance of interpolating each flagged sample
_MAX_ROUNDS = 12


class Outliers(NamedTuple):
    flagged: Bool[Array, "segments N"]
    filled: Inexact[Array, "segments N"]  # the detrended record, with them and its gaps imputed


class _Search(NamedTuple):
    flagged: Bool[Array, "segments N"]
    changed: Bool[Array, ""]
    rounds: Int[Array, ""]
    filled: Inexact[Array, "segments N"]


def threshold(y: Inexact[Any, "segments N"], count: Any = None) -> Any:
    """The multiple of its mean that the statistic seldom exceeds anywhere in a Gaussian record.

    `count` is the number of its samples, if some of y are none.
    """
    log = math.log(y.size) if count is None else count.__array_namespace__().log(count + 1)
    return (1 if jnp.iscomplexobj(y) else 2) * (log - math.log(_FALSE_ALARMS))


def typical(squares: Array, inliers: Array) -> Array:
    """The mean of these squares of Gaussians, by a quantile that outliers do not move."""
    return jnp.nanquantile(jnp.where(inliers, squares, jnp.nan), _QUANTILE) / _AT_QUANTILE


def studentized(threshold: float, df: Any) -> Any:
    """A threshold for a multiple of an estimated mean, which gives the statistic Student's tail."""
    return df * df.__array_namespace__().expm1(threshold / df)


def _around(x: Any, radius: int) -> Any:
    """The running maximum of x ≥ 0 over this many samples on each side, in NumPy or JAX."""
    xp = x.__array_namespace__()
    padded = xp.pad(x, ((0, 0), (radius, radius)))
    return functools.reduce(
        xp.maximum, (padded[:, i:][:, : x.shape[1]] for i in range(2 * radius + 1))
    )


def glitches(
    statistic: Float[Any, "segments N"], limit: Any, radius: int
) -> Bool[Any, "segments N"]:
    """Where the squared error of interpolation is over the limit, and the largest of those near it.

    A glitch spoils the errors of its neighbours too, but none as much as its own.
    """
    return (statistic > limit) & (statistic == _around(statistic, radius))


def _runs_that_hold(seeds: Bool[Array, "segments N"], flags: Bool[Array, "segments N"]) -> Array:
    """The runs of flags that hold a seed."""
    (behind, ahead), time = gaps.stretches(flags), jnp.arange(flags.shape[1], dtype=jnp.int32)[None]
    counts = jnp.pad(jnp.cumsum(seeds, 1, jnp.int32), ((0, 0), (1, 0)))
    start, end = (jnp.take_along_axis(counts, x, 1) for x in (time + 1 - behind, time + ahead))
    return flags & (end > start)


def _round(samples: Array, flagged: Array, detrend: Detrend) -> tuple[Array, Array]:
    """The new flags, and the record as a model without the samples flagged so far completes it."""
    info, seen = jnp.finfo(samples.dtype), jnp.isfinite(samples)
    inliers, size = seen & ~flagged, samples.shape[1]
    order = min(conditional.BANDWIDTH, padding.standard_length(*samples.shape) // 4)
    length, time = (
        jnp.maximum(gaps.extent(seen), order + 1),
        jnp.arange(size, dtype=jnp.int32)[None],
    )
    peak = jnp.max(jnp.abs(samples), where=inliers, initial=info.tiny)
    y = samples / peak.astype(samples.dtype)
    y = jnp.where(seen, jnp.where(jnp.abs(y) < 1 / info.eps, y, 1 / info.eps), 0)
    step = quantization_step(y, seen)
    y = remove_trend(y, inliers.astype(y.dtype), detrend)[0]
    rms = jnp.sqrt(jnp.mean(abs2(y), where=inliers) + info.eps**2)
    y /= rms.astype(y.dtype)

    known, runs = jnp.where(inliers, y, 0), gaps.run_lengths(inliers)
    supported = gaps.support(
        runs, gaps.whole_windows(runs, order).astype(rms.dtype), _WINDOWS
    ).order
    k = levinson.truncated(loaded_reflection(known, order, runs), supported)
    b, missing = levinson.unit_polynomial(k), ~inliers & (time < length)
    q = conditional.precision(b, size, length)
    weight = conditional.entries(b, time, time, length).real
    unknown = conditional.Places.of(missing, size)
    solve = conditional.banded_solver(k, unknown, length)
    # With a draw in the gaps, and not their mean, the errors beside them keep their variance.
    noise = jax.vmap(lambda seed: conditional.noise(seed, k, y.shape, length))(jnp.arange(_DRAWS))
    pulls = jnp.append(-q(known)[None], noise, 0)
    solved = jax.vmap(lambda r: unknown.put(solve(unknown.take(r))))(pulls)
    change, draws = solved[0], solved[1:]
    filled = known + change + draws[0]
    errors: Array = abs2(q(filled)) / weight
    errors = jnp.where(inliers, errors, 0)

    def limit(squares: Array, gain: Array | float = 1.0) -> Array:
        usual = jnp.maximum(typical(squares, inliers), gain * (step / rms) ** 2 / 4)
        return usual * threshold(y, jnp.sum(seen).astype(rms.dtype))

    most = limit(errors, jnp.max(weight, where=time < length, initial=0))
    new = glitches(errors, most, _RADIUS)
    # Beside a gap it is the other way round, since the filling absorbs most of its own error.
    new |= inliers & _around(missing, 1) & _around(new, _RADIUS)
    # Inside a burst, each wrong sample is predicted by the others.
    burst = _runs_that_hold(_around(new, 1), inliers & (abs2(y) > limit(abs2(y))))
    cleared = abs2(y - change) < most * jnp.maximum(jnp.mean(abs2(draws), 0), 1 / weight)
    return (flagged & ~cleared) | new | burst, filled * (peak * rms).astype(y.dtype)


def find(detrend: Detrend, samples: Inexact[Array, "segments N"]) -> Outliers:
    """The outliers of one record."""
    samples = lax.stop_gradient(samples)

    def step(state: _Search) -> _Search:
        flagged, filled = _round(samples, state.flagged, detrend)
        return _Search(flagged, jnp.any(flagged != state.flagged), state.rounds + 1, filled)

    start = _Search(jnp.zeros(samples.shape, bool), jnp.bool_(True), jnp.int32(0), samples)
    end = while_loop(lambda x: x.changed & (x.rounds < _MAX_ROUNDS), step, start, samples)
    return Outliers(end.flagged, end.filled)
