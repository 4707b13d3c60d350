"""In each octave of lags, let a few lines or a few single lags replace the smooth posterior.

A line in the spectrum is a sinusoid in θ, and so a few large Fourier coefficients of an octave. An
echo, or a comb of harmonics, is a few large lags. Either way the prior makes the entries
independent, each a mixture of Gaussians, so the evidence is a product and the mean is a gain on
each entry. Sparsity is weighed against the hypothesis that all entries have one variance. Where
that wins, the smooth posterior stands.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice import priors
from jaxspec.lattice.model_averaging import Smooth
from jaxspec.lattice.octaves import octaves
from jaxspec.numerics.elementwise import abs2, quick_log
from jaxspec.numerics.linalg import matmul

_LEAST_LOG_LIKELIHOOD = -40.0  # below the likeliest level's; its square is a normal float32


class Sparse(NamedTuple):
    mean: Inexact[Array, " n"]
    df: Float[Array, ""]
    kept: Float[Array, " n"]  # the weight that the smooth posterior keeps at each lag
    variance: Float[Array, " n"]  # what single lags add to the smooth variance that is kept
    lines: Float[Array, " bins"]  # what lines add, at the frequencies of each octave in turn


class _Entries(NamedTuple):
    """Entries of given energies. Their likelihoods are relative to that of the likeliest level.

    The entries run along the last axis, so that `vmap` leaves long rows and little to transpose.
    """

    energy: Float[Array, " e"]
    log_levels: Float[Array, "levels e"]
    levels: Float[Array, "levels e"]
    mixed: Float[Array, "priors e"]  # under each sparse prior

    def log_odds(self, counts: Float[np.ndarray, "groups e"]) -> Float[Array, "groups priors"]:
        """Of each sparse prior against the dense ones, in each group of entries."""
        counts = counts.astype(self.energy.dtype)
        dense, sparse = (matmul(x, counts.T).T for x in (self.log_levels, quick_log(self.mixed)))
        log_mass = priors.SPARSE_LOG_ODDS + math.log(dense.shape[1] / sparse.shape[1])
        return sparse - jax.nn.logsumexp(dense, axis=1, keepdims=True) + log_mass

    def moments(self, weights: Float[Array, "priors e"]) -> tuple[Array, Array]:
        """Each entry's gain and variance, summed over the priors with these weights."""
        dtype = weights.dtype
        posterior = matmul(priors.sparse().T.astype(dtype), weights / self.mixed) * self.levels
        shrink = (1 - 1 / priors.LEVELS).astype(dtype)
        gain = matmul(shrink, posterior)
        mean = gain / (jnp.sum(posterior, axis=0) + jnp.finfo(dtype).eps)
        between = jnp.sum(posterior * (shrink[:, None] - mean[None]) ** 2, axis=0)
        return gain, gain + self.energy * between


def _entries(energy: Float[Array, " e"], parts: Float[np.ndarray, " e"]) -> _Entries:
    """`parts` counts the real numbers in each entry."""
    variances = priors.LEVELS.astype(energy.dtype)[:, None]
    logs = energy[None] / variances + np.log(variances)
    logs *= (-parts[None] / 2).astype(energy.dtype)
    logs -= jnp.max(lax.stop_gradient(logs), axis=0, keepdims=True)
    levels = jnp.exp(jnp.maximum(logs, _LEAST_LOG_LIKELIHOOD))
    return _Entries(energy, logs, levels, matmul(priors.sparse().astype(energy.dtype), levels))


class _Groups(NamedTuple):
    """The waves of each octave in turn, and then its lags. The entries come in that order too."""

    parts: Float[np.ndarray, " e"]
    shares: Float[np.ndarray, "groups e"]  # of each entry that belongs to a group
    counts: Float[np.ndarray, "groups e"]  # under one: the windows overlap, and the FFTs are padded


@functools.cache
def _groups(order: int, real: bool) -> _Groups:
    bank = octaves(order)
    counts = [x.bin_counts(real) for x in bank]
    owner = np.repeat(np.arange(len(bank)), list(map(len, counts)))
    shares = np.zeros((2, len(bank), len(owner) + order))
    shares[0, owner, np.arange(len(owner))] = 1
    shares[1, :, len(owner) :] = [x.padded(x.window**2, order) for x in bank]
    shares = shares.reshape(2 * len(bank), -1)
    parts = np.repeat([2, 1 if real else 2], [len(owner), order])
    return _Groups(parts, shares, shares * np.concatenate([*counts, np.ones(order)]))


def refine(z: Inexact[Array, " n"], averaged: Smooth) -> Sparse:
    real, order, dtype = not jnp.iscomplexobj(z), len(z), averaged.gain.dtype
    bank = octaves(order)
    if not bank:
        ones = jnp.ones(order, dtype)
        return Sparse(averaged.mean, jnp.sum(averaged.gain), ones, 0 * ones, ones[:0])
    c = jnp.concatenate([octave.transform(z) for octave in bank])
    groups, counts = _groups(order, real), [x.bin_counts(real) for x in bank]
    entries = _entries(jnp.concatenate([abs2(c), abs2(z)]), groups.parts)
    # In each octave, both kinds of sparsity compete with the smooth posterior.
    odds = entries.log_odds(groups.counts).reshape(2, len(bank), -1)
    total = jax.nn.softplus(jax.nn.logsumexp(odds, (0, 2)))
    weights = jnp.exp(odds - total[None, :, None]).reshape(2 * len(bank), -1)
    gain, spread = entries.moments(matmul(weights.T, groups.shares.astype(dtype)))
    sparsity = matmul(jnp.tile(1 - jnp.exp(-total), 2), groups.shares.astype(dtype))[len(c) :]
    (by_wave, by_lag), (lines, variance) = (jnp.split(x, [len(c)]) for x in (gain, spread))
    ends = np.cumsum([len(x) for x in counts[:-1]], dtype=int)

    # The later lags were fitted to the unshrunk earlier ones. To cut the skirts of a line out of an
    # octave would turn its phase against theirs, and so shift the line and change its power.
    energies = zip(bank, jnp.split(by_wave * abs2(c), ends), strict=True)
    near = jnp.concatenate([x.blur(energy, priors.SKIRT_WIDTH, real) for x, energy in energies])
    leakage = matmul(jnp.sum(weights, 1), groups.shares.astype(dtype))[: len(c)] - by_wave
    leakage *= near**2 / (near**2 + priors.SKIRT_ENERGY**2)
    by_wave, lines = by_wave + leakage, lines + leakage
    pieces = jnp.split(by_wave.astype(c.dtype) * c, ends)
    mean = sum(x.restore(piece, order, real) for x, piece in zip(bank, pieces, strict=True))
    df = (1 + real) * matmul(by_wave, np.concatenate(counts).astype(dtype))

    kept = jnp.maximum(1 - sparsity, 0)
    mean += kept.astype(z.dtype) * averaged.mean + by_lag.astype(z.dtype) * z
    return Sparse(mean, df + jnp.sum(kept * averaged.gain + by_lag), kept, variance, lines)
