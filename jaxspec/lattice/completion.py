"""Filling short gaps, and finding the trends of pooled segments, by stochastic EM.

Scattered gaps leave few whole windows, and removing each segment's mean cuts a notch at zero. In
both cases something is unknown that a model could supply. So draw it given the model, refit on the
completed record, and repeat. Each round makes two copies, the conditional mean plus and minus one
draw, which cancels most of the draw's own noise. The keys are fixed, so the fit is repeatable.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.core import levinson
from jaxspec.core.entrywise import abs2
from jaxspec.core.loops import when
from jaxspec.core.placement import alike
from jaxspec.core.status import Code
from jaxspec.lattice import smooth
from jaxspec.lattice.posterior import shrink
from jaxspec.records import conditional, gaps
from jaxspec.records.level import Level
from jaxspec.records.lines import centred_burg
from jaxspec.records.statistics import (
    Normalized,
    Reading,
    Reflections,
    normalized,
    reflections,
    with_counts,
)

# The size of the draw in each round. The first model, from few windows, has shallow valleys, and
# EM deepens them slowly. Smaller draws at the start speed that up.
_DRAWS = (0.75, 0.81, 0.87, 0.94, 1.0, 1.0, 1.0, 1.0)
# A high order would learn the errors of the first fills as lines, which later fills then repeat. So
# each round may use only this multiple of the order of the start.
_GROWTH = (1.0, 1.5, 2.5, 5.0, 12.0, 40.0, 200.0, math.inf)
_SHIFT = 5.0  # a bound on what centring a segment of N samples adds to k, times N
_LEAST_SEEN = 0.4  # of the completed record; with less, the rounds are far too few
_LONGEST_STEP = 1.5  # as a multiple of EM's
_MOST_ERROR = 4.0  # of the last round's predictions, over that of the first round's


class Filling(NamedTuple):
    seen: Float[Array, ""]  # the share of the completed record that was observed
    level: Level  # what was taken out before


def is_incomplete(reading: Reading, segments: int) -> bool:
    return reading.gaps or (segments > 1 and bool(reading.detrend))


def of_copies(reading: Reading, segments: int) -> Reading:
    """How to read the completed copies. Those of pooled segments have lost their trends."""
    return reading._replace(copies=2, detrend=reading.detrend if segments == 1 else False)


def as_seen(record: Reflections, seen: Float[Array, ""]) -> Reflections:
    """The statistics of completed copies, counting only what was observed."""
    return record._replace(windows=seen * record.windows, samples=seen * record.samples)


def _copies(mean: Array, draw: Array, usable: Array) -> Inexact[Array, "2*segments N"]:
    return jnp.concatenate([jnp.where(usable, mean + sign * draw, jnp.nan) for sign in (1, -1)])


def _start(reading: Reading, record: Normalized, seen: Array) -> Reflections:
    """A low order from whole windows, which owes nothing to the trend of the observed samples."""
    head, one = min(conditional.BAND, reading.order), jnp.ones_like(record.level.scale)
    k, _ = centred_burg(record.y, seen.astype(one.dtype), head, reading.detrend)
    found = with_counts(reading, record, jnp.pad(k, (0, reading.order - head)))
    # Centring shifts every k alike, which is the notch. Counted as noise, it is shrunk away.
    most = (seen.shape[1] / _SHIFT) ** 2 + 2
    return found._replace(
        windows=jnp.minimum(found.windows.at[head:].set(0), most),
        samples=jnp.minimum(found.samples, most),
        level=found.level._replace(scale=one),
    )


def _refit(reading: Reading, copies: Array, before: Array, seen: Float[Array, ""]) -> Reflections:
    """The filled samples agree with the model before, so go further than EM where |k| allows."""
    found = as_seen(reflections(reading, copies, rough=True), seen)
    room = 1 - jnp.maximum(abs2(before), abs2(found.burg))
    further = (jnp.minimum(1 / seen, _LONGEST_STEP) - 1) * room
    k = found.burg + further.astype(before.dtype) * (found.burg - before)
    return found._replace(burg=jnp.where(abs2(k) < 1, k, found.burg))


def _rounds(
    reading: Reading, record: Normalized, seen: Array, usable: Array, share: Float[Array, ""]
) -> tuple[Inexact[Array, "2*segments N"], Bool[Array, ""]]:
    """The completed copies, and whether the rounds went well, as they may not in float32."""
    y, start, later = record.y, _start(reading, record, seen), of_copies(reading, len(seen))
    least = jnp.maximum(start.order, 2).astype(share.dtype)

    @jax.checkpoint
    def one(state: tuple[Array, Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Array]:
        (mean, copies, k), (index, size, growth) = state, given
        found = lax.cond(
            index == 0, lambda: alike(start), lambda: alike(_refit(later, copies, k, share))
        )
        held = jnp.arange(len(k)).astype(size.dtype) >= least * growth
        windows, scale = found.windows * (~held).astype(size.dtype), found.level.scale
        k = shrink(found.burg, windows, smooth.table(len(k), found.samples)).reflection
        fills, trends = conditional.mean_and_draw(
            conditional.fixed_key(index), k, mean, ~seen if reading.gaps else None, reading.detrend
        )
        change, draw = fills + trends if len(y) > 1 else fills
        mean, draw = mean + change, draw * (size * scale).astype(y.dtype)
        log_error = levinson.log_errors(k)[-1] + 2 * jnp.log(scale)
        return (mean, _copies(mean, draw, usable), k), log_error

    sizes = _DRAWS if len(y) == 1 else [1.0] * len(_DRAWS)
    growth = _GROWTH if reading.gaps else [math.inf] * len(_DRAWS)
    steps = jnp.arange(len(_DRAWS), dtype=jnp.int32), *jnp.array([sizes, growth], share.dtype)
    (_, copies, _), log_errors = lax.scan(one, (y, _copies(y, y, usable), start.burg), steps)
    finite = jnp.all(jnp.isfinite(copies) == jnp.tile(usable, (2, 1)))
    return copies, finite & (log_errors[-1] < log_errors[0] + math.log(_MOST_ERROR))


def complete(
    reading: Reading, samples: Inexact[Array, "segments N"]
) -> tuple[Inexact[Array, "2*segments N"], Filling]:
    """Two completed copies of a record, with NaN in the gaps that are left."""
    record, seen = normalized(reading, samples), ~jnp.isnan(samples) | (not reading.gaps)
    usable, dtype = seen | gaps.short_gaps(seen), record.level.scale.dtype
    share = jnp.sum(seen).astype(dtype).clip(1) / jnp.sum(usable).astype(dtype).clip(1)
    usable, share = (
        jnp.where(share >= _LEAST_SEEN, usable, seen),
        jnp.where(share >= _LEAST_SEEN, share, 1),
    )
    needed = jnp.any(usable & ~seen) | (len(samples) > 1 and bool(reading.detrend))
    needed &= record.level.code <= Code.ORDER_LOWERED.value
    unfilled = _copies(record.y, jnp.zeros_like(record.y), seen)
    copies: Array
    good: Array
    copies, good = when(
        needed, lambda: _rounds(reading, record, seen, usable, share), (unfilled, jnp.bool_(False))
    )
    return jnp.where(good, copies, unfilled), Filling(jnp.where(good, share, 1), record.level)
