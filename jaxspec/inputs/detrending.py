"""Removing the trend and the scale of one record, and whether its precision can hold the rest."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.inputs.checks import MIN_SAMPLES, Detrend
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, safe_max
from jaxspec.runtime.status import Code, first_of

Samples = TypeVar("Samples", Array, np.ndarray)


class Scaling(NamedTuple):
    """The trend and the scale that were removed: y = offset + slope · t + scale · normalized."""

    offset: Inexact[Array, ""]
    slope: Inexact[Array, ""]
    scale: Float[Array, ""]
    quantization: Float[Array, ""]  # the rounding error of the samples, as a fraction of the scale
    code: Int[Array, ""]

    def then(self, inner: "Scaling") -> "Scaling":
        """The combined trend and scale, if `inner` was removed from what this one left."""
        scale, lost = self.scale.astype(self.offset.dtype), self.code > Code.ORDER_LOWERED.value
        return Scaling(
            self.offset + scale * inner.offset,
            self.slope + scale * inner.slope,
            self.scale * inner.scale,
            self.quantization / inner.scale,
            jnp.where(lost, self.code, inner.code),
        )


class Trend(NamedTuple):
    """offset + slope · t, in each segment."""

    offset: Inexact[Array, "segments 1"]
    slope: Inexact[Array, "segments 1"]


def remove_trend(
    y: Samples, weight: Any, detrend: Detrend, times: Any = None
) -> tuple[Samples, Trend]:
    """Subtract each segment's weighted least-squares trend, in NumPy or JAX."""
    xp: Any = y.__array_namespace__()
    zero = xp.zeros((*y.shape[:-1], 1), y.dtype)
    if not detrend:
        return y, Trend(zero, zero)

    def ratio(top: Any, bottom: Any) -> Any:
        top, bottom = (xp.sum(x, axis=-1, keepdims=True) for x in (weight * top, bottom))
        return top / xp.where(bottom == 0, 1, bottom)

    offset = ratio(y, weight)
    offset += ratio(y - offset, weight)  # a second pass recovers the digits of a large mean
    if detrend == "constant":
        return y - offset, Trend(offset, zero)
    time = xp.arange(y.shape[-1]) if times is None else times
    time = xp.broadcast_to(time.astype(y.dtype), y.shape)
    centre = ratio(time, weight)
    y, time = y - offset, time - centre
    slope = ratio(time * y, weight * time * time)
    return y - slope * time, Trend(offset - slope * centre, slope)


def mean_trend(trend: Trend, seen: Bool[Array, "segments N"]) -> tuple[Array, Array]:
    """The offset and the slope, averaged over the observed samples of all segments."""
    counts = jnp.sum(seen, axis=-1, keepdims=True).astype(trend.offset.dtype)
    share = counts / jnp.maximum(jnp.sum(seen), 1).astype(counts.dtype)
    return jnp.sum(share * trend.offset), jnp.sum(share * trend.slope)


def normalize(
    y: Inexact[Array, "segments N"], detrend: Detrend, gaps: bool, times: Any = None
) -> tuple[Array, Scaling]:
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
    y, trend = remove_trend(y, seen.astype(y.dtype), detrend, times)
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
    return y, Scaling(offset * unit, slope * unit, scale, info.eps / (4 * rms), code)


def reweighted(
    y: Inexact[Array, "segments N"],
    scaling: Scaling,
    weights: Array,
    detrend: Detrend,
    fade: Float[Array, "#segments N"] | float = 1.0,
) -> tuple[Array, Scaling]:
    """A normalized record, with its trend estimated again under weights that are zero in gaps.

    The scale stays, so that the model keeps the record's variance. Under a short taper that differs
    from the mean square about the new trend by less than its own standard error. But what a `fade`
    takes out of the record leaves the scale too, or it would raise the whole spectrum.
    """
    seen, scale, real = weights > 0, scaling.scale.astype(y.dtype), scaling.scale.dtype
    y, trend = remove_trend(y, (fade * weights).astype(y.dtype), detrend)
    offset, slope = (scale * x for x in mean_trend(trend, seen))

    def power(window: Array) -> Float[Array, ""]:
        mean = jnp.sum(window**2 * abs2(y)) / jnp.maximum(jnp.sum(window**2), 1)
        return jnp.where(mean > 0, mean, 1)

    kept = jnp.where(seen, fade, 0).astype(real)
    whole, left = power(seen.astype(real)), power(kept)
    faded = safe_max(jnp.where(seen, 1 - kept, 0).ravel())
    shrink = jnp.sqrt(left / (faded + (1 - faded) * whole))
    moved = scaling._replace(
        offset=scaling.offset + offset,
        slope=scaling.slope + slope,
        scale=scaling.scale * shrink,
        quantization=scaling.quantization / shrink,
    )
    return y * (kept * lax.rsqrt(left)).astype(y.dtype), moved


def out_of_range(scaling: Scaling, b: Inexact[Array, " n+1"]) -> Bool[Array, ""]:
    """Whether the spectrum of a normalized b, in the record's units, leaves the dtype's range."""
    info, log_variance = jnp.finfo(b.dtype), 2 * jnp.log(scaling.scale)
    lowest = log_variance - 2 * jnp.log(jnp.sum(jnp.abs(b)))
    return ~((lowest > jnp.log(info.tiny) + 4) & (log_variance < jnp.log(info.max) - 10))


def too_coarse(scaling: Scaling, b: Inexact[Array, " n+1"], loading: Array | float = 0.0) -> Array:
    """Whether rounding spoils a normalized estimate b that was solved from autocovariances.

    Rounding those adds about eps to the spectrum, whose least value is 1 / max |b(z)|². Float64 is
    exempt from that test, since nothing better is on offer and the summary names its noise floor.
    """
    info, dynamic_range = jnp.finfo(b.dtype), jnp.sum(jnp.abs(b)) ** 2
    if info.bits >= 64:
        return out_of_range(scaling, b)
    return out_of_range(scaling, b) | ~(
        (info.eps + loading + scaling.quantization**2) * dynamic_range < 0.01
    )


def quantization_step(y: Inexact[Any, "segments N"], seen: Bool[Any, "segments N"]) -> Any:
    """The least change from one sample to the next, in NumPy or JAX; or 0 if there is none.

    In a record of whole units most errors can be zero, and yet a change of one unit is no outlier.
    """
    xp = y.__array_namespace__()
    changes = xp.where(seen[:, 1:] & seen[:, :-1], xp.abs(y[:, 1:] - y[:, :-1]), 0)
    return xp.where(changes > 0, changes, changes.max()).min()
