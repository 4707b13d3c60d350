"""The sparse stage: in each octave of lags, a Gaussian scale mixture competes with the average.

A narrow peak is a long sinusoid in θ, and so a few large Fourier coefficients of an octave. An
echo, or a comb of harmonics, is a few large lags. In either basis the entries x are taken to be
independent, each with a variance v, noise included, that is drawn from a fixed list:

    p(x) = Σᵥ πᵥ N(x; 0, v)        E[θ | x] = x Σᵥ p(v | x) (1 − 1 / v)

That is a Gaussian scale mixture (D. F. Andrews and C. L. Mallows, JRSS B 36, 1974). A sparse prior
π puts most entries on one variance, and a small share on much larger ones. Each is weighed by its
evidence against the dense hypothesis, that all entries of the octave have one variance. As far as
that hypothesis wins, the result of `model_averaging` stands.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice.model_averaging import Average
from jaxspec.lattice.octaves import octaves
from jaxspec.numerics.elementwise import abs2, quick_log
from jaxspec.numerics.linalg import matmul

VARIANCES = np.array([1, 1.2, 1.6, 2.5, 5, 12, 40, 200, 2e3, 5e4])
SPARSE_SHARES = (0.002, 0.01, 0.05, 0.2)  # of the entries, on variances at least 4 times as large
# The prior log odds of sparsity in an octave: in its Fourier coefficients, and in its lags.
LOG_ODDS = (-3.5, -3.5)
_MIN_LOG_LIKELIHOOD = -40.0  # below that of the likeliest variance; its square is a normal float32


class Sparse(NamedTuple):
    mean: Inexact[Array, " n"]
    df: Float[Array, ""]
    dense_weight: Float[Array, " n"]  # the weight that the model average keeps at each lag
    variance: Float[Array, " n"]  # what single lags add to the variance that is kept
    lines: Float[Array, " bins"]  # what lines add, at the frequencies of each octave in turn
    gain: Float[Array, " bins"]  # the share of z that is kept at those frequencies


@functools.cache
def mixing_weights() -> Float[np.ndarray, "priors variances"]:
    """π, for each of some equally likely priors. The larger variances share theirs as v^−0.3."""
    rows = []
    for usual, share in itertools.product(VARIANCES, SPARSE_SHARES):
        larger = (4 * usual <= VARIANCES) * VARIANCES**-0.3
        if larger.any():
            rows.append((1 - share) * (usual == VARIANCES) + share * larger / larger.sum())
    return np.array(rows)


class _Likelihoods(NamedTuple):
    """The likelihoods of all entries, each relative to that of its likeliest variance.

    The entries run along the last axis, so that `vmap` leaves long rows and little to transpose.
    """

    energy: Float[Array, " e"]  # |x|²
    logs: Float[Array, "variances e"]
    values: Float[Array, "variances e"]
    mixed: Float[Array, "priors e"]  # under each sparse prior

    def log_bayes_factors(self, counts: Float[np.ndarray, "groups e"]) -> Array:
        """Of each sparse prior's share of the evidence, against the dense hypothesis, by group."""
        counts = counts.astype(self.energy.dtype)
        dense, sparse = (matmul(x, counts.T).T for x in (self.logs, quick_log(self.mixed)))
        log_share = math.log(dense.shape[1] / sparse.shape[1])
        return sparse - jax.nn.logsumexp(dense, axis=1, keepdims=True) + log_share

    def moments(self, weights: Float[Array, "priors e"]) -> tuple[Array, Array]:
        """Each entry's gain and posterior variance, summed over the priors with these weights."""
        dtype = weights.dtype
        posterior = matmul(mixing_weights().T.astype(dtype), weights / self.mixed) * self.values
        gains = (1 - 1 / VARIANCES).astype(dtype)
        gain = matmul(gains, posterior)
        mean = gain / (jnp.sum(posterior, axis=0) + jnp.finfo(dtype).eps)
        between = jnp.sum(posterior * (gains[:, None] - mean[None]) ** 2, axis=0)
        return gain, gain + self.energy * between


def _likelihoods(energy: Float[Array, " e"], parts: Float[np.ndarray, " e"]) -> _Likelihoods:
    """`parts` counts the real numbers in each entry."""
    variances = VARIANCES.astype(energy.dtype)[:, None]
    logs = energy[None] / variances + np.log(variances)
    logs *= (-parts[None] / 2).astype(energy.dtype)
    logs -= jnp.max(lax.stop_gradient(logs), axis=0, keepdims=True)
    values = jnp.exp(jnp.maximum(logs, _MIN_LOG_LIKELIHOOD))
    return _Likelihoods(energy, logs, values, matmul(mixing_weights().astype(energy.dtype), values))


class _Groups(NamedTuple):
    """The Fourier coefficients of each octave in turn, and then the lags of each."""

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


def _by_octave(x: Array, order: int, real: bool) -> zip:
    """Each octave, with its own part of the Fourier coefficients of all."""
    bank = octaves(order)
    ends = np.cumsum([len(octave.bin_counts(real)) for octave in bank[:-1]], dtype=int)
    return zip(bank, jnp.split(x, ends), strict=True)


def refine(z: Inexact[Array, " n"], average: Average) -> Sparse:
    """The posterior of θ, given z and its posterior under the diagonal and resonant priors."""
    real, order, dtype = not jnp.iscomplexobj(z), len(z), average.gain.dtype
    bank = octaves(order)
    if not bank:
        ones = jnp.ones(order, dtype)
        return Sparse(average.mean, jnp.sum(average.gain), ones, 0 * ones, ones[:0], ones[:0])
    c, groups = jnp.concatenate([octave.transform(z) for octave in bank]), _groups(order, real)
    entries = _likelihoods(jnp.concatenate([abs2(c), abs2(z)]), groups.parts)
    shares = groups.shares.astype(dtype)

    # The posterior probability of each sparse prior, in each basis and octave.
    odds = entries.log_bayes_factors(groups.counts).reshape(2, len(bank), -1)
    odds += np.array(LOG_ODDS, dtype)[:, None, None]
    log_total = jax.nn.softplus(jax.nn.logsumexp(odds, (0, 2)))
    weights = jnp.exp(odds - log_total[None, :, None]).reshape(2 * len(bank), -1)
    sparsity = matmul(jnp.tile(1 - jnp.exp(-log_total), 2), shares)[len(c) :]
    dense_weight = jnp.maximum(1 - sparsity, 0)

    moments = entries.moments(matmul(weights.T, shares))
    (line_gain, lag_gain), (lines, variance) = (jnp.split(x, [len(c)]) for x in moments)
    parts = _by_octave(line_gain.astype(c.dtype) * c, order, real)
    mean = sum(octave.restore(x, order, real) for octave, x in parts)
    mean += dense_weight.astype(z.dtype) * average.mean + lag_gain.astype(z.dtype) * z
    lag_gain += dense_weight * average.gain
    df = (1 + real) * matmul(line_gain, groups.counts.sum(0)[: len(c)].astype(dtype))
    on_bins, on_lags = shares[: len(bank), : len(c)], shares[len(bank) :, len(c) :]
    gain = line_gain + matmul(matmul(on_lags, lag_gain) / on_lags.sum(1), on_bins)
    return Sparse(mean, df + jnp.sum(lag_gain), dense_weight, variance, lines, gain)
