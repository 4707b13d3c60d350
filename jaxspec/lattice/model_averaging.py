"""Bayesian model averaging: the posterior of θ under each prior of the table, weighed by evidence.

With z = θ + unit noise and θ ~ N(0, K), let G = K (I + K)⁻¹. Then

    log evidence = −½ log det(I + K) − ½ zᴴ(I − G) z      E[θ | z] = G z      Cov[θ | z] = G

and the log evidence is twice that for complex z. K is a prior of the table times N, so that only
its eigenvalues depend on the record. See J. A. Hoeting, D. Madigan, A. E. Raftery and C. T.
Volinsky, "Bayesian model averaging: a tutorial", Statistical Science 14 (1999).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice import priors
from jaxspec.numerics import gathers
from jaxspec.numerics.elementwise import abs2, from_parts, parts_of
from jaxspec.numerics.linalg import matmul

PROFILE_SIZE = 64  # of the FFT on whose frequencies the resonant variance is given


class Table(NamedTuple):
    """The priors at one N. Records of one length share it."""

    samples: Float[Any, ""]
    log_mass: Float[Any, " priors"]  # the diagonal priors come first
    log_det: Float[Any, " priors"]  # of I + K
    residual_gain: Float[Any, "bins diagonal"]  # I − G
    powers: Float[Any, "diagonal 2*bins"]  # G, and then G²
    vectors: Float[Any, "resonant rank head"]
    gains: Float[Any, "resonant rank"]  # the eigenvalues of G
    marginals: Float[Any, "resonant head+f"]  # the diagonal of G, by lag and then by frequency


class Average(NamedTuple):
    mean: Inexact[Array, " n"]
    gain: Float[Array, " n"]  # the diagonal of G
    variance: Float[Array, " n"]  # at each lag, with the variance between the priors
    resonant: Float[Array, " head"]  # the part of that variance which has a frequency
    profile: Float[Array, " f"]  # how that part lies over frequency, with a mean of one
    log_evidence: Float[Array, ""]
    weights: Float[Array, " priors"]  # the posterior probability of each


@functools.cache
def _energies(head: int, families: priors.Families) -> Float[np.ndarray, "resonant rank head+f"]:
    vectors = priors.resonant(head, families).vectors
    return abs2(np.concatenate([vectors, np.fft.rfft(vectors, PROFILE_SIZE)], -1))


def table(order: int, samples: Float[Any, ""]) -> Table:
    """The table at N = `samples`, in its library and precision."""
    families = priors.DEFAULT
    xp, head, dtype = samples.__array_namespace__(), min(order, priors.RESONANT_LAGS), samples.dtype
    diagonal, resonant = priors.diagonal(order, families), priors.resonant(head, families)
    variances, values = (samples * x.astype(dtype) for x in (diagonal.variances, resonant.values))
    widths, gains = np.bincount(diagonal.bins).astype(dtype), values / (1 + values)
    log_det = xp.concat([(xp.log1p(variances) * widths[None]).sum(1), xp.log1p(values).sum(1)])
    product = np.matmul if xp is np else matmul
    marginals = product(gains[:, None], _energies(head, families).astype(dtype, copy=False))[:, 0]
    vectors = resonant.vectors.astype(dtype, copy=False)
    residual_gain = 1 / (1 + variances)
    powers = xp.concat([variances * residual_gain, (variances * residual_gain) ** 2], axis=1)
    log_mass = np.concatenate([diagonal.log_mass, resonant.log_mass]).astype(dtype)
    return Table(samples, log_mass, log_det, residual_gain.T, powers, vectors, gains, marginals)


def average(z: Inexact[Array, " n"], table: Table, mass_factors: Array | None = None) -> Average:
    """The averaged posterior. `mass_factors` scales the priors' masses, but not in the evidence."""
    dtype, order, head = table.residual_gain.dtype, len(z), table.vectors.shape[-1]
    x, energy, bins = parts_of(z), abs2(z), priors.lag_bins(order)

    # The misfits are sums of what a prior leaves over, so that no large terms cancel.
    misfit = matmul(gathers.sums(energy, bins), table.residual_gain)
    along = matmul(table.vectors, x[:, :head].T)
    shrunk = table.gains[..., None] * along
    resonant_misfit = (
        jnp.sum(energy[:head]) - jnp.sum(shrunk * along, (1, 2)) + jnp.sum(energy[head:])
    )
    misfits = jnp.concatenate([misfit, resonant_misfit]) + table.log_det
    log_weights = -len(x) / 2 * misfits + table.log_mass
    weights = jax.nn.softmax(log_weights)
    if mass_factors is not None:
        weights *= mass_factors / matmul(weights, mass_factors)
    diagonal, resonant = jnp.split(weights, [len(misfit)])

    gain, square = gathers.rising(matmul(diagonal, table.powers).reshape(2, -1), bins)
    means = matmul(shrunk.mT, table.vectors).reshape(len(resonant), -1)  # by prior; part and lag
    mean = (gain[None] * x).at[:, :head].add(matmul(resonant, means).reshape(-1, head))
    second = (square * energy).at[:head].add(matmul(resonant, means**2).reshape(-1, head).sum(0))
    between = jnp.maximum(second - jnp.sum(mean**2, axis=0), 0)
    within, profile = jnp.split(matmul(resonant, table.marginals), [head])
    gain = gain.at[:head].add(within)
    profile /= jnp.sum(within) + jnp.finfo(dtype).eps
    evidence = jax.nn.logsumexp(log_weights)
    return Average(from_parts(mean), gain, gain + between, within, profile, evidence, weights)
