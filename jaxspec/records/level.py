"""Taking the trend and the scale out of one record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.core import levinson
from jaxspec.core.checks import MIN_SAMPLES, Detrend
from jaxspec.core.linalg import abs2
from jaxspec.core.status import Code, first_of


class Level(NamedTuple):
    """What normalizing took out of a record: y = offset + slope · t + scale · normalized."""

    offset: Inexact[Array, ""]
    slope: Inexact[Array, ""]
    scale: Float[Array, ""]
    grain: Float[Array, ""]  # the rounding error of the samples, as a fraction of the scale
    code: Int[Array, ""]


def _remove_trend(
    y: Inexact[Array, "segments N"], seen: Bool[Array, "segments N"], detrend: Detrend
) -> tuple[Array, Array, Array]:
    """Least squares on the observed samples of each segment; also the mean offset and slope."""
    zero = jnp.zeros((), y.dtype)
    if not detrend:
        return y, zero, zero
    weight = seen.astype(y.dtype)
    counts = jnp.sum(seen, axis=-1, keepdims=True)

    def mean(x: Array) -> Array:
        return jnp.sum(weight * x, -1, keepdims=True) / jnp.maximum(counts, 1).astype(y.dtype)

    offset = mean(y)
    offset += mean(y - offset)  # the second pass recovers the digits that a large mean hides
    y, slope = y - offset, jnp.zeros_like(offset)
    if detrend == "linear":
        time = jnp.arange(y.shape[-1]).astype(y.dtype)
        centre = mean(time)
        time -= centre
        slope = mean(time * y) / jnp.where(counts > 1, mean(time * time), 1)
        y, offset = y - slope * time, offset - slope * centre
    share = counts.astype(y.dtype) / jnp.maximum(jnp.sum(counts), 1).astype(y.dtype)
    return weight * y, jnp.sum(share * offset), jnp.sum(share * slope)


def normalize(y: Inexact[Array, "segments N"], detrend: Detrend, gaps: bool) -> tuple[Array, Level]:
    """Detrend and scale to unit mean square.

    A record that cannot be fitted is swapped for a pulse, so that nothing downstream, gradients
    included, meets a NaN.
    """
    info = jnp.finfo(y.dtype)
    seen = ~jnp.isnan(y)
    finite = jnp.all(jnp.isfinite(y) | (~seen & gaps))
    y = jnp.where(seen & finite, y, 0)
    # Dividing by a power of two near the peak is exact, and keeps the squares in range.
    peak = lax.stop_gradient(jnp.max(jnp.abs(y)))
    exponent = jnp.clip(jnp.frexp(peak)[1], info.minexp, info.maxexp - 2)
    unit = jnp.ldexp(jnp.ones((), peak.dtype), exponent)
    y /= unit.astype(y.dtype)
    some = y.ravel()[jnp.argmax(seen)]
    same = jnp.all((y == some) | ~seen)
    y, offset, slope = _remove_trend(y, seen, detrend)

    count = jnp.sum(seen).astype(peak.dtype)
    power = jnp.sum(abs2(y)) / jnp.maximum(count, 1)
    code = first_of(
        (~finite, Code.NON_FINITE),
        (count < MIN_SAMPLES, Code.TOO_FEW_SAMPLES),
        (same | (power <= 4 * info.eps**2), Code.CONSTANT),
    )
    rms = jnp.sqrt(jnp.where(code == 0, power, 1))
    pulse = levinson.impulse(y.shape[-1], y.dtype) * jnp.sqrt(count + 1).astype(y.dtype)
    y = jnp.where(code == 0, y / rms.astype(y.dtype), pulse)
    scale = jnp.where(code == 0, unit * rms, 1)
    unit = unit.astype(y.dtype)
    return y, Level(offset * unit, slope * unit, scale, info.eps / (4 * rms), code)


def out_of_range(level: Level, b: Inexact[Array, " n+1"]) -> Bool[Array, ""]:
    """Whether the spectrum of a normalized b, in the record's units, leaves the dtype's range."""
    info, log_variance = jnp.finfo(b.dtype), 2 * jnp.log(level.scale)
    lowest = log_variance - 2 * jnp.log(jnp.sum(jnp.abs(b)))
    return ~((lowest > jnp.log(info.tiny) + 4) & (log_variance < jnp.log(info.max) - 10))


def too_coarse(level: Level, b: Inexact[Array, " n+1"], floor: Array | float = 0.0) -> Array:
    """Whether rounding spoils a normalized estimate b that was made from lags.

    Rounding the lags adds about eps to the spectrum, whose least value is 1 / max |b(z)|².
    Float64 is exempt from that test: nothing better is on offer, and its floor is documented.
    """
    info, reach = jnp.finfo(b.dtype), jnp.sum(jnp.abs(b)) ** 2
    if info.bits >= 64:
        return out_of_range(level, b)
    return out_of_range(level, b) | ~((info.eps + floor + level.grain**2) * reach < 0.01)
