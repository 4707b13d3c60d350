"""Stochastic imputation of short gaps, and of the trends of pooled segments.

Scattered gaps leave few gap-free windows, and removing each segment's mean cuts a notch at zero
frequency. In both cases a model can supply what is unknown. So each round draws the unknowns given
the model, and refits the model on the completed record. That is stochastic EM (G. Celeux and
J. Diebolt, "The SEM algorithm", Computational Statistics Quarterly 2, 1985).

The draws are antithetic: the record is completed twice, with the conditional mean plus and minus
one draw, which cancels most of the draw's own noise. The seeds are fixed, so the fit is repeatable.

The less is missing, the later a record enters the schedule of rounds. After that schedule it goes
on only while the model would still change its fills. Where almost nothing is missing there is one
round and no draw, which is the least-squares AR interpolation of A. J. E. M. Janssen, R. N. J.
Veldhuis and L. B. Vries, IEEE Trans. ASSP 34 (1986).
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg import coefficients
from jaxspec.burg.coefficients import Coefficients
from jaxspec.incomplete import conditional
from jaxspec.incomplete.conditional import Places, Segments
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.preparation import RecordOptions, prepare
from jaxspec.lattice import fit as lattice
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.model.fit import Fit
from jaxspec.model.time_domain import trend
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.failures import is_ok
from jaxspec.runtime.loops import select, when
from jaxspec.runtime.sharding import match_varying

# The size of the draw in each round. The first model, from few windows, has shallow valleys, and
# EM deepens them slowly. Smaller draws at the start speed that up.
_DRAW_SCALES = (0.75, 0.81, 0.87, 0.94, 1.0, 1.0, 1.0, 1.0)
# A high order would learn the errors of the first fills as lines, which later fills then repeat. So
# each round may use only this multiple of the order that the gap-free windows support.
_ORDER_GROWTH = (1.0, 1.5, 2.5, 5.0, 12.0, 40.0, 200.0, math.inf)
_ROUNDS = len(_DRAW_SCALES)
# If at most one sample in so many is missing, all gaps are filled with no draw, and the spectrum
# falls by that share. Each doubling of the share adds a round.
_FEW = 1000
_EXCERPT = 2**14  # samples, which give the first model if few are missing
# The share of the prediction error that bad fills may add. It can all lie in one deep valley, and
# then costs about 0.05 dB in RMS.
_MAX_MISFIT = 2e-4
_DETRENDING_BIAS = 5.0  # a bound on what centring a segment of N samples adds to k, times N
_MIN_OBSERVED = 0.4  # of the completed record; with less, the rounds are far too few
_MAX_OVERRELAXATION = 1.5  # as a multiple of EM's
_MAX_ERROR_GROWTH = 4.0  # of the last round's predictions, over that of the first round's


class Plan(NamedTuple):
    """What is known of the gaps before compiling. It saves work, and changes no result."""

    options: RecordOptions
    room: int | None = None  # a bound on the missing samples, if those are few
    padded: bool = False  # with `room`, whether the last samples may be missing


class _Round(NamedTuple):
    mean: Segments  # the record, with the conditional mean of its unknowns
    draw: Segments
    k: Inexact[Array, " n"]  # of the model that gave those
    model: Fit
    first_error: Float[Array, ""]  # the log prediction error of the first model
    filled: Bool[Array, ""]  # false if there is nothing to fill, or the rounds diverged
    done: Bool[Array, ""]


def missing_samples(seen: Bool[Any, "segments N"], order: int) -> tuple[Any, Any, Any]:
    """The length without padding, the gaps within it, and whether those are few; NumPy or JAX."""
    xp, (segments, size) = seen.__array_namespace__(), seen.shape
    length = xp.maximum(gaps.extent(seen), order + 1)
    missing = ~seen & (xp.arange(size, dtype=xp.int32)[None] < length)
    return length, missing, (segments == 1) & (missing.sum(dtype=xp.int32) <= length // _FEW)


def _start(options: RecordOptions, y: Segments, length: Array) -> Coefficients:
    """The first model: a low order, from the gap-free windows. It has no trend."""
    head = min(conditional.BANDWIDTH, options.order)
    found = coefficients.estimate(options._replace(order=head), y)
    # Detrending shifts every k alike, which is the notch. Counted as noise, it is shrunk away.
    most = (length.astype(found.samples.dtype) / _DETRENDING_BIAS) ** 2 + 2
    by_lag = found.reflection, found.windows, found.efficiency
    k, windows, efficiency = (jnp.pad(x, (0, options.order - head)) for x in by_lag)
    zero = jnp.zeros_like(found.scaling.offset)
    return found._replace(
        reflection=k,
        windows=jnp.minimum(windows, most),
        samples=jnp.minimum(found.samples, most),
        scaling=found.scaling._replace(offset=zero, slope=zero),
        efficiency=efficiency,
    )


def _overrelaxed(k: Array, before: Array, observed: Float[Array, ""]) -> Inexact[Array, " n"]:
    """k, moved further from `before` where |k| allows, since imputed samples echo that model."""
    room = 1 - jnp.maximum(abs2(before), abs2(k))
    further = (jnp.minimum(1 / observed, _MAX_OVERRELAXATION) - 1) * room
    moved = k + further.astype(k.dtype) * (k - before)
    return jnp.where(abs2(moved) < 1, moved, k)


def _expectation(
    plan: Plan, seed: Array, k: Array, y: Segments, missing: Array, length: Int[Array, ""]
) -> tuple[Array, Array]:
    """`conditional.mean_and_draw`. With few gaps it needs only the samples within an order."""
    order, size = len(k), y.shape[1]
    if plan.room is None:
        unknown = Places.of(missing, size) if plan.options.gaps else None
        detrend = len(y) > 1 and plan.options.detrend
        return conditional.mean_and_draw(seed, k, y, unknown, length, detrend)
    counts = jnp.cumsum(jnp.pad(missing, ((0, 0), (order + 1, order))), 1, jnp.int32)
    near = (counts[:, 2 * order + 1 :] > counts[:, :size]) & (jnp.arange(size)[None] < length)
    excerpt = Places.of(near, min(size, plan.room * (2 * order + 1)))
    unknown, length = Places.of(excerpt.take(missing), plan.room), jnp.sum(near, dtype=jnp.int32)
    local = excerpt.take(y), unknown, jnp.maximum(length, order + 1)
    changes, misfit = conditional.mean_and_draw(None, k, *local, False)
    return excerpt.put(changes[0])[None], misfit


_from_coefficients = jax.jit(lattice.from_coefficients)  # traced once, for its shapes and its use


def fit(plan: Plan, samples: Segments) -> Fit:
    """The model of one record. Long gaps are left open, and so are all if the rounds diverge."""
    options, (segments, size) = plan.options, samples.shape
    record, seen = prepare(options, samples), ~jnp.isnan(samples) | (not options.gaps)
    y, dtype, pooled = record.y, record.scaling.scale.dtype, segments > 1 and bool(options.detrend)
    time = jnp.arange(size, dtype=jnp.int32)[None]
    length, missing, few = missing_samples(seen, options.order)
    usable = seen | (missing if plan.room else select(few, missing, gaps.short_gaps(seen)))
    share = jnp.sum(seen).astype(dtype).clip(1) / jnp.sum(usable).astype(dtype).clip(1)
    usable, share = select(share >= _MIN_OBSERVED, (usable, share), (seen, jnp.ones_like(share)))

    # The schedule, from this record's first round on.
    rounds = _ROUNDS if pooled else 1 + jnp.ceil(jnp.log2(jnp.maximum((1 - share) * _FEW, 1)))
    first = _ROUNDS - jnp.minimum(rounds, _ROUNDS).astype(jnp.int32)
    scales = jnp.where(share < 1, jnp.array(_DRAW_SCALES, dtype), 1)
    growth = jnp.array(_ORDER_GROWTH if options.gaps else [math.inf] * _ROUNDS, dtype)
    supported = jnp.maximum(record.support.order, 2).astype(dtype)

    given = jnp.where(seen & ~(few & (time >= _EXCERPT)), y, jnp.nan)
    start = _start(options, given if plan.room is None else given[:, :_EXCERPT], length)
    signs = (1, -1) if plan.room is None else (1,)
    completed = options._replace(
        gaps=options.gaps and plan.room is None,
        padded=plan.padded,
        detrend=segments == 1 and options.detrend,  # pooled segments have their drawn trends
        imputations=len(signs),
    )

    def advance(state: _Round, index: Array) -> _Round:
        place = jnp.minimum(first + index, _ROUNDS - 1)
        final = ~state.filled | (first + index >= _ROUNDS)
        observed = jnp.where(state.filled, share, 1)

        def refit() -> Coefficients:
            unfilled = jnp.where(seen, y, jnp.nan)
            copies = (state.mean + sign * state.draw for sign in signs)
            copies = [jnp.where(state.filled & usable, x, unfilled) for x in copies]
            found = coefficients.estimate(completed, jnp.concatenate(copies), ~final)
            k = select(final, found.reflection, _overrelaxed(found.reflection, state.k, observed))
            counts = {"windows": observed * found.windows, "samples": observed * found.samples}
            return found._replace(reflection=k, **counts)

        burg = when(final | (index > 0), refit, start)
        lags, own = jnp.arange(options.order).astype(dtype), burg.scaling
        windows = jnp.where(final | (lags < supported * growth[place]), burg.windows, 0)
        burg = burg._replace(windows=windows, scaling=record.scaling.then(own))
        model = _from_coefficients(burg, None, observed)
        k = cast(LatticePosterior, model._posterior).reflection

        def fill() -> tuple[Array, Array, Array]:
            centred = state.mean - (
                trend(own.offset, own.slope, 0, size)[None] if segments == 1 else 0
            )
            changes, misfit = _expectation(plan, index, k, centred, missing, length)
            scale = jnp.where(few, 0, scales[place] * own.scale).astype(y.dtype)
            draw = state.draw if plan.room else scale * changes[1]
            if pooled:
                # Gaps let the peaks leak into each segment's mean, so the first model has a false
                # peak at zero frequency. Trends drawn from it would keep that peak for good.
                fills = remove_trend(draw, seen.astype(y.dtype), options.detrend)[0]
                draw = select((index == 0) & (share < 1), fills, draw)
            return state.mean + changes[0], draw, misfit / own.scale**2

        going, unchanged = state.filled & (index < _ROUNDS), (*state[:2], jnp.zeros((), dtype))
        mean, draw, misfit = when(going, fill, unchanged)
        error = levinson.log_errors(k)[-1] + 2 * jnp.log(own.scale)
        first_error = jnp.where(index == 0, error, state.first_error)
        settled = final & (misfit < _MAX_MISFIT * burg.samples)
        diverged = settled & ~few & (error > first_error + math.log(_MAX_ERROR_GROWTH))
        diverged = state.filled & (diverged | ~jnp.all(jnp.isfinite(mean + draw)))
        return _Round(
            mean, draw, k, model, first_error, state.filled & ~diverged, settled & ~diverged
        )

    @jax.checkpoint
    def step(state: _Round, index: Array) -> tuple[_Round, None]:
        return when(~state.done, lambda: advance(state, index), state), None

    shapes = jax.eval_shape(_from_coefficients, start, None, share)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    needed = (jnp.any(usable & ~seen) | pooled) & is_ok(record.scaling.code)
    draw = jnp.zeros_like(y if plan.room is None else y[:, :1])
    state = _Round(y, draw, start.reflection, blank, share, needed, jnp.bool_(False))
    return lax.scan(step, match_varying(state), jnp.arange(_ROUNDS + 2, dtype=jnp.int32))[0].model
