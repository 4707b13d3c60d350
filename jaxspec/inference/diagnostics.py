"""The check of one model against its record: glitches, uneven loudness, a trend, and correlation.

A finding must be significant, so that steady Gaussian noise seldom has one. It must also matter to
the spectrum, since in a long record everything is significant. The code runs in NumPy or in JAX.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Shaped

from jaxspec.burg import recursion
from jaxspec.incomplete import outliers
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import quantization_step, remove_trend
from jaxspec.inputs.gaps import extent, run_lengths, whole_windows
from jaxspec.inputs.padding import standard_length
from jaxspec.model.findings import LISTED, Findings
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve, correlations
from jaxspec.numerics.whiteness import correlated_lag
from jaxspec.runtime.loops import when

_POWER = np.float32  # the type of squared errors, which need few digits and much memory
_ORDER, _WINDOWS = 8, 7  # of the pilot model; and the whole windows that each coefficient needs
_LOADING_ULPS = 1000.0  # white noise of this power, in units of eps, hides the rounding errors
_MATERIAL = 1.5  # the factor by which glitches or loud stretches must raise the prediction error
# A typical power is the mean of those below this multiple of it, which for Gaussian errors is this
# share of their variance.
_TRUNCATION, _TRUNCATED_SHARE = 4.0, 0.72
_LAGS = 2**14, 2**17  # the least and the most that are tested; in between, 16 times the order
_LEVENE_Z = 4.0  # standard deviations
_TREND_BLOCKS, _TREND_FALSE_ALARM, _TREND_SHARE = 10, 0.004, 0.01


class Blocks(NamedTuple):
    """Squared prediction errors, in blocks of about √N samples."""

    power: Float[Any, "blocks size"]
    seen: Bool[Any, "blocks size"]
    floor: Float[Any, ""]  # the power that the quantization of the samples alone can give
    unexplained: Float[Any, ""]  # the innovation variance of the fitted model, in the same unit


class Pilot(NamedTuple):
    """A model of low order, in whose errors glitches and changes of loudness show.

    A high order would not do: it has no errors for its first samples, and spreads each glitch over
    as many more.
    """

    k: Inexact[Any, " n"]
    errors: Inexact[Any, "segments N"]  # of unit variance; beside a gap they are of a lower order
    variance: Float[Any, ""]  # of the innovations, as a share of the record's
    colour: Int[Any, ""]  # errors of an order below this are far from white

    @staticmethod
    def of(y: Inexact[Any, "segments N"], runs: Int[Any, "segments N"]) -> "Pilot":
        """For a record of unit variance, with zeros in its gaps."""
        xp, info = y.__array_namespace__(), np.finfo(y.dtype)
        order = min(_ORDER, standard_length(*y.shape) // 4)
        runs = runs.clip(0, order + 1)
        windows = whole_windows(runs, order)
        loading = _LOADING_ULPS * info.eps * windows[0].astype(info.dtype) + info.tiny
        k = recursion.direct(y.ravel(), order, runs.ravel(), loading)[1]
        k = xp.where(windows[1:] >= _WINDOWS * xp.arange(1, order + 1, dtype=windows.dtype), k, 0)
        variances = xp.cumprod(xp.concat([xp.ones(1, info.dtype), 1 - abs2(k)]))
        # Scaled first, y is not copied for this loop while the one above still holds its copies.
        gains = (variances**-0.5).astype(y.dtype)
        errors = levinson.prediction_errors(k, y * gains[-1], runs) * (gains / gains[-1])[runs - 1]
        colour = (variances > _MATERIAL * variances[-1]).sum(dtype=np.int32)
        return Pilot(_single(k), _single(errors), variances[-1], colour)

    def interpolation_errors(self) -> Float[Any, "segments N"]:
        """The statistic of `outliers`: |(Q y)ₜ|² / Qₜₜ, where Q y is the errors filtered back."""
        xp, order = self.k.__array_namespace__(), len(self.k)
        pulse = xp.eye(1, order + 1, dtype=self.k.dtype)
        gain = abs2(levinson.prediction_errors(self.k, pulse, order + 1)).sum()
        filtered = levinson.prediction_errors(self.k.conj(), self.errors[:, ::-1], order + 1)
        return abs2(filtered[:, ::-1]) / gain


def _single(x: Any) -> Any:
    return x.astype(np.complex64 if np.iscomplexobj(x) else _POWER)


def _mean(x: Any, where: Any, axis: int | None = None) -> Any:
    """The mean over a mask, or zero if that is empty."""
    xp, keep = x.__array_namespace__(), axis is not None
    count = xp.maximum(where.sum(axis, keepdims=keep), 1).astype(x.dtype)
    return xp.where(where, x, 0).sum(axis, keepdims=keep) / count


def _whole_number(found: Any, x: Any) -> Int[Any, ""]:
    xp = x.__array_namespace__()
    return xp.round(xp.where(found, x, 0)).astype(np.int32)


def _decibels(found: Any, ratio: Any) -> Int[Any, ""]:
    xp = ratio.__array_namespace__()
    return _whole_number(found, 10 * xp.log10(xp.maximum(ratio, 1)))


def _in_blocks(x: Shaped[Any, "segments N"]) -> Shaped[Any, "blocks size"]:
    xp, size = x.__array_namespace__(), max(16, math.isqrt(len(x) * standard_length(*x.shape)))
    return xp.concat([x.ravel(), xp.zeros(-x.size % size, x.dtype)]).reshape(-1, size)


def _typical(blocks: Blocks, axis: int | None) -> Any:
    """A truncated mean of the power, which a few large errors do not raise."""
    power, found = blocks.power, _mean(blocks.power, blocks.seen, axis)
    for _ in range(3):
        found = _mean(power, blocks.seen & (power <= _TRUNCATION * found), axis)
    return found / _TRUNCATED_SHARE


def _glitches(blocks: Blocks, pilot: Pilot) -> tuple[Bool[Any, "blocks size"], Any, Any, Any]:
    """The errors that are large for their neighbourhood; and the glitches' count, places and dB.

    Pulses that the fitted model predicts are no glitches.
    """
    xp, (power, seen, floor, unexplained) = blocks.power.__array_namespace__(), blocks
    count = seen.sum().astype(power.dtype)
    df = count / 3 + 0.1  # of a truncated mean
    factor = outliers.studentized(outliers.threshold(pilot.errors, count), df)
    usual = xp.maximum(_typical(blocks, None), floor)

    def search() -> tuple:
        local = _typical(blocks, 1)
        local = xp.concat([local[:1], local, local[-1:]])
        local = xp.maximum(xp.maximum(local[:-2], local[2:]), local[1:-1])
        large = seen & (power > (limit := factor * xp.maximum(local, usual)))
        total, clean = _mean(power, seen), xp.maximum(_mean(power, seen & ~large), floor)
        raised = xp.minimum(total, unexplained)
        found = (raised > _MATERIAL * clean) & (2 * raised > clean + total)

        statistic = _in_blocks(pilot.interpolation_errors())
        ratios = xp.where(seen, statistic / limit, 0).reshape(1, -1)
        flagged = outliers.glitches(ratios, 1, _ORDER) | (ratios == ratios.max())
        heights = xp.where(flagged, ratios, 0)[0]
        places = xp.argsort(-heights)[:LISTED]
        places = xp.sort(xp.where(heights[places] > 0, places, -1)).astype(np.int32)
        count = xp.where(found, flagged.sum(), 0).astype(np.int32)
        return large, count, places, _decibels(found, raised / clean)

    zero = xp.zeros((), np.int32)
    nothing = xp.zeros_like(seen), zero, xp.zeros(LISTED, np.int32), zero
    return when((seen & (power > factor * usual)).any(), search, nothing)


def _loudness(blocks: Blocks) -> Int[Any, ""]:
    """The mean power over that of the quieter half of the blocks, in dB, if the blocks differ.

    The test is an analysis of variance of the errors' sizes (H. Levene, "Robust tests for equality
    of variances", 1960), with Wilson and Hilferty's normal approximation to its F.
    """
    xp, (power, seen, floor, unexplained) = blocks.power.__array_namespace__(), blocks
    size, filled = xp.sqrt(power), seen.any(1)
    means, count = _mean(size, seen, 1), filled.sum().astype(power.dtype)
    between = _mean(xp.broadcast_to((means - _mean(size, seen)) ** 2, seen.shape), seen)
    within, df = _mean((size - means) ** 2, seen) + floor, xp.maximum(count - 1, 1)
    f, spread = between / within * (seen.sum().astype(power.dtype) - count) / df, 2 / (9 * df)
    significant = xp.cbrt(f) > 1 - spread + _LEVENE_Z * xp.sqrt(spread)

    def measure() -> Any:
        levels = _mean(power, seen, 1)[:, 0]
        median = xp.sort(xp.where(filled, levels, levels.max()))[(filled.sum() - 1) // 2]
        quiet = xp.maximum(_mean(power, seen & (levels <= median)[:, None]), floor)
        ratio = _mean(power, seen) / quiet
        return _decibels(xp.minimum(ratio, unexplained / quiet) > _MATERIAL, ratio)

    return when(significant, measure, xp.zeros((), np.int32))


def _trend(y: Inexact[Any, "segments N"], seen: Bool[Any, "segments N"]) -> Int[Any, ""]:
    """The percentage of the variance in a straight line, if the level moves steadily one way.

    It is Student's test of the steps between block means. A random walk without drift has
    independent steps, and any stationary process has steps that cancel, so neither is a trend.
    """
    xp, length = y.__array_namespace__(), extent(seen)
    blocks = xp.clip(length, 1, _TREND_BLOCKS)
    edges = xp.minimum(xp.arange(_TREND_BLOCKS + 1, dtype=np.int32), blocks) * (length // blocks)
    sums, counts = (
        xp.diff(xp.where(edges[None] > 0, xp.cumsum(x, axis=1)[:, edges - 1], 0), axis=1)
        for x in (y, seen.astype(np.int32))
    )
    means, filled = sums / xp.maximum(counts, 1).astype(sums.dtype), counts > 0
    steps, known = xp.diff(means, axis=1), filled[:, 1:] & filled[:, :-1]
    square, count = _mean(abs2(steps), known), known.sum().astype(y.real.dtype)
    rest = 1 - abs2(_mean(steps, known)) / (square + xp.finfo(square.dtype).tiny)
    chance = xp.maximum(rest, 0) ** (xp.maximum(count - 1, 0) / 2)
    share = abs2(_mean(steps, known)) * blocks.astype(square.dtype) ** 2 / 12
    found = (chance < _TREND_FALSE_ALARM) & (share > _TREND_SHARE)
    return _whole_number(found, 100 * xp.minimum(share, 1))


def _own_errors(
    y: Inexact[Any, "segments N"], runs: Int[Any, "segments N"], b: Inexact[Any, " n+1"]
) -> tuple[Inexact[Any, "segments N"], Bool[Any, "segments N"]]:
    """The fitted model's standardized prediction errors, and which of them have a whole window."""
    whole = runs >= len(b)
    return _single(y.__array_namespace__().where(whole, convolve(y, b), 0)), whole


def _correlated_lag(
    errors: Inexact[Any, "segments N"], whole: Bool[Any, "segments N"], order: int
) -> Int[Any, ""]:
    """The lag at which prediction errors correlate most, if clearly.

    Each sum of products is weighed by its sandwich variance, as in `burg.loudness`.
    """
    xp, most = errors.__array_namespace__(), int(np.clip(16 * order, *_LAGS))
    lags, searched = min(errors.shape[1] - order, most), xp.clip(extent(whole) - order, 1, most)
    sums, variances = (correlations(x[None], lags)[0, 0] for x in (errors, abs2(errors)))
    scores = abs2(sums) / xp.maximum(variances, xp.maximum(whole.sum(), 1).astype(variances.dtype))
    return correlated_lag(xp.where(np.arange(lags) > 0, scores, 0), searched)


class Series(NamedTuple):
    """What the check needs of a series. No model has a part in it."""

    y: Inexact[Any, "segments N"]  # detrended and of unit variance, with zeros in its gaps
    seen: Bool[Any, "segments N"]
    runs: Int[Any, "segments N"]
    scale: Float[Any, ""]  # by which it was divided
    step: Float[Any, ""]  # of its quantization, in that unit
    pilot: Pilot
    trend_percent: Int[Any, ""]

    @staticmethod
    def of(samples: Inexact[Any, "segments N"], detrend: Detrend) -> "Series":
        """Its gaps are NaN."""
        xp = samples.__array_namespace__()
        seen, info = xp.isfinite(samples), xp.finfo(samples.dtype)
        y = xp.where(seen, samples, 0)
        peak = xp.abs(y).max() + info.tiny
        y = y / peak.astype(y.dtype)
        step = xp.maximum(quantization_step(y, seen), info.eps)
        y = xp.where(seen, remove_trend(y, seen.astype(y.dtype), detrend)[0], 0)
        rms = xp.sqrt(_mean(abs2(y), seen)) + info.eps
        y, runs = y / rms.astype(y.dtype), run_lengths(seen)
        trend = xp.zeros((), np.int32) if detrend == "linear" else _trend(y, seen)
        return Series(y, seen, runs, peak * rms, step / rms, Pilot.of(y, runs), trend)


def check(
    series: Series, innovation_std: Float[Any, ""], b: Inexact[Any, " n+1"] | None
) -> Findings:
    """The findings on one series. Without b, correlation is not tested."""
    y, seen, runs, scale, step, pilot, trend = series
    xp = y.__array_namespace__()
    floor, unexplained = (
        (x**2 / pilot.variance).astype(_POWER) for x in (step / 2, innovation_std / scale)
    )
    blocks = Blocks(_in_blocks(abs2(pilot.errors)), _in_blocks(seen), floor, unexplained)
    large, count, places, decibels = _glitches(blocks, pilot)
    # The envelope of a resonance varies too, and errors beside a gap still show it.
    loudness = _loudness(blocks._replace(seen=_in_blocks(runs > pilot.colour) & ~large))
    lag = xp.zeros_like(count)
    if b is not None:
        errors, whole = _own_errors(y, runs, b * scale.astype(b.dtype))
        lag = _correlated_lag(errors, whole, len(b) - 1)
        # A fit has done what it can at the lags within an order that the record's length set.
        lag = xp.where((lag >= len(b)) | (4 * len(b) <= extent(seen)), lag, 0)
        # Blows to a structure with many modes show only once all of those are whitened.
        whole &= ~large.ravel()[: y.size].reshape(y.shape)
        power = _in_blocks(abs2(errors))
        own = Blocks(power, _in_blocks(whole), floor / unexplained, xp.ones_like(floor))
        loudness = xp.where((loudness > 0) | (count > 0), loudness, _loudness(own))
    places = xp.stack([places // y.shape[1], xp.where(places < 0, -1, places % y.shape[1])], axis=1)
    return Findings(count, places, decibels, loudness, trend, lag)
