"""A second look at a record with clean lines, which Burg's method alone shows as several peaks.

A line does not fill the record with whole cycles. What is left over shifts Burg's first
coefficients by about 1 / N, and the later stages make up for that with a second peak beside the
line. It also shifts the sample mean, which gives a line at zero. A taper on the sums mends the
first, and a trend fitted to the prediction errors the second. Both cost a little accuracy on other
records, so they are used only where they clearly predict better.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.core import levinson
from jaxspec.core.checks import Detrend
from jaxspec.core.fourier import convolve
from jaxspec.core.levinson import delay
from jaxspec.core.linalg import abs2
from jaxspec.core.loops import scan, when
from jaxspec.records import burg, gaps
from jaxspec.records.level import Trend, mean_trend, remove_trend
from jaxspec.records.statistics import Reading, Reflections, normalized, with_counts

_RAMP = 1 / 8  # of a stretch, at each end
_TAPER_EFFICIENCY = 0.89  # (Σ w)² / (N Σ w²) of that taper
# In radians. With less, the poles of a noise-free line would be too near the circle for b to hold.
_LEAST_SHIFT = 5e-4
_UNPREDICTED = 0.01  # of the variance; a record with more has no line that clean
_SPARE_ULPS = 256.0  # the power of a line must not rest on the last bits of b
_CLEARLY = 4.0  # nats
_MOST_LEAK = 0.1  # the power that lines can leak into a trend, as a fraction of the record's


def is_predictable(record: Reflections) -> Bool[Array, "*batch"]:
    """Whether the record needs the second look. It takes batches, and NumPy's arrays."""
    k = record.burg[..., : burg.TAPERED_STAGES]
    return (1 - abs2(k)).prod(-1) < _UNPREDICTED


def centred_burg(
    y: Inexact[Array, "segments N"], taper: Float[Array, "segments N"], order: int, detrend: Detrend
) -> tuple[Inexact[Array, " order"], Float[Array, " order"]]:
    """Burg's stages with the trend taken out of the errors at each; also their mean square.

    The taper is zero in gaps. The mean square is not tapered.
    """
    runs = gaps.run_lengths(taper > 0)

    def step(state: tuple[burg.Errors, Array], m: Array) -> tuple[tuple, tuple[Array, Array]]:
        (forward, backward), earlier, keep = state[0], delay(state[1]), runs > m
        weight = jnp.where(keep, taper * earlier, 0)
        forward = remove_trend(forward, weight.astype(y.dtype), detrend)[0]
        backward = remove_trend(backward, jnp.roll(weight, -1, 1).astype(y.dtype), detrend)[0]
        errors, cross, power = burg.stage_sums((forward, backward), keep, weight)
        k = burg.coefficient(cross, power, 2 * burg.FLOOR * (jnp.sum(weight) + 1))
        errors = burg.next_errors(*errors, k)
        count = 2 * jnp.sum(keep).astype(power.dtype)
        square = jnp.sum(abs2(errors[0]) + abs2(errors[1])) / jnp.maximum(count, 1)
        return (errors, earlier), (k, square + burg.FLOOR)

    return scan(step, ((y, y), taper), jnp.arange(1, order + 1, dtype=jnp.int32))[1]


def _taper(seen: Bool[Array, "segments N"], dtype: jnp.dtype) -> Float[Array, "segments N"]:
    """Tukey's window on each unbroken stretch, on a pedestal that leaves the least shift."""
    behind, ahead = (x.astype(dtype) for x in gaps.stretches(seen))
    length = jnp.maximum(behind + ahead - 1, 1)
    place = jnp.minimum((jnp.minimum(behind, ahead) - 0.5) / (_RAMP * length), 1)
    dip = jnp.maximum(1 - _LEAST_SHIFT * length, 0) * jnp.cos(jnp.pi / 2 * place) ** 2
    return jnp.where(seen, 1 - dip, 0)


def _trend_under(
    k: Inexact[Array, " n"], y: Inexact[Array, "segments N"], whole: Array, detrend: Detrend
) -> Trend:
    """The trend of y that leaves the least prediction errors. a(z) t = a(1) t − Σ j aⱼ."""
    a = levinson.polynomial_from_reflection(k)
    offset, slope = remove_trend(convolve(y, a), whole.astype(y.dtype), detrend)[1]
    gain = jnp.where(jnp.sum(a) == 0, 1, jnp.sum(a))
    slope /= gain
    return Trend((offset + slope * jnp.sum(jnp.arange(len(a)).astype(a.dtype) * a)) / gain, slope)


def _advantage(
    y: Inexact[Array, "segments N"], seen: Array, taper: Array, plain: Reflections, detrend: Detrend
) -> tuple[Float[Array, ""], Trend]:
    """The log-likelihood that the remedies gain, as a mean over the first orders; and the trend."""
    order = min(len(plain.burg), burg.TAPERED_STAGES)
    used = jnp.arange(order, dtype=jnp.int32) < jnp.maximum(plain.order, 1)
    k, errors = centred_burg(y, taper, order, detrend)
    plain_errors = centred_burg(lax.stop_gradient(y), seen.astype(taper.dtype), order, False)[1]
    gained = jnp.log(plain_errors / errors)
    whole = gaps.run_lengths(seen) > jnp.minimum(plain.order, order)
    trend = _trend_under(jnp.where(used, k, 0), y, whole, detrend)
    return plain.samples / 2 * jnp.mean(gained, where=used), trend


def second_look(
    reading: Reading, given: tuple[Inexact[Array, "segments N"], Reflections]
) -> Reflections:
    """The record's coefficients again, if a taper and a better trend clearly improve on them."""
    samples, plain = given

    def compare() -> Reflections:
        record, seen = normalized(reading, samples), ~jnp.isnan(samples)
        y, level, taper = record.y, record.level, _taper(seen, plain.samples.dtype)
        nats, trend = _advantage(y, seen, taper, plain, reading.detrend)
        time = jnp.arange(y.shape[-1]).astype(y.dtype)[None]
        leak = jnp.where(seen, trend.offset + trend.slope * time, 0)
        # An apparent drift would move the trend far from the record.
        plausible = jnp.sum(abs2(leak)) < _MOST_LEAK * jnp.sum(abs2(y))

        def again() -> Reflections:
            rest = y - jnp.where(plausible, leak, 0)
            k = burg.floored_reflection(rest, reading.order, record.runs, taper=taper)
            found = with_counts(reading, record, k)
            offset, slope = (level.scale.astype(y.dtype) * x for x in mean_trend(trend, seen))
            found = found._replace(
                windows=found.windows.at[: burg.TAPERED_STAGES].mul(_TAPER_EFFICIENCY),
                level=level._replace(offset=level.offset + offset, slope=level.slope + slope),
            )
            if jnp.finfo(y.dtype).bits < 64:  # its status asks for float64, which has the answer
                return found
            k = lax.stop_gradient(found.burg)
            held = levinson.survives_rounding(
                levinson.polynomial_from_reflection(k), k, _SPARE_ULPS
            )
            return jax.tree.map(lambda new, old: jnp.where(held, new, old), found, plain)

        return when(is_predictable(plain) & plausible & (nats > _CLEARLY), again, plain)

    return when(is_predictable(plain), compare, plain)
