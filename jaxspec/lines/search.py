"""The search for candidates: tops of the periodogram that stand out from those around them.

Each round fits the candidates so far, and looks for more in what they leave. The background is a
geometric mean, which other lines hardly raise. The search is lenient, and `evidence.py` decides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from jaxspec.lines import implicit, sinusoids
from jaxspec.lines.sinusoids import GROUP, LEAST_BINS, LEAST_CYCLES, Slots
from jaxspec.lines.window import Segments, Window
from jaxspec.numerics.elementwise import quick_log
from jaxspec.numerics.gathers import interpolated
from jaxspec.numerics.waves import in_units
from jaxspec.runtime.loops import when_on_cpu, while_loop
from jaxspec.runtime.stragglers import only_if

MAX_LOOKS = 16  # with more segments, the shape of the background is less certain than its level
_BLOCK = 4  # cells of the periodogram, of which a bin has two or three
# The blocks on each side: that are left out of the background, that give a near one, and the least
# and the most that give a wide one.
_CORE, _NEAR, _WIDE = 1, 7, (16, 64)
# The ordinates of noise that exceed the wide threshold, in a record; and their share, for the near.
_WIDE_EXCEEDANCES, _NEAR_EXCEEDANCES = 0.045, 0.008
# The log of the wide background over the near one, at most. More comes from a resonance nearby.
_MOST_ABOVE = 0.3
# What a candidate takes from the log of its block, if it was only noise. Without that put back, the
# background would sink in each round, until a whole resonance was carved into candidates.
_HOLE = 3.0
_PAIR = 1.5  # the independent ordinates that two neighbouring cells are worth
_SIDELOBE_MARGIN = 3.0
_NYQUIST_BINS = 0.35  # a top so near the Nyquist frequency is put there
_MAX_ROUNDS, _MAX_SWEEPS = 12, 8
_LEAST_PROPOSED = 16  # tops in a round, since some are only sidelobes


class Search(NamedTuple):
    """What the shapes depend on."""

    slots: int
    size: int  # of the periodogram's FFT, at least twice the span
    gaps: bool  # whether sidelobes can be high at any distance


class Periodogram(NamedTuple):
    power: Float[Array, " cells"]
    log_threshold: Float[Array, " blocks"]  # at the centre of each block, and of one more each side

    def threshold(self, cells: Float[Array, " k"]) -> Float[Array, " k"]:
        """The height that makes a top a candidate."""
        return jnp.exp(interpolated(self.log_threshold, (cells + 0.5) / _BLOCK + 0.5, GROUP))


def looks(segments: Any) -> Any:
    """The number of exponential variables that an ordinate is taken to be the mean of."""
    return segments * MAX_LOOKS / (segments + MAX_LOOKS - 1)


def _cells(slots: Slots, window: Window, size: int) -> Float[Array, " K"]:
    return slots.freqs(window) % 1 * size


def _counts(used: Bool[Array, " K"], places: Float[Array, " K"], size: int) -> Array:
    """The candidates at each whole place. Sums of whole numbers repeat exactly, on a GPU too."""
    below, share = jnp.divmod(jnp.round(256 * places).astype(jnp.int32), 256)
    shares = jnp.where(used[None], jnp.stack([256 - share, share]), 0)
    counts = jnp.zeros(size, jnp.int32).at[jnp.stack([below, below + 1])].add(shares)
    return counts.astype(places.dtype) / 256


def _log_factor(share: float, window: Window) -> Float[Array, ""] | float:
    """From the geometric mean of noise to the height that this share of its ordinates exceeds."""
    counts = np.unique(np.geomspace(1, len(window.weights), 32))
    quantiles = special.gammainccinv(looks(counts), share) / looks(counts)
    logs = np.log(quantiles * _PAIR * counts) - special.digamma(_PAIR * counts)
    if len(logs) == 1:
        return float(logs[0])
    return jnp.interp(window.segments, *np.array([counts, logs], window.span.dtype))


def _periodogram(slots: Slots | None, residual: Segments, window: Window, size: int) -> Periodogram:
    real = not jnp.iscomplexobj(residual)
    # The record's largest value is one, and the rounding of a line's amplitude is itself a line.
    rounding = window.rounding**2 * window.span / 16
    power = window.periodogram(residual, size) + rounding
    wide, blocks = int(np.clip(size // 128, *_WIDE)), -(-len(power) // _BLOCK)
    margin = _BLOCK * (wide + 1)
    ends = margin, margin + _BLOCK * blocks - len(power)
    # A fit empties single cells, which would pull the mean of the logs far down.
    pairs = jnp.pad(power, ends, "reflect" if real else "wrap").reshape(-1, 2).mean(1)
    logs = quick_log(pairs).reshape(-1, _BLOCK // 2).mean(1)
    if slots is not None:
        places = (_cells(slots, window, size) + margin + 0.5) / _BLOCK - 0.5
        logs += _HOLE * _counts(slots.used, places, len(logs))

    def sums(reach: int) -> Array:
        part = logs[wide - reach : len(logs) - wide + reach]
        return lax.reduce_window(part, 0.0, lax.add, (2 * reach + 1,), (1,), "VALID")

    near, far = ((sums(x) - sums(_CORE)) / (2 * (x - _CORE)) for x in (_NEAR, wide))
    share = _WIDE_EXCEEDANCES / (size / 4 if real else size / 2)
    far = jnp.minimum(far, near + _MOST_ABOVE) + _log_factor(share, window)
    return Periodogram(power, jnp.maximum(near + _log_factor(_NEAR_EXCEEDANCES, window), far))


def _tops(found: Periodogram, window: Window, size: int, real: bool) -> tuple[Array, Array]:
    """The frequency of the top at each cell, by a parabola; and its log height, if it is high."""
    logs = quick_log(jnp.pad(found.power, 1, "reflect" if real else "wrap"))
    rise, fall = logs[1:-1] - logs[:-2], logs[1:-1] - logs[2:]
    is_top = (rise > 0) & (fall >= 0)
    offset = (rise - fall) / jnp.where(is_top, 2 * (rise + fall), 1)
    log_height = logs[1:-1] + jnp.minimum(offset * (rise - fall) / 4, 0.25)
    freqs = (jnp.arange(len(rise)).astype(logs.dtype) + offset) / size
    freqs = freqs if real else freqs - jnp.round(freqs)
    limit = jnp.repeat(found.log_threshold, _BLOCK)
    limit = sum(limit[i + _BLOCK // 2 :][: len(rise)] for i in range(_BLOCK)) / _BLOCK
    is_top &= (log_height > limit) & (jnp.abs(freqs) * window.span > LEAST_CYCLES)
    return freqs, jnp.where(is_top, log_height, -jnp.inf)


def has_candidates(plan: Search, y: Segments, window: Window) -> Bool[Array, ""]:
    """Whether the first round of the search proposes any."""
    found = _periodogram(None, window.detrended(y), window, plan.size)
    return jnp.any(_tops(found, window, plan.size, not jnp.iscomplexobj(y))[1] > -jnp.inf)


def _proposed(
    slots: Slots, freqs: Array, log_heights: Array, window: Window, sidelobe: Array, real: bool
) -> Slots:
    """With the highest of these tops that there is room for. A sidelobe waits for a later round."""
    count, dtype = len(slots.used), freqs.dtype
    most = min(max(count, _LEAST_PROPOSED), len(freqs) // GROUP * GROUP)
    cells = lax.top_k(log_heights.astype(jnp.float32), most)[1]
    freqs, logs, old = freqs[cells], log_heights[cells], slots.freqs(window)
    if real:
        freqs = jnp.where((0.5 - freqs) * window.span < _NYQUIST_BINS, 0.5, freqs)
    zeros = jnp.zeros((most, slots.amplitudes.shape[1]), slots.amplitudes.dtype)
    new = Slots(in_units(freqs), jnp.zeros(most, dtype), zeros, jnp.isfinite(logs))
    if window.whitener is not None:
        # Gaps leave less of a wave in a valley. There the lower of two aliases may be the more
        # significant, and they are harder to tell apart.
        left = sinusoids.information(new, window) * window.whitener.density(freqs)
        logs, sidelobe = logs - jnp.log(left), sidelobe / jnp.outer(left, left).clip(max=1) ** 2

    def bins_to(others: Array) -> Array:
        apart = freqs[:, None] - others[None]
        return jnp.abs(apart - jnp.round(apart)) * window.span

    is_new = new.used & ~jnp.any(slots.used[None] & (bins_to(old) < LEAST_BINS), 1)
    leak = jnp.maximum(sidelobe, 1 / (np.pi * bins_to(freqs).clip(0.1)) ** 2)
    rank = jnp.argsort(jnp.argsort(-logs.astype(jnp.float32)))
    higher = (rank[None] < rank[:, None]) & is_new[None]
    is_new &= ~jnp.any(higher & (logs[:, None] < logs[None] + jnp.log(_SIDELOBE_MARGIN * leak)), 1)
    is_new &= jnp.cumsum(is_new, dtype=jnp.int32) <= count - jnp.sum(slots.used, dtype=jnp.int32)

    both = jax.tree.map(lambda *x: jnp.concatenate(x), slots, new._replace(used=is_new))
    keys = jnp.append(jnp.abs(old) if real else old, freqs)
    order = jnp.argsort(jnp.where(both.used, keys, 1).astype(jnp.float32))[:count]
    return jax.tree.map(lambda x: x[order], both)


class Candidates(NamedTuple):
    slots: Slots
    residual: Segments  # without them all, and without a straight line
    periodogram: Periodogram  # of that


class _Round(NamedTuple):
    found: Candidates
    number: Int[Array, ""]
    going: Bool[Array, ""]


def search(plan: Search, y: Segments, window: Window, wanted: Bool[Array, ""]) -> Candidates:
    """The candidates of a record whose largest value is one, at their least-squares values."""
    real, dtype = not jnp.iscomplexobj(y), window.weights.dtype
    sidelobe = window.highest_sidelobe(plan.size) if plan.gaps else jnp.zeros((), dtype)
    eps = jnp.finfo(dtype).eps

    def background(slots: Slots, found: Periodogram) -> Float[Array, " K"]:
        return found.threshold(_cells(slots, window, plan.size))

    def advance(last: _Round) -> _Round:
        (slots, residual, before), count = last.found, last.number + 1
        tolerance = max(eps**0.7, 1000 * eps) * background(slots, before)
        sweeps = jnp.where(last.going, _MAX_SWEEPS, 0)
        slots, residual, change, *_ = sinusoids.relaxed(slots, residual, window, tolerance, sweeps)

        def look() -> tuple[Slots, Periodogram, Array]:
            found = _periodogram(slots, residual, window, plan.size)
            freqs, heights = _tops(found, window, plan.size, real)
            more = when_on_cpu(
                jnp.any(heights > -jnp.inf) & (count < _MAX_ROUNDS),
                lambda: _proposed(slots, freqs, heights, window, sidelobe, real),
                slots,
            )
            # The background falls as a strong line is fitted, and then asks for more steps.
            rough = jnp.any(change > 1e-3 * background(slots, found)) & (count < _MAX_ROUNDS)
            return more, found, jnp.any(more.used != slots.used) | rough

        more, found, going = only_if(last.going, look, (slots, before, last.going))
        return _Round(Candidates(more, residual, found), count, going)

    empty = Slots.empty(plan.slots, len(y), dtype)
    cells = plan.size // 2 + 1 if real else plan.size
    blank = Periodogram(jnp.zeros(cells, dtype), jnp.zeros(-(-cells // _BLOCK) + 2, dtype))
    start = _Round(Candidates(empty, window.detrended(y), blank), jnp.int32(0), wanted)
    return while_loop(lambda last: last.going, advance, start, window).found


def as_function(
    plan: Search, slots: Slots, residual: Segments, y: Segments, window: Window
) -> Candidates:
    """What the search found, with its derivatives in the record and the window."""
    slots, residual = implicit.least_squares(slots, residual, y, window)
    return Candidates(slots, residual, _periodogram(slots, residual, window, plan.size))
