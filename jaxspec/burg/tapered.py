"""A second look at a record with clean lines, which Burg's method alone shows as several peaks.

A line does not fill the record with whole cycles. What is left over shifts Burg's first
coefficients by about 1 / N, and the later stages make up for that with a second peak beside the
line. A taper on the sums mends that. It costs a little accuracy on other records, so it is used
only where it clearly predicts better.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.burg import fast, recursion
from jaxspec.burg.coefficients import Coefficients, with_counts
from jaxspec.inputs import gaps
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.preparation import RecordOptions, normalized
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.levinson import delay, lattice_stage
from jaxspec.runtime.batching import looped_on_cpu
from jaxspec.runtime.loops import scan, select, when

_RAMP = 1 / 8  # of a stretch, at each end
_TAPER_EFFICIENCY = 0.89  # (Σ w)² / (N Σ w²) of that taper
# In radians. With less, the poles of a noise-free line would be too near the circle for b to hold.
_LEAST_SHIFT = 5e-4
_UNPREDICTED = 0.01  # of the variance; a record with more has no line that clean
_SPARE_ULPS = 256.0  # the power of a line must not rest on the last bits of b
_CLEARLY = 4.0  # nats


def is_tapered(options: RecordOptions, length: int) -> bool:
    """Whether segments of this length can hold a stretch so short that it has a taper at all."""
    return options.gaps or _LEAST_SHIFT * length < 1


def is_predictable(k: Inexact[Any, "*batch n"]) -> Bool[Any, "*batch"]:
    """Whether Burg's k calls for the second look. It takes batches, and NumPy's arrays."""
    return (1 - abs2(k[..., : recursion.TAPERED_STAGES])).prod(-1) < _UNPREDICTED


def centred_burg(
    y: Inexact[Array, "segments N"], taper: Float[Array, "segments N"], order: int, detrend: Detrend
) -> tuple[Inexact[Array, " order"], Float[Array, " order"]]:
    """Burg's stages with the trend taken out of the errors at each; also their mean square.

    The taper is zero in gaps. The mean square is not tapered.
    """
    runs = gaps.run_lengths(taper > 0)

    def step(state: tuple[recursion.Errors, Array], m: Array) -> tuple[tuple, tuple[Array, Array]]:
        (forward, backward), earlier, keep = state[0], delay(state[1]), runs > m
        weight = jnp.where(keep, taper * earlier, 0)
        forward = remove_trend(forward, weight.astype(y.dtype), detrend)[0]
        backward = remove_trend(backward, jnp.roll(weight, -1, 1).astype(y.dtype), detrend)[0]
        errors = jnp.where(keep, forward, 0), jnp.where(keep, delay(backward), 0)
        cross, power = recursion.stage_sums(*errors, weight)
        k = recursion.coefficient(
            cross, power, 2 * recursion.DIAGONAL_LOADING * (jnp.sum(weight) + 1)
        )
        errors = lattice_stage(*errors, k)
        count = 2 * jnp.sum(keep).astype(power.dtype)
        square = jnp.sum(abs2(errors[0]) + abs2(errors[1])) / jnp.maximum(count, 1)
        return (errors, earlier), (k, square + recursion.DIAGONAL_LOADING)

    return scan(step, ((y, y), taper), jnp.arange(1, order + 1, dtype=jnp.int32))[1]


def _taper(seen: Bool[Array, "segments N"], dtype: jnp.dtype) -> Float[Array, "segments N"]:
    """Tukey's window on each unbroken stretch, on a pedestal that leaves the least shift."""
    behind, ahead = (x.astype(dtype) for x in gaps.stretches(seen))
    length = jnp.maximum(behind + ahead - 1, 1)
    place = jnp.minimum((jnp.minimum(behind, ahead) - 0.5) / (_RAMP * length), 1)
    dip = jnp.maximum(1 - _LEAST_SHIFT * length, 0) * jnp.cos(jnp.pi / 2 * place) ** 2
    return jnp.where(seen, 1 - dip, 0)


def _taper_helps(
    options: RecordOptions, samples: Inexact[Array, "segments N"], plain: Coefficients
) -> Bool[Array, ""]:
    """Whether the taper clearly raises the log-likelihood, as a mean over the first orders."""
    order, dtype = min(len(plain.reflection), recursion.TAPERED_STAGES), plain.samples.dtype

    def compare() -> Bool[Array, ""]:
        y, seen = normalized(options, samples).y, ~jnp.isnan(samples)
        used = jnp.arange(order, dtype=jnp.int32) < jnp.maximum(plain.order, 1)
        weights = jnp.stack([seen.astype(dtype), _taper(seen, dtype)])
        errors = jax.vmap(lambda x: centred_burg(y, x, order, False)[1])(weights)
        return plain.samples / 2 * jnp.mean(jnp.log(errors[0] / errors[1]), where=used) > _CLEARLY

    return when(is_predictable(plain.reflection), compare, jnp.bool_(False))


def retry_with_taper(
    options: RecordOptions, given: tuple[Inexact[Array, "segments N"], Coefficients]
) -> Coefficients:
    """The record's coefficients again, if a taper clearly improves on them."""
    samples, plain = given
    helps = looped_on_cpu(functools.partial(_taper_helps, options))(*lax.stop_gradient(given))

    @jax.checkpoint  # or a gradient would make room for its steps even where it is not needed
    def again() -> Coefficients:
        record = normalized(options, samples)
        taper = _taper(~jnp.isnan(samples), plain.samples.dtype)
        k = fast.loaded_reflection(
            record.y, options.order, record.runs, taper=taper, padded=options.padded
        )
        found = with_counts(options, record, k)
        windows = found.windows.at[: recursion.TAPERED_STAGES].mul(_TAPER_EFFICIENCY)
        found = found._replace(windows=windows)
        if jnp.finfo(k.dtype).bits < 64:  # its status asks for float64, which has the answer
            return found
        k = lax.stop_gradient(found.reflection)
        b = levinson.polynomial_from_reflection(k)
        return select(levinson.survives_rounding(b, k, _SPARE_ULPS), found, plain)

    return when(helps, again, plain)
