"""In each octave of lags, let a few lines or a few single lags replace the smooth posterior.

A line in the spectrum is a sinusoid in θ, and so a few large Fourier coefficients of an octave. An
echo, or a comb of harmonics, is a few large lags. Either way the prior makes the entries
independent, each a mixture of Gaussians, so the evidence is a product and the mean is a gain on
each entry. Sparsity is weighed against the hypothesis that all entries have one variance. Where
that wins, the smooth posterior stands.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.core.linalg import abs2, matmul
from jaxspec.lattice import priors
from jaxspec.lattice.octaves import octaves
from jaxspec.lattice.smooth import Smooth

_LEAST_LOG_LIKELIHOOD = -40.0  # below the likeliest level's; its square is a normal float32


class Sparse(NamedTuple):
    mean: Inexact[Array, " n"]
    df: Float[Array, ""]
    kept: Float[Array, " n"]  # the weight that the smooth posterior keeps at each lag
    variance: Float[Array, " n"]  # what single lags add to the smooth variance that is kept
    lines: Float[Array, " bins"]  # what lines add, at the frequencies of each octave in turn


class _Entries(NamedTuple):
    """Entries of given energies. Their likelihoods are relative to that of the likeliest level."""

    energy: Float[Array, " e"]
    log_levels: Float[Array, "e levels"]
    levels: Float[Array, "e levels"]
    mixed: Float[Array, "e priors"]  # under each sparse prior

    def log_odds(self, counts: list[np.ndarray], starts: Sequence[int]) -> Float[Array, "o priors"]:
        """Of each sparse prior against the dense ones, in each octave.

        An octave's entries begin at its start, and each counts for less than one, since the
        windows overlap and the FFTs are padded.
        """
        logs = jnp.concatenate([self.log_levels, jnp.log(self.mixed)], axis=1)
        sums = [
            matmul(count.astype(logs.dtype), logs[start : start + len(count)])
            for count, start in zip(counts, starts, strict=True)
        ]
        dense, sparse = jnp.split(jnp.stack(sums), [len(priors.LEVELS)], axis=1)
        log_mass = priors.SPARSE_LOG_ODDS + math.log(dense.shape[1] / sparse.shape[1])
        return sparse - jax.nn.logsumexp(dense, axis=1, keepdims=True) + log_mass

    def moments(self, weights: Float[Array, "e priors"]) -> tuple[Array, Array]:
        """Each entry's gain and variance, summed over the priors with these weights."""
        dtype = weights.dtype
        posterior = matmul(weights / self.mixed, priors.sparse().astype(dtype)) * self.levels
        shrink = (1 - 1 / priors.LEVELS).astype(dtype)
        gain = matmul(posterior, shrink)
        mean = gain / (jnp.sum(weights, axis=1) + jnp.finfo(dtype).eps)
        between = jnp.sum(posterior * (shrink[None] - mean[:, None]) ** 2, axis=1)
        return gain, gain + self.energy * between


def _entries(energy: Float[Array, " e"], parts: int) -> _Entries:
    """`parts` is the number of real numbers in an entry."""
    variances = priors.LEVELS.astype(energy.dtype)[None]
    logs = -parts / 2 * (energy[:, None] / variances + np.log(variances))
    logs -= jnp.max(lax.stop_gradient(logs), axis=1, keepdims=True)
    levels = jnp.exp(jnp.maximum(logs, _LEAST_LOG_LIKELIHOOD))
    return _Entries(energy, logs, levels, matmul(levels, priors.sparse().T.astype(energy.dtype)))


def refine(z: Inexact[Array, " n"], smooth: Smooth) -> Sparse:
    real, order, dtype = not jnp.iscomplexobj(z), len(z), smooth.gain.dtype
    bank = octaves(order)
    if not bank:
        ones = jnp.ones(order, dtype)
        return Sparse(smooth.mean, jnp.sum(smooth.gain), ones, 0 * ones, ones[:0])
    c = jnp.concatenate([octave.transform(z) for octave in bank])
    counts, shares = [x.bin_counts(real) for x in bank], [x.window**2 for x in bank]
    sizes = [len(count) for count in counts]
    waves, lags = _entries(abs2(c), 2), _entries(abs2(z), 1 if real else 2)
    odds = [
        jnp.zeros((len(bank), 1), dtype),
        waves.log_odds(counts, np.cumsum([0, *sizes[:-1]]).tolist()),
        lags.log_odds(shares, [octave.start for octave in bank]),
    ]
    weights = jax.nn.softmax(jnp.concatenate(odds, axis=1), axis=1)
    for_waves, for_lags = jnp.split(weights[:, 1:], 2, axis=1)

    owner, ends = np.repeat(np.arange(len(bank), dtype=np.int32), sizes), np.cumsum(sizes[:-1])
    by_wave, lines = waves.moments(for_waves[owner])
    # The later lags were fitted to the unshrunk earlier ones. To cut the skirts of a line out of an
    # octave would turn its phase against theirs, and so shift the line and change its power.
    energies = zip(bank, jnp.split(by_wave * waves.energy, ends), strict=True)
    near = jnp.concatenate([x.blur(energy, priors.SKIRT_WIDTH, real) for x, energy in energies])
    skirts = jnp.sum(for_waves, axis=1)[owner] - by_wave
    skirts *= near**2 / (near**2 + priors.SKIRT_ENERGY**2)
    by_wave, lines = by_wave + skirts, lines + skirts
    pieces = jnp.split(by_wave.astype(c.dtype) * c, ends)
    mean = sum(x.restore(piece, order, real) for x, piece in zip(bank, pieces, strict=True))
    df = (1 + real) * matmul(by_wave, np.concatenate(counts).astype(dtype))

    cover = np.stack([x.padded(x.window**2, order) for x in bank], axis=1).astype(dtype)
    by_lag, variance = lags.moments(matmul(cover, for_lags))
    kept = jnp.maximum(1 - matmul(cover, 1 - weights[:, 0]), 0)
    mean += kept.astype(z.dtype) * smooth.mean + by_lag.astype(z.dtype) * z
    return Sparse(mean, df + jnp.sum(kept * smooth.gain + by_lag), kept, variance, lines)
