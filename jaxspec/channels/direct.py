"""The direct estimate of the coherency, which the model is held against.

A vector AR model can split two unrelated rhythms of one frequency into two needles, each perfectly
coherent. And its shrinkage can drop a narrow link. Welch's average of cross-periodograms does
neither. With K independent looks at unrelated channels, its coherence exceeds c with the
probability (1 − c)^(K − 1) (G. C. Carter, "Coherence and time delay estimation", Proc. IEEE 75,
1987). K is counted from the record, as Σ|X|² Σ|Y|² / Σ|X Y*|², so a few loud stretches are a few
looks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxspec.burg import taper
from jaxspec.channels.record import Record
from jaxspec.inputs import gaps, padding
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

_PIECES = 8  # of a single record's standard length; with their overlap, up to 15 segments
_MAX_STORED = 8192  # the length of a segment times the channels, which limits what a model holds
_WIDTHS = 1, 3, 9, 27  # the bins that are averaged, in the search for a link
_BANDWIDTH = 35 / 18  # the bins of Hann's window that make one look
_OVERLAP = 18 / 19  # the looks that a segment adds, if it shares half its samples with the next


class Direct(NamedTuple):
    """At equally spaced frequencies from 0 to ½. Saved files use the names of these fields."""

    coherency: Complex[Array, "*batch bins c c"]
    looks: Float[Array, "*batch bins c c"]
    trials: Float[Array, "*batch bins c c"]  # the looks at a rhythm that lasts through each trial
    efficiency: Float[Array, "*batch"]  # the share of the samples that uneven loudness leaves
    # The coherence of whole trials, which holds ringing that outlasts a segment. From format 4 on.
    across: Float[Array, "*batch bins c c"] | None = None


class Estimate(NamedTuple):
    z: Any  # atanh of the size of the coherency
    looks: Any

    def radius(self, chance: Any) -> Any:
        """The z that unrelated channels exceed with this probability, in NumPy or JAX."""
        xp = self.looks.__array_namespace__()
        return xp.arcsinh(xp.sqrt(xp.expm1(-xp.log(chance) / xp.maximum(self.looks - 1, 0.5))))


def fisher_z(coherence: Any) -> Any:
    """atanh √coherence, with a finite slope at both ends, in NumPy or JAX."""
    xp, eps = coherence.__array_namespace__(), jnp.finfo(coherence.dtype).eps
    return xp.arctanh(xp.sqrt(xp.clip(coherence, eps**2, 1 - 2 * eps)))


def _across(y: Float[Array, "c trials N"], size: int) -> Float[Array, "bins c c"]:
    """Folding a trial onto `size` samples gives its own transform, at fewer frequencies."""
    folded = jnp.pad(y, ((0, 0), (0, 0), (0, -y.shape[2] % size))).reshape(*y.shape[:2], -1, size)
    x = jnp.fft.rfft(folded.sum(2)).transpose(2, 0, 1)
    power = jnp.sum(abs2(x), 2) + jnp.finfo(y.dtype).tiny ** 0.25
    return abs2(matmul(x, x.conj().mT)) / (power[:, :, None] * power[:, None])


def estimate(record: Record, efficiency: Float[Array, ""]) -> Direct:
    (size, trials, _), most = record.y.shape, padding.standard_length(*record.runs.shape)
    half = max(min(most, trials * most // _PIECES, _MAX_STORED // size) // 2, 2)
    length = jnp.maximum(gaps.extent(record.runs > 0), 2 * half)
    count, steps = (length + half // 2) // half - 1, jnp.arange(most // half, dtype=jnp.int32)
    step, rest = jnp.divmod(length - 2 * half, parts := jnp.maximum(count - 1, 1))
    starts = jnp.where(steps < count, steps * step + steps * rest // parts, 0)
    samples = starts[:, None] + np.arange(2 * half, dtype=np.int32)[None]
    dtype, stretches = record.y.dtype, gaps.stretches(record.runs > 0)
    window = (np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** 2).astype(dtype)
    # A trial may start with a hit, which a window that rises from zero would hide.
    flat = (steps == 0)[:, None] & ((np.arange(2 * half) < half) & (trials > 1))[None]
    window = jnp.where((steps < count)[:, None], jnp.where(flat, 1, window[None]), 0)
    y = record.y * taper.for_burg(stretches, dtype).weights(0)[None]  # or a gap's edges would leak

    def add(sums: tuple, trial: Float[Array, "c N"]) -> tuple[tuple, None]:
        x = jnp.fft.rfft(trial[:, samples] * window[None]).transpose(2, 0, 1)
        cross, power = matmul(x, x.conj().mT), abs2(x)
        terms = cross, matmul(power, power.mT), abs2(cross)
        return tuple(a + b for a, b in zip(sums, terms, strict=True)), None

    zero = jnp.zeros((half + 1, size, size), dtype)
    start = zero.astype(np.result_type(dtype, np.complex64)), zero, zero
    cross, by_segment, by_trial = scan(add, start, y.swapaxes(0, 1))[0]
    power = jnp.diagonal(cross.real, 0, 1, 2)
    tiny = jnp.finfo(dtype).tiny ** 0.5
    powers = power[:, :, None] * power[:, None] + tiny
    looks = powers / (by_segment + tiny) * jnp.where(count > 1, _OVERLAP, 1)
    real = np.isin(np.arange(half + 1), (0, half))[:, None, None]  # a real ordinate is half a look
    looks = jnp.where(real, looks / 2, looks)
    # Near one, the chance for a few rhythms of steady size has half the exponent of Gaussian ones.
    whole = powers / (by_trial + tiny)
    whole = 1 + (whole - 1) * whole / (whole + 3)
    by_trial = jnp.minimum(looks, whole) if trials > 1 else looks
    across = _across(y, 2 * half) if trials > 1 else jnp.zeros_like(looks)
    return Direct(cross / jnp.sqrt(powers).astype(cross.dtype), looks, by_trial, efficiency, across)


def _sums(x: Array, width: int) -> Array:
    """Over the `width` bins about each, or those of them that exist."""
    totals = jnp.cumsum(jnp.pad(x, [(width // 2 + 1, width // 2), (0, 0), (0, 0)]), 0)
    return totals[width:] - totals[:-width]


def smoothed(direct: Direct) -> Estimate:
    """At each of several bandwidths, along the second axis.

    A burst that is shorter than a segment ties neighbouring bins together, so a band has fewer
    looks than its bins have.
    """
    found = [(direct.coherency, direct.looks)]
    weights = jnp.minimum(direct.looks, jnp.mean(direct.looks, 0, keepdims=True))
    for width in (x for x in _WIDTHS[1:] if x < len(weights)):
        total = _sums(weights, width)
        mean = _sums(weights.astype(direct.coherency.dtype) * direct.coherency, width)
        found.append((mean / total.astype(mean.dtype), total * direct.efficiency / _BANDWIDTH))
    coherency, looks = (jnp.stack(x, 1) for x in zip(*found, strict=True))
    return Estimate(fisher_z(abs2(coherency)), looks)
