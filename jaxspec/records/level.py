"""Taking the trend and the scale out of one record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.core import levinson
from jaxspec.core.checks import MIN_SAMPLES, Detrend
from jaxspec.core.entrywise import abs2
from jaxspec.core.status import Code, first_of


class Level(NamedTuple):
    """What normalizing took out of a record: y = offset + slope · t + scale · normalized."""

    offset: Inexact[Array, ""]
    slope: Inexact[Array, ""]
    scale: Float[Array, ""]
    grain: Float[Array, ""]  # the rounding error of the samples, as a fraction of the scale
    code: Int[Array, ""]

    def then(self, inner: "Level") -> "Level":
        """What both took out, if `inner` is from the record that this one left."""
        scale, lost = self.scale.astype(self.offset.dtype), self.code > Code.ORDER_LOWERED.value
        return Level(
            self.offset + scale * inner.offset,
            self.slope + scale * inner.slope,
            self.scale * inner.scale,
            self.grain / inner.scale,
            jnp.where(lost, self.code, inner.code),
        )


class Trend(NamedTuple):
    """offset + slope · t, in each segment."""

    offset: Inexact[Array, "segments 1"]
    slope: Inexact[Array, "segments 1"]


def remove_trend(
    y: Inexact[Array, "segments N"], weight: Inexact[Array, "segments N"], detrend: Detrend
) -> tuple[Inexact[Array, "segments N"], Trend]:
    """Weighted least squares in each segment."""
    zero = jnp.zeros((len(y), 1), y.dtype)
    if not detrend:
        return y, Trend(zero, zero)

    def ratio(top: Array, bottom: Array) -> Array:
        top, bottom = (jnp.sum(weight * x, -1, keepdims=True) for x in (top, bottom))
        return top / jnp.where(bottom == 0, 1, bottom)

    offset = ratio(y, zero + 1)
    offset += ratio(y - offset, zero + 1)  # a second pass recovers the digits of a large mean
    if detrend == "constant":
        return y - offset, Trend(offset, zero)
    time = jnp.arange(y.shape[-1]).astype(y.dtype)[None]
    centre = ratio(time, zero + 1)
    y, time = y - offset, time - centre
    slope = ratio(time * y, time * time)
    return y - slope * time, Trend(offset - slope * centre, slope)


def mean_trend(trend: Trend, seen: Bool[Array, "segments N"]) -> tuple[Array, Array]:
    """The offset and the slope, averaged over the observed samples of all segments."""
    counts = jnp.sum(seen, axis=-1, keepdims=True).astype(trend.offset.dtype)
    share = counts / jnp.maximum(jnp.sum(seen), 1).astype(counts.dtype)
    return jnp.sum(share * trend.offset), jnp.sum(share * trend.slope)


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
    y, trend = remove_trend(y, seen.astype(y.dtype), detrend)
    y, (offset, slope) = jnp.where(seen, y, 0), mean_trend(trend, seen)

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
