"""Stochastic imputation of short gaps, and of the trends of pooled segments.

Scattered gaps leave few gap-free windows, and removing each segment's mean cuts a notch at zero
frequency. In both cases a model can supply what is unknown. So each round draws the unknowns given
the model, and refits the model on the completed record. That is stochastic EM (G. Celeux and
J. Diebolt, "The SEM algorithm", Computational Statistics Quarterly 2, 1985).

The draws are antithetic: the record is completed twice, with the conditional mean plus and minus
one draw, which cancels most of the draw's own noise. The seeds are fixed, so the fit is repeatable.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.burg import coefficients
from jaxspec.burg.coefficients import Coefficients
from jaxspec.incomplete import conditional
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import Scaling
from jaxspec.inputs.preparation import Prepared, RecordOptions, prepare
from jaxspec.lattice import model_averaging
from jaxspec.lattice.shrinkage import shrink
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.loops import when
from jaxspec.runtime.sharding import alike
from jaxspec.runtime.status import Code

# The size of the draw in each round. The first model, from few windows, has shallow valleys, and
# EM deepens them slowly. Smaller draws at the start speed that up.
_DRAW_SCALES = (0.75, 0.81, 0.87, 0.94, 1.0, 1.0, 1.0, 1.0)
# A high order would learn the errors of the first fills as lines, which later fills then repeat. So
# each round may use only this multiple of the order of the start.
_ORDER_GROWTH = (1.0, 1.5, 2.5, 5.0, 12.0, 40.0, 200.0, math.inf)
_ENTRIES_PER_SAMPLE = 64  # of working memory
_DETRENDING_BIAS = 5.0  # a bound on what centring a segment of N samples adds to k, times N
_MIN_OBSERVED = 0.4  # of the completed record; with less, the rounds are far too few
_MAX_OVERRELAXATION = 1.5  # as a multiple of EM's
_MAX_ERROR_GROWTH = 4.0  # of the last round's predictions, over that of the first round's


class Imputation(NamedTuple):
    observed: Float[Array, ""]  # the share of the completed record that was observed
    scaling: Scaling  # what was removed before the imputation


def each(function: Callable, static: Any, samples: Any) -> Any:
    """`map_records`, for a function that fills the gaps of one record."""
    *batch, segments, length = samples.shape
    entries = _ENTRIES_PER_SAMPLE * segments * length
    return map_records(function, static, samples, batch=tuple(batch), entries=entries, looped=True)


def is_needed(options: RecordOptions, segments: int) -> bool:
    return options.gaps or (segments > 1 and bool(options.detrend))


def for_completed(options: RecordOptions, segments: int) -> RecordOptions:
    """The options for the two completed records. Pooled segments have lost their trends by then."""
    return options._replace(imputations=2, detrend=options.detrend if segments == 1 else False)


def as_observed(record: Coefficients, seen: Float[Array, ""]) -> Coefficients:
    """The coefficients of completed records, with only the observed samples counted."""
    return record._replace(windows=seen * record.windows, samples=seen * record.samples)


def _antithetic_pair(mean: Array, draw: Array, usable: Array) -> Inexact[Array, "2*segments N"]:
    return jnp.concatenate([jnp.where(usable, mean + sign * draw, jnp.nan) for sign in (1, -1)])


def _start(options: RecordOptions, record: Prepared, seen: Array) -> Coefficients:
    """The first model: a low order, from the gap-free windows."""
    head, y = min(conditional.BANDWIDTH, options.order), jnp.where(seen, record.y, jnp.nan)
    found = coefficients.estimate(options._replace(order=head), y)
    # Detrending shifts every k alike, which is the notch. Counted as noise, it is shrunk away.
    most = (seen.shape[1] / _DETRENDING_BIAS) ** 2 + 2
    by_lag = found.reflection, found.windows, found.efficiency
    k, windows, efficiency = (jnp.pad(x, (0, options.order - head)) for x in by_lag)
    return found._replace(
        reflection=k,
        order=record.support.order,
        windows=jnp.minimum(windows, most),
        samples=jnp.minimum(found.samples, most),
        efficiency=efficiency,
    )


def _refit(
    options: RecordOptions, completed: Array, before: Array, seen: Float[Array, ""]
) -> Coefficients:
    """The M step, over-relaxed where |k| allows, since the imputed samples echo the last model."""
    found = as_observed(coefficients.estimate(options, completed, rough=True), seen)
    room = 1 - jnp.maximum(abs2(before), abs2(found.reflection))
    further = (jnp.minimum(1 / seen, _MAX_OVERRELAXATION) - 1) * room
    k = found.reflection + further.astype(before.dtype) * (found.reflection - before)
    return found._replace(reflection=jnp.where(abs2(k) < 1, k, found.reflection))


def _rounds(
    options: RecordOptions, record: Prepared, seen: Array, usable: Array, share: Float[Array, ""]
) -> tuple[Inexact[Array, "2*segments N"], Bool[Array, ""]]:
    """The completed records, and whether the rounds converged, as they may not in float32."""
    y, start, later = record.y, _start(options, record, seen), for_completed(options, len(seen))
    least = jnp.maximum(start.order, 2).astype(share.dtype)

    @jax.checkpoint
    def one(state: tuple[Array, Array, Array], given: tuple[Array, ...]) -> tuple[tuple, Array]:
        (mean, completed, k), (index, size, growth) = state, given
        found = lax.cond(
            index == 0, lambda: alike(start), lambda: alike(_refit(later, completed, k, share))
        )
        held = jnp.arange(len(k)).astype(size.dtype) >= least * growth
        windows, scale = found.effective_windows * (~held).astype(size.dtype), found.scaling.scale
        table = model_averaging.table(len(k), found.samples)
        k = shrink(found.reflection, windows, table).reflection
        fills, trends = conditional.mean_and_draw(
            index, k, mean, ~seen if options.gaps else None, options.detrend
        )
        change, draw = fills + trends if len(y) > 1 else fills
        mean, draw = mean + change, draw * (size * scale).astype(y.dtype)
        log_error = levinson.log_errors(k)[-1] + 2 * jnp.log(scale)
        return (mean, _antithetic_pair(mean, draw, usable), k), log_error

    sizes = _DRAW_SCALES if len(y) == 1 else [1.0] * len(_DRAW_SCALES)
    growth = _ORDER_GROWTH if options.gaps else [math.inf] * len(_DRAW_SCALES)
    steps = jnp.arange(len(_DRAW_SCALES), dtype=jnp.int32), *jnp.array([sizes, growth], share.dtype)
    (_, completed, _), log_errors = lax.scan(
        one, (y, _antithetic_pair(y, y, usable), start.reflection), steps
    )
    finite = jnp.all(jnp.isfinite(completed) == jnp.tile(usable, (2, 1)))
    return completed, finite & (log_errors[-1] < log_errors[0] + math.log(_MAX_ERROR_GROWTH))


def impute(
    options: RecordOptions, samples: Inexact[Array, "segments N"]
) -> tuple[Inexact[Array, "2*segments N"], Imputation]:
    """Two completed versions of a record, stacked as segments. Long gaps stay NaN."""
    record, seen = prepare(options, samples), ~jnp.isnan(samples) | (not options.gaps)
    usable, dtype = seen | gaps.short_gaps(seen), record.scaling.scale.dtype
    share = jnp.sum(seen).astype(dtype).clip(1) / jnp.sum(usable).astype(dtype).clip(1)
    usable, share = (
        jnp.where(share >= _MIN_OBSERVED, usable, seen),
        jnp.where(share >= _MIN_OBSERVED, share, 1),
    )
    needed = jnp.any(usable & ~seen) | (len(samples) > 1 and bool(options.detrend))
    needed &= record.scaling.code <= Code.ORDER_LOWERED.value
    unfilled = _antithetic_pair(record.y, jnp.zeros_like(record.y), seen)
    completed: Array
    good: Array
    completed, good = when(
        needed, lambda: _rounds(options, record, seen, usable, share), (unfilled, jnp.bool_(False))
    )
    imputation = Imputation(jnp.where(good, share, 1), record.scaling)
    return jnp.where(good, completed, unfilled), imputation
