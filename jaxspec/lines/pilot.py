"""Each line of a short record against a few poles, by the evidence of the whole record.

A line is first judged by the ordinates around it. In a short record those are too few to show that
it is the top of a narrow resonance, or of the ripple of an echo. An AR model of low order shows
that, since it predicts as well with the line put back as with it taken out. Each is tried alone, so
that a true line neither vouches for a false one nor falls with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.padding import standard_length
from jaxspec.lines.sinusoids import Slots
from jaxspec.lines.window import Segments, Window
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, smooth_step
from jaxspec.numerics.waves import response_at
from jaxspec.runtime.loops import repeat, select

LONGEST = 2048  # samples of a segment; in a longer one the pilot changes too little for its time
_ORDER = 32
_LAGS_IN_USE = 2.0  # lag m is not zero with the prior odds of this over m
# The weight of a line rises over these log odds. It has passed a test, so a tie keeps it.
_LOG_ODDS = -4.0, -1.0
_LEAST = 0.02  # below this share a line's odds fade to even, so that it appears smoothly
# A low order cannot reach the floor of a deep valley, so a line there gains nothing, and must pay
# nothing. That holds over these log ratios: of the variance to the model's density, and of that
# density to the floor.
_VALLEY, _BLIND = (5.0, 7.0), (2.5, 3.5)


class _Given(NamedTuple):
    rest: Segments  # without any of the lines
    lines: Slots
    turns: Int[Array, " K"]  # the step at which each is put back, from one on; or −1 for never
    window: Window
    counts: Float[Array, " order+1"]  # the samples that each stage's error is counted for


class _Fits(NamedTuple):
    with_each: Float[Array, " K"]  # the log evidence of the rest, with each line put back
    log_evidence: Float[Array, ""]  # of the rest alone, as is what follows
    reflection: Inexact[Array, " order"]
    log_variance: Float[Array, ""]


def _windows(seen: Bool[Array, "segments N"], order: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The windows that count at each stage, and their share of those of a record without gaps.

    Gaps leave more windows of few samples than of many. Were all counted, a resonance would pay for
    a new start after each gap, and a line would not.
    """
    runs = jnp.stack([gaps.run_lengths(seen), jnp.where(seen, jnp.cumsum(seen, 1, jnp.int32), 0)])
    whole, unbroken = jax.vmap(gaps.whole_windows, (0, None))(runs, order).astype(dtype)
    share = jnp.sum(whole[1:]) / jnp.maximum(jnp.sum(unbroken[1:]), 1)
    return jnp.minimum(whole, share * unbroken), share


def _fit_next(index: Array, fits: _Fits, given: _Given) -> _Fits:
    """Each reflection coefficient is zero or else free."""
    (y, lines, turns, window, counts), order = given, len(fits.reflection)
    y += lines.picked(turns == index).waveform(window, not jnp.iscomplexobj(y))
    seen, parts = window.weights > 0, 2 if jnp.iscomplexobj(y) else 1
    y = jnp.where(seen, y, 0)
    k = burg_reflection(y, order, gaps.run_lengths(seen))
    gains = -counts[1:] * jnp.diff(levinson.log_errors(k))
    odds = np.log(_LAGS_IN_USE / np.arange(1, order + 1)).astype(counts.dtype)
    odds += parts / 2 * (gains - jnp.log1p(counts[1:] / 4))  # by Laplace's method
    variance = jnp.sum(abs2(y)) / jnp.maximum(jnp.sum(seen, dtype=counts.dtype), 1)
    log_variance = jnp.log(variance + jnp.finfo(counts.dtype).tiny)
    own = jnp.sum(jax.nn.softplus(odds)) - parts / 2 * counts[0] * log_variance
    first = select(index == 0, (own, k, log_variance), fits[1:])
    return _Fits(jnp.where(turns == index, own, fits.with_each), *first)


def weights(
    rest: Segments,
    lines: Slots,
    window: Window,
    floor: Float[Array, " K"],
    penalties: Float[Array, " K"],
    shares: Float[Array, " K"],
) -> Float[Array, " K"]:
    """Those of the lines that leave this `rest`, given the density beneath each, and its penalty.

    Each was taken out in these `shares`, to which its gain and its penalty are in proportion.
    """
    order, dtype, tried = min(_ORDER, standard_length(*rest.shape) // 4), floor.dtype, shares > 0
    counts, whole = _windows(window.weights > 0, order, dtype)
    turns = jnp.cumsum(tried, dtype=jnp.int32)
    # The plain mean would put a line in a deep valley, so it is taken under the weights.
    rest = remove_trend(rest, window.weights.astype(rest.dtype), "constant")[0]
    given = _Given(rest, lines, jnp.where(tried, turns, -1), window, counts)
    start = _Fits(jnp.zeros_like(floor), 0 * whole, jnp.zeros(order, rest.dtype), 0 * whole)
    each, alone, k, log_variance = repeat(_fit_next, len(turns) + 1, turns[-1] + 1, start, given)

    response = response_at(levinson.polynomial_from_reflection(k), lines.freqs(window))
    depth = jnp.log(abs2(response) + jnp.finfo(dtype).eps ** 2) - levinson.log_errors(k)[-1]
    above = log_variance - depth - jnp.log(floor)
    blind = smooth_step(depth, *_VALLEY) * smooth_step(above, *_BLIND)
    log_odds = alone - each - whole * (1 - blind) * penalties
    return jnp.where(tried, smooth_step(log_odds / shares.clip(_LEAST), *_LOG_ODDS), 1)
