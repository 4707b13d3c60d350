"""The probability that a candidate is a line, from Whittle's likelihood of the ordinates around it.

A line raises one ordinate alone. So its height x is compared with what its neighbours predict, in
the prewhitened periodogram of the record without its candidates. Those lie in rings of doubling
width. Each of a table of shapes, times an unknown level, is fitted to the nearest rings, while each
further ring has a level of its own. The shapes are slopes, and resonances, whose skirts give them
away. With n ordinates that predict the height S,

    no line:  x / S has Fisher's F distribution, with 2 and 2n degrees of freedom
    a line:   log x is about uniform, well above log S

Both are averaged over the shapes by their evidence. The priors were chosen by simulation.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.lines import search, sinusoids
from jaxspec.lines.search import Candidates
from jaxspec.lines.sinusoids import GROUP, LEAST_CYCLES, put_group, take_group
from jaxspec.lines.window import Window
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, as_complex, quick_log, smooth_step
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.gathers import interpolated
from jaxspec.numerics.linalg import matmul
from jaxspec.numerics.waves import turned
from jaxspec.runtime.loops import repeat

_OUTER = 2 ** np.arange(8)  # the furthest bin of each ring, on one side
_FIRST = np.r_[-_OUTER[::-1], _OUTER // 2 + 1]
_LAST = np.r_[-(_OUTER // 2 + 1)[::-1], _OUTER]
_OFFSETS = np.r_[-_OUTER[-1] : 0, 1 : _OUTER[-1] + 1]
_RINGS = (_OFFSETS[:, None] >= _FIRST) & (_OFFSETS[:, None] <= _LAST)

# The prior odds in a whole record: of a line, for each factor e in its power, and again for each
# other line that is there; and of each resonance of the table, for each bin of its width.
LINE_ODDS, RESONANCE_ODDS = 0.05, 0.003
WANDERING_ODDS = 0.003  # that a narrow resonance is the skirt of a line whose phase wanders
_LEAST_STRENGTH = 5.0  # the prior on a line's height falls off below this multiple of S
_FREE_VARIANCE = 2.0  # of the log level of a ring that is not fitted
# A slope is the flank of a distant peak, 1 / (1 − c u)², where u runs from −1 to 1 over the rings
# that it is fitted to. These are the values of c.
_SLOPES = (0, 0, 0.2, -0.2, 0.45, -0.45, 0.7, -0.7)
ROUGHNESS = 2.5  # the prior of a slope that holds for r bins only is (r / 32) to this power
_BESIDE = (1, 2), (3, 2), (3, 5), (3, 12), (8, 4), (8, 9), (8, 18)
# The width of a resonance and its distance, in bins; and its heights over the floor.
_RESONANCES = {
    (0.25, 0): (100, 500, 1e5),
    (1, 0): (30, 150, 1e3, 1e5),
    (3, 0): (4, 15, 60, 1e3),
    (8, 0): (4, 15, 60, 1e3),
    **{(width, side * away): (1e4,) for width, away in _BESIDE for side in (1, -1)},
}
_PASSES = 3
_STEEP = 0.1, 0.3  # a stage of the whitening filter fades in over these values of |k|²
_WHITENING_ORDER, _WHITENING_LOADING = 10, 100.0  # the loading is in units of eps
# A candidate fades in over these heights, in units of the search's threshold; and over so many
# cycles in the record. So it has no weight where it first appears.
_FADE_HEIGHTS, _FADE_CYCLES = (1.03, 1.2), (LEAST_CYCLES, LEAST_CYCLES + 0.5)


class _Shapes(NamedTuple):
    fitted: Float[np.ndarray, "rings shapes"]  # one in the rings that a shape is fitted to
    values: Float[np.ndarray, "rings shapes"]  # over the value at the candidate
    mass: Float[np.ndarray, " shapes"]
    width: Float[np.ndarray, " shapes"]  # zero for a slope


def _resonance(bins: np.ndarray, width: float) -> np.ndarray:
    """The mean periodogram of a Lorentzian, over its top."""

    def at(bins: np.ndarray) -> np.ndarray:
        decay = np.pi * (width + 2j * bins)
        return np.real((decay + np.expm1(-decay)) / decay**2)

    return at(bins) / at(np.zeros(1))


@functools.cache
def _shapes() -> _Shapes:
    bins, rows = np.append(_OFFSETS, 0), []
    for reach, c in itertools.product(_OUTER[1:], _SLOPES):
        shape, mass = (1 - c * np.clip(bins / reach, -1, 1)) ** -2, min(reach / 32, 1) ** ROUGHNESS
        rows.append((abs(bins) <= reach, shape, mass / 24, 0))
    for reach in (8, -8, 32, -32):  # beside a step
        one_side, mass = abs(bins - reach / 2) <= abs(reach) / 2, abs(reach / 128) ** ROUGHNESS
        rows.append((one_side, np.ones(len(bins)), mass / 24, 0))
    for (width, away), heights in _RESONANCES.items():
        for height, reach in itertools.product(heights, (8, 32)):
            shape = 1 + height * _resonance(bins - away, width)
            rows.append((abs(bins) <= max(reach, abs(away) + 4), shape, max(width, 1), width))
    fitted, values, mass, width = map(np.array, zip(*rows, strict=True))
    means = (_RINGS / _RINGS.sum(0)).T
    return _Shapes(means @ fitted.T[:-1], means @ (values.T[:-1] / values[:, -1]), mass, width)


class Verdict(NamedTuple):
    probability: Float[Array, " K"]
    density: Float[Array, " K"]  # beneath each, if it is a line


class _Given(NamedTuple):
    power: Float[Array, " cells"]
    bins: Float[Array, " K"]  # the frequency of each candidate
    heights: Float[Array, " K"]
    fade: Float[Array, " K"]
    before: Float[Array, " K"]  # the probabilities so far
    span: Float[Array, ""]
    duty: Float[Array, ""]
    looks: Float[Array, ""]


def _rings(index: Array, given: _Given, size: int, real: bool) -> tuple[Array, Array]:
    """The sums of the ordinates in each ring, and their numbers.

    Another candidate has left a hole. It is left out if that is a line, and else filled again.
    """
    own, span, dtype = take_group(given.bins, index)[:, None], given.span, given.span.dtype
    offsets, rings = _OFFSETS.astype(dtype)[None], _RINGS.astype(dtype)
    bins = own + offsets
    inside = jnp.minimum(bins, span / 2 - bins + 1) if real else span / 2 - jnp.abs(offsets)
    inside = jnp.clip(jnp.minimum(inside, jnp.abs(bins) - 0.5), 0, 1)
    cells = (bins.clip(0, span / 2) if real else bins) * size / span
    power = interpolated(given.power, cells, GROUP)

    apart = (given.bins[None] - own)[..., None]
    first, last = (x.astype(dtype)[None, None] for x in (_FIRST, _LAST))
    within = jnp.clip(jnp.minimum(apart - first, last - apart) + 1, 0, 1)
    sums = matmul(inside * power, rings) + matmul((1 - given.before) * given.heights, within)
    return sums, jnp.maximum(matmul(inside, rings) - matmul(given.before, within), 0)


def _judge_group(
    static: tuple[int, bool], index: Array, verdict: Verdict, given: _Given
) -> Verdict:
    (size, real), looks, dtype = static, given.looks, given.span.dtype
    fitted, values, mass, width = (x.astype(dtype) for x in _shapes())
    sums, counts = _rings(index, given, size, real)
    # The derivative of a quotient holds the square of its divisor, which must stay in range.
    info, height = jnp.finfo(dtype), take_group(given.heights, index)[:, None]
    height = jnp.where(jnp.greater(height, 0), height + jnp.min(given.power), 1)
    sums, counts = sums / height + max(info.eps**3, info.tiny**0.4), counts + 0.01
    weight = looks * given.duty

    # The log evidence of each shape, against a level for each ring. S is in units of the height.
    count = matmul(counts, fitted)
    density = matmul(sums, fitted / values) / count
    per_ring = weight * counts * quick_log(sums / counts)
    per_ring += quick_log(1 + _FREE_VARIANCE * weight * counts) / 2
    logs = matmul(per_ring, fitted) - weight * matmul(counts, fitted * np.log(values))
    count *= weight
    log_density, log_count = quick_log(density), quick_log(count + (looks - 1) / 2)
    logs -= count * log_density + quick_log(1 + _FREE_VARIANCE * count) / 2
    logs -= 6 * quick_log(1 + 1 / count)  # beside an end of the axis, a shape may have no ordinates
    bins = given.span / (2 if real else 1)
    logs += jnp.log(mass * jnp.where(width > 0, RESONANCE_ODDS / bins, 1))[None]

    # Times the density of log x, without a line and with one.
    ratio = looks / (count * density)
    noise = looks * (log_count + quick_log(ratio)) - (count + looks) * quick_log(1 + ratio)
    others = jnp.sum(given.before) - take_group(given.before, index)[:, None]
    odds = LINE_ODDS * (1 + others) / bins + WANDERING_ODDS * ((width > 0) & (width <= 1))[
        None
    ].astype(dtype)
    line = quick_log(odds) - 2 * jax.nn.softplus(
        log_density + jnp.log(_LEAST_STRENGTH / looks**0.5)
    )
    log_odds = jax.nn.logsumexp(logs + line, 1) - jax.nn.logsumexp(logs + noise, 1)
    probability = take_group(given.fade, index) * jax.nn.sigmoid(log_odds + lax.lgamma(looks))
    density = height[:, 0] * jnp.exp(jnp.sum(jax.nn.softmax(logs + line) * log_density, 1))
    return Verdict(
        *(put_group(*x, index) for x in zip(verdict, (probability, density), strict=True))
    )


def _judge_next(
    static: tuple, step: Array, state: tuple[Verdict, Array], given: tuple[_Given, Array]
) -> tuple[Verdict, Array]:
    """One group of one pass. The state also holds the probabilities of the pass before."""
    (verdict, before), index = state, step % jnp.maximum(given[1], 1)
    before = jnp.where(index == 0, verdict.probability, before)
    return _judge_group(static, index, verdict, given[0]._replace(before=before)), before


def _prewhitening(
    power: Array, freqs: Array, heights: Array, span: Array, size: int
) -> tuple[Float[Array, " cells"], Float[Array, " K"]]:
    """The gain of a Yule-Walker predictor of low order, at each cell and at each candidate.

    It is fitted to the periodogram, with the candidates put back at these heights.
    """
    real, dtype = len(power) < size, heights.dtype
    fft, ifft = transforms(power if real else as_complex(power))
    lags = np.arange(max(min(_WHITENING_ORDER, size // 32), 1) + 1, dtype=dtype)
    waves = turned(freqs[:, None] * lags[None])
    r = matmul(heights.astype(waves.dtype), waves) / span.astype(waves.dtype)
    r = (2 * r.real if real else r) + ifft(as_complex(power), size)[: len(lags)]
    r = (r / r[0]).at[0].set(1 + _WHITENING_LOADING * float(jnp.finfo(dtype).eps))
    k = levinson.reflection_from_autocovariances(r)
    a = levinson.polynomial_from_reflection(k * smooth_step(abs2(k), *_STEEP).astype(k.dtype))
    return abs2(fft(a, size)), abs2(matmul(waves.conj(), as_complex(a)))


def judge(found: Candidates, window: Window, size: int) -> Verdict:
    """Each candidate is judged with the others taken for noise, and then as they were judged."""
    slots, real, power = found.slots, not jnp.iscomplexobj(found.residual), found.periodogram.power
    freqs, shown = slots.freqs(window), sinusoids.shown(slots, window)
    freqs = jnp.abs(freqs) if real else freqs
    threshold = found.periodogram.threshold(freqs % 1 * size)
    if window.whitener is not None:
        # With its colour back, which shows the skirts of a resonance, the periodogram is that of
        # the record with its conditional mean in the gaps. That holds only a part of each line.
        colour, power = window.whitener.density(freqs), power * window.whitener.on_cells(size)
        threshold, shown = colour * threshold, colour * shown
    heights = shown * slots.ordinates(window, real)
    fade = smooth_step(heights / threshold, *_FADE_HEIGHTS)
    fade *= smooth_step(jnp.abs(freqs) * window.span, *_FADE_CYCLES)
    filled = jnp.minimum(heights, threshold)
    gains, gain = _prewhitening(power, freqs, filled, window.span, size)
    looks = jnp.asarray(search.looks(window.segments), fade.dtype)
    own = freqs * window.span, gain * heights, fade, fade, window.span, window.duty, looks
    given = _Given(gains * power, *own), slots.groups
    passes = jnp.minimum(jnp.sum(fade > 0, dtype=jnp.int32), _PASSES)
    step, most = functools.partial(_judge_next, (size, real)), _PASSES * len(fade) // GROUP
    start = Verdict(0 * fade, gain * threshold), fade
    verdict = repeat(step, most, passes * slots.groups, start, given)[0]
    return verdict._replace(density=jnp.where(slots.used, verdict.density / (gain * shown), 1))
