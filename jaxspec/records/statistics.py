"""From the samples of one record to its statistics: all the work that depends on N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.core import levinson
from jaxspec.core.checks import MIN_SAMPLES, Detrend
from jaxspec.core.entrywise import abs2
from jaxspec.core.status import Code, first_of
from jaxspec.records import gaps
from jaxspec.records.burg import burg_reflection
from jaxspec.records.fast_burg import floored_reflection
from jaxspec.records.gaps import Support
from jaxspec.records.lags import lag_sums
from jaxspec.records.level import Level, normalize

# With gaps, the whole windows that each coefficient needs. The paper's estimator has one count for
# all lags, which a high order would pull down. The lattice weighs each lag by its own.
_WINDOWS_FOR_LAGS, _WINDOWS_FOR_LATTICE = 8, 2


class Reading(NamedTuple):
    """How to read a record. Hashable, so that it can be a static argument."""

    order: int
    lags: str
    detrend: Detrend
    gaps: bool
    expected: int | None = None  # gaps may lower the order to this without a status
    copies: int = 1  # of the record among the segments, each with its gaps filled differently
    padded: bool = False  # whether NaN fills out the end of its one segment, which has no gaps


class Statistics(NamedTuple):
    """All that the paper's estimator needs of a record. No shape here depends on N."""

    lags: Inexact[Array, " n+1"]  # r₀ = 1
    reflection: Inexact[Array, " n"]
    support: Support
    level: Level


class Reflections(NamedTuple):
    """All that the lattice estimator needs of a record. No shape here depends on N."""

    burg: Inexact[Array, " n"]
    windows: Float[Array, " n"]  # the whole windows behind each coefficient; zero past the order
    order: Int[Array, ""]
    samples: Float[Array, ""]  # those that were observed or filled in
    level: Level


def safe_reflection(lags: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """Reflection coefficients, set to zero from the order at which rounding takes over."""
    k = levinson.reflection_from_lags(lags.at[0].mul(1 + 4 * float(jnp.finfo(lags.dtype).eps)))
    return jnp.where(jnp.cumsum(~(abs2(k) < 1)) == 0, k, 0)


def _unbroken(segments: int, length: Array | int, order: int, dtype: jnp.dtype) -> Support:
    length = jnp.asarray(length, dtype)
    return Support(jnp.int32(order), segments * (length - order), segments * length)


class Normalized(NamedTuple):
    y: Inexact[Array, "segments N"]
    runs: Int[Array, "segments N"] | None
    windows: Float[Array, " n+1"]  # the whole ones at each order
    support: Support
    level: Level


def normalized(
    reading: Reading, y: Inexact[Array, "segments N"], per_lag: int = _WINDOWS_FOR_LATTICE
) -> Normalized:
    """`per_lag` is the whole windows that each coefficient needs, where there are gaps."""
    seen = ~jnp.isnan(y)
    y, level = normalize(y, reading.detrend, reading.gaps or reading.padded)
    (segments, length), dtype, runs = y.shape, level.scale.dtype, None
    if reading.padded:
        runs = jnp.where(seen, jnp.arange(1, length + 1, dtype=jnp.int32)[None], 0)
        length = jnp.max(runs).astype(dtype)
    support = _unbroken(segments, length, reading.order, dtype)
    if not reading.gaps:
        windows = segments * (length - jnp.arange(reading.order + 1, dtype=dtype))
        return Normalized(y, runs, windows, support, level)
    runs = gaps.run_lengths(seen)
    windows = gaps.whole_windows(runs, reading.order).astype(dtype)
    found = gaps.support(runs, windows, per_lag * reading.copies)
    code = first_of(
        (level.code != 0, level.code),
        ((found.order == 0) | (found.windows < MIN_SAMPLES - 1), Code.TOO_FEW_SAMPLES),
    )
    support = Support(*(jnp.where(code == 0, a, b) for a, b in zip(found, support, strict=True)))
    lowered = support.order < min(reading.order, reading.expected or reading.order)
    level = level._replace(code=first_of((code != 0, code), (lowered, Code.ORDER_LOWERED)))
    return Normalized(y, runs, windows, support, level)


def _up_to(order: Int[Array, ""], x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    return jnp.where(jnp.arange(len(x), dtype=jnp.int32) < order, x, 0)


def from_samples(reading: Reading, y: Inexact[Array, "segments N"]) -> Statistics:
    """The statistics of one record, pooled over its segments."""
    y, runs, _, support, level = normalized(reading, y, _WINDOWS_FOR_LAGS)
    if reading.lags == "biased":
        sums = lag_sums(y, reading.order)
        lags = sums / sums[0]
        return Statistics(lags, safe_reflection(lags), support, level)
    k = _up_to(support.order, burg_reflection(y, reading.order, runs))
    return Statistics(levinson.lags_from_reflection(k), k, support, level)


def with_counts(reading: Reading, record: Normalized, k: Inexact[Array, " n"]) -> Reflections:
    """A record's reflection coefficients, cut to its order, with the windows behind them."""
    order, windows = record.support.order, record.windows / reading.copies
    count = jnp.maximum(windows[0], MIN_SAMPLES)
    return Reflections(_up_to(order, k), _up_to(order, windows[1:]), order, count, record.level)


def reflections(
    reading: Reading, y: Inexact[Array, "segments N"], rough: bool = False
) -> Reflections:
    """Burg's coefficients of one record, pooled over its segments."""
    record = normalized(reading, y)
    k = floored_reflection(record.y, reading.order, record.runs, rough=rough, padded=reading.padded)
    return with_counts(reading, record, k)


def from_lags(_: None, given: tuple[Inexact[Array, " n+1"], Float[Array, ""]]) -> Statistics:
    """The statistics of a record of which the user supplies the lags and the length."""
    lags, length = given
    order, variance, eps = lags.shape[0] - 1, lags[0].real, float(jnp.finfo(lags.dtype).eps)
    relative = lax.stop_gradient(lags / variance.astype(lags.dtype))
    # The slack admits lags that are singular, as those of a sum of sines are.
    slack = levinson.reflection_from_lags(relative.at[0].set(1 + 64 * order * eps))
    definite = (variance > 0) & jnp.all(abs2(slack) < 1) & (jnp.abs(relative[0].imag) < 100 * eps)
    code = first_of(
        (~jnp.all(jnp.isfinite(lags)) | ~jnp.isfinite(length), Code.NON_FINITE),
        (jnp.all(lags == 0), Code.CONSTANT),
        (~definite, Code.INDEFINITE_LAGS),
        (length <= order, Code.TOO_FEW_SAMPLES),
    )
    lags = jnp.where(code == 0, lags, levinson.impulse(order + 1, lags.dtype))
    variance, zero = lags[0].real, jnp.zeros((), lags.dtype)
    lags = (lags / variance.astype(lags.dtype)).at[0].set(1)
    support = _unbroken(1, jnp.where(code == 0, length, order + 1), order, variance.dtype)
    level = Level(zero, zero, jnp.sqrt(variance), zero.real, code)
    return Statistics(lags, safe_reflection(lags), support, level)
