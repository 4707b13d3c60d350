"""Taking the lines out of one record.

A line of height x over the density S holds the share w (1 − S / x) of its ordinate. The rest stays
in the record, so the continuum gets no hole. The weight w is a smooth step in the line's
probability. The least error in dB comes from a median, which takes a side, and not from a mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspec.inputs import gaps
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import quantization_step, remove_trend
from jaxspec.lines import pilot, search, sinusoids
from jaxspec.lines.evidence import LINE_ODDS, Verdict
from jaxspec.lines.search import Search
from jaxspec.lines.sinusoids import Slots
from jaxspec.lines.weighing import tapered
from jaxspec.lines.whitening import Whitener
from jaxspec.lines.window import Segments, Window
from jaxspec.model.lines import FittedLines
from jaxspec.numerics.elementwise import abs2, safe_root, smooth_step
from jaxspec.numerics.linalg import matmul
from jaxspec.numerics.waves import Times
from jaxspec.runtime.loops import select

UNDECIDED = 0.3, 0.7  # the probabilities over which a line's weight rises from zero to one
_SHORT = 192  # samples; the taper's ramps then fill much of a record
_GOLDEN = 1_327_217_885  # 2³¹ times the golden section; a chirp at that rate is about white
_DITHER = 0.03  # of what the lines leave of a record that has no noise but its rounding


class Record(NamedTuple):
    samples: Segments
    weights: Float[Array, "segments N"] | None = None  # with the whitener; by default a taper
    whitener: Whitener | None = None
    wanted: Bool[Array, ""] | None = None  # false if it is not to be searched


class Options(NamedTuple):
    search: Search
    most: int  # lines that are fitted
    slots: int  # for lines, in the model
    detrend: Detrend
    has_nan: bool  # for gaps or padding; without, all records share one window


class _Scaled(NamedTuple):
    y: Segments  # with a largest value of one, and zeros in its gaps
    seen: Bool[Array, "segments N"]
    window: Window
    peak: Float[Array, ""]  # the largest value that it had


class Taken(NamedTuple):
    lines: FittedLines  # with no continuum yet
    gain: Float[Array, ""]  # on the continuum's power
    penalty: Float[Array, ""]  # for the lines' parameters, in the objective


def scaled(options: Options, record: Record, times: Times | None) -> _Scaled:
    """A record that is not finite has no lines, and is left for the continuum's fit to flag."""
    samples, own, whitener, _ = record
    seen = ~jnp.isnan(samples) if options.has_nan else jnp.ones(samples.shape, bool)
    y: Array = jnp.where(seen & ~jnp.any(jnp.isinf(samples)), samples, 0)
    peak = lax.stop_gradient(jnp.max(jnp.abs(y)))
    peak = jnp.where(peak > jnp.finfo(y.dtype).tiny ** 0.5, peak, 1)
    own = tapered(seen, options.search.gaps, peak.dtype) if own is None else own
    rough = options.search.gaps or options.search.size <= 2 * _SHORT
    window = Window.of(own, times or Times.even(y.shape[1], peak.dtype), rough)
    return _Scaled(y / peak.astype(y.dtype), seen, window._replace(whitener=whitener), peak)


def _balanced(
    y: Segments, wave: Segments, seen: Array, powers: Float[Array, " K"], detrend: Detrend
) -> Float[Array, " K+1"]:
    """Factors on the powers of the lines and the continuum, that make them add up to the record's.

    A wave does not fill the record with whole cycles, and happens to correlate with the rest. The
    largest parts take up the difference, so that a floor or a faint line beside them stays right.
    """
    inside = gaps.unbroken(seen).behind > 0
    rest: Array = jnp.where(seen, y - wave, 0)

    def variance(x: Segments) -> Array:
        x = remove_trend(x, inside.astype(x.dtype), detrend)[0]
        return jnp.sum(abs2(x), where=inside) / jnp.maximum(jnp.sum(inside), 1).astype(powers.dtype)

    continuum, total = jax.vmap(variance)(jnp.stack([rest, rest + wave]))
    parts = jnp.append(powers, continuum)
    whole = jnp.maximum(jnp.sum(parts), jnp.finfo(y.dtype).eps ** 2)
    excess, shares = select(jnp.any(powers > 0), total / whole - 1, 0 * whole), parts / whole
    return jnp.maximum(1 + excess * shares / (jnp.sum(shares**2) + jnp.finfo(y.dtype).tiny), 0.1)


def weight_of(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return smooth_step(probability, *UNDECIDED)


def signs(length: int, count: int, dtype: jnp.dtype) -> Float[Array, "count length"]:
    """Fixed sequences of ±1 that pass for independent white noises."""
    rates = (_GOLDEN * (1 + 2 * np.arange(count))).astype(np.int32)[:, None]
    return jnp.where(jnp.arange(length, dtype=jnp.int32)[None] ** 2 * rates < 0, 1, -1).astype(
        dtype
    )


def _dither(residual: Segments, y: Segments, seen: Array, window: Window) -> Segments:
    """Faint white noise, for a record whose lines leave less than its own rounding.

    Such a record has no noise, so its continuum would be constant, or have the shape of the errors
    of the fit. The rounding is that of floating point, or to whole steps if the samples show those.
    """
    left, eps = jnp.sqrt(jnp.sum(window.shares * abs2(residual))), jnp.finfo(y.dtype).eps
    step = jnp.maximum(quantization_step(y, seen), eps)
    counts = (y.real - y.real.max()) / step
    is_whole = (
        step * jnp.max(jnp.abs(counts - jnp.round(counts)), where=seen, initial=0) < left / 100
    )
    size = jnp.maximum(
        window.rounding - left, jnp.where(is_whole & (12 * left**2 < step**2), _DITHER * left, 0)
    )
    return (size * signs(y.shape[1], 1, left.dtype)).astype(y.dtype)


def _cost(
    strength: Float[Array, " K"], at_nyquist: Bool[Array, " K"], window: Window, real: bool
) -> Float[Array, " K"]:
    """What a line's amplitudes and frequency take from the log evidence, by Laplace's method.

    At the Nyquist frequency it has one real amplitude in each segment, and no frequency to find.
    """
    each, rarity = jnp.log1p(strength) / 2, jnp.log(window.span / (2 if real else 1) / LINE_ODDS)
    return window.segments * each + jnp.where(at_nyquist, 0, (window.segments + 1) * each + rarity)


def removed(
    options: Options, record: _Scaled, slots: Slots, residual: Segments, verdict: Verdict
) -> tuple[Segments, Taken]:
    """The waveform to take out of a record, and its lines in the order of their slots."""
    (y, seen, window, _), (probability, density) = record, verdict
    real, weight = not jnp.iscomplexobj(y), weight_of(probability)
    heights, shares = slots.ordinates(window, real), window.shares
    taken = 1 - jnp.sqrt(1 - weight + weight * density / jnp.maximum(heights, density))
    penalties = weight * _cost(heights / density, slots.at_nyquist(real), window, real)
    dither = _dither(*lax.stop_gradient((residual, y, seen, window)))
    if window.times.is_even and options.search.size <= 2 * pilot.LONGEST:
        rest = sinusoids.added(y - dither, slots.scaled(-taken), window)
        kept = pilot.weights(rest, slots.scaled(taken), window, density, penalties, weight)
        probability, taken, penalties = (kept * x for x in (probability, taken, penalties))
    wave = sinusoids.added(jnp.broadcast_to(dither, y.shape), slots.scaled(taken), window)

    squares = taken * (2 - taken) * matmul(abs2(slots.amplitudes), jnp.sum(shares, 1))
    powers = jnp.where(slots.at_nyquist(real) | (not real), squares, squares / 2)
    powers *= window.searched(seen)
    factors = jnp.ones(len(powers) + 1, powers.dtype)
    if window.times.is_even:
        factors = _balanced(y, wave, seen, powers, options.detrend)
    lines = as_lines(slots, verdict._replace(probability=probability), window, real)
    lines = lines._replace(amplitude=safe_root(squares), power=powers * factors[:-1])
    return wave, Taken(lines, factors[-1], jnp.sum(penalties))


def as_lines(slots: Slots, verdict: Verdict, window: Window, real: bool) -> FittedLines:
    """The candidates, with no power yet."""
    strength = search.looks(window.segments) * slots.ordinates(window, real) / verdict.density
    spread = jnp.sum(window.shares * window.ramp[None] ** 2) + window.span**-2
    freqs, zeros = slots.freqs(window), jnp.zeros_like(strength)
    return FittedLines(
        frequency=jnp.abs(freqs) if real else freqs - jnp.round(freqs),
        amplitude=zeros,
        phase=jnp.angle(jnp.where(strength > 0, slots.from_start(window)[:, 0], 1)),
        probability=verdict.probability,
        power=zeros,
        strength=strength,
        frequency_error=lax.rsqrt((2 * strength + 1) * spread) / (2 * np.pi * window.span),
    )


def no_lines(most: int, dtype: jnp.dtype) -> Taken:
    return Taken(
        FittedLines(*jnp.zeros((8, most), dtype)), jnp.ones((), dtype), jnp.zeros((), dtype)
    )
