"""From the samples of one record to its normalized lags: all the work that depends on N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.core import levinson
from jaxspec.core.checks import MIN_SAMPLES, Detrend
from jaxspec.core.linalg import abs2
from jaxspec.core.status import Code, first_of
from jaxspec.records import gaps
from jaxspec.records.burg import burg_reflection
from jaxspec.records.gaps import Support
from jaxspec.records.lags import lag_sums
from jaxspec.records.level import Level, normalize


class Reading(NamedTuple):
    """How to read a record. Hashable, so that it can be a static argument."""

    order: int
    lags: str
    detrend: Detrend
    gaps: bool


class Statistics(NamedTuple):
    """All that an estimator needs of a record. No shape here depends on N."""

    lags: Inexact[Array, " n+1"]  # r₀ = 1
    reflection: Inexact[Array, " n"]
    support: Support
    level: Level


def safe_reflection(lags: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
    """Reflection coefficients, set to zero from the order at which rounding takes over."""
    k = levinson.reflection_from_lags(lags.at[0].mul(1 + 4 * float(jnp.finfo(lags.dtype).eps)))
    return jnp.where(jnp.cumsum(~(abs2(k) < 1)) == 0, k, 0)


def _unbroken(segments: int, length: Array | int, order: int, dtype: jnp.dtype) -> Support:
    length = jnp.asarray(length, dtype)
    return Support(jnp.int32(order), segments * (length - order), segments * length)


def from_samples(reading: Reading, y: Inexact[Array, "segments N"]) -> Statistics:
    """The statistics of one record, pooled over its segments."""
    seen = ~jnp.isnan(y)
    y, level = normalize(y, reading.detrend, reading.gaps)
    dtype, runs = level.scale.dtype, None
    support = _unbroken(y.shape[0], y.shape[1], reading.order, dtype)
    if reading.gaps:
        runs = gaps.run_lengths(seen)
        found = gaps.support(runs, reading.order, dtype)
        code = first_of(
            (level.code != 0, level.code),
            ((found.order == 0) | (found.windows < MIN_SAMPLES - 1), Code.TOO_FEW_SAMPLES),
        )
        support = Support(
            *(jnp.where(code == 0, a, b) for a, b in zip(found, support, strict=True))
        )
        lowered = support.order < reading.order
        level = level._replace(code=first_of((code != 0, code), (lowered, Code.ORDER_LOWERED)))

    if reading.lags == "biased":
        sums = lag_sums(y, reading.order)
        lags = sums / sums[0]
        return Statistics(lags, safe_reflection(lags), support, level)
    k = burg_reflection(y, reading.order, runs)
    k = jnp.where(jnp.arange(reading.order, dtype=jnp.int32) < support.order, k, 0)
    return Statistics(levinson.lags_from_reflection(k), k, support, level)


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
