"""The posterior of θ, averaged over the diagonal and the resonant priors by their evidence.

With z = θ + unit noise and θ ~ N(0, K), let G = K (I + K)⁻¹. Then

    log evidence = −½ log det(I + K) − ½ zᴴ(I − G) z      E[θ | z] = G z      Cov[θ | z] = G

and the log evidence is twice that for complex z. K is a prior of the table times N, so that only
its eigenvalues depend on the record.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxspec.core.linalg import abs2, from_parts, matmul, parts_of
from jaxspec.lattice import priors

PROFILE_SIZE = 64  # of the FFT on whose frequencies the resonant variance is given


class Smooth(NamedTuple):
    mean: Inexact[Array, " n"]
    gain: Float[Array, " n"]  # the diagonal of G
    variance: Float[Array, " n"]  # at each lag, the spread between the priors included
    resonant: Float[Array, " head"]  # the part of that variance which has a frequency
    profile: Float[Array, " f"]  # how that part lies over frequency, with a mean of one
    log_evidence: Float[Array, ""]
    log_weights: Float[Array, " priors"]  # each prior's mass times its evidence


def _profiles(table: priors.Resonant) -> Float[np.ndarray, "priors rank f"]:
    return np.abs(np.fft.rfft(table.vectors, PROFILE_SIZE)) ** 2


def log_masses(order: int) -> Float[np.ndarray, " priors"]:
    tables = priors.diagonal(order), priors.resonant(min(order, priors.HEAD))
    return np.concatenate([table.log_mass for table in tables])


def average(z: Inexact[Array, " n"], samples: Float[Array, ""], tilt: Array | int = 0) -> Smooth:
    """`samples` is N, which scales the priors. `tilt` is added to the logs of their masses."""
    dtype, order, head = samples.dtype, len(z), min(len(z), priors.HEAD)
    diagonal, resonant = priors.diagonal(order), priors.resonant(head)
    x, energy = parts_of(z), abs2(z)

    # The misfits are sums of what a prior leaves over, so that no large terms cancel.
    variances = samples * diagonal.variances.astype(dtype)
    binned = jax.ops.segment_sum(energy, diagonal.bins, variances.shape[1], True)
    widths = np.bincount(diagonal.bins).astype(dtype)
    misfit = matmul(1 / (1 + variances), binned) + matmul(jnp.log1p(variances), widths)

    values, vectors = samples * resonant.values.astype(dtype), resonant.vectors.astype(dtype)
    along = matmul(x[:, :head], vectors.reshape(-1, head).T).reshape(len(x), *values.shape)
    gains = values / (1 + values)
    left = jnp.sum(energy[:head]) - jnp.sum(gains[None] * along**2, axis=(0, 2))
    ringing = left + jnp.sum(energy[head:]) + jnp.sum(jnp.log1p(values), axis=1)

    log_mass = log_masses(order).astype(dtype) + tilt
    log_weights = -len(x) / 2 * jnp.concatenate([misfit, ringing]) + log_mass
    plain, rings = jnp.split(jax.nn.softmax(log_weights), [len(misfit)])

    shrink = variances / (1 + variances)
    gain, square = (matmul(plain, g)[diagonal.bins] for g in (shrink, shrink**2))
    weights = (rings[:, None] * gains).ravel()
    mixed = matmul(weights[None] * along.reshape(len(x), -1), vectors.reshape(-1, head))
    mean = (gain[None] * x).at[:, :head].add(mixed)
    means = matmul((gains[None] * along).swapaxes(0, 1), vectors)  # by prior, part and lag
    within = matmul(weights, (vectors**2).reshape(-1, head))
    second = (square * energy).at[:head].add(matmul(rings, jnp.sum(means**2, axis=1)))
    between = jnp.maximum(second - jnp.sum(mean**2, axis=0), 0)
    gain = gain.at[:head].add(within)

    profile = matmul(weights, _profiles(resonant).reshape(len(weights), -1).astype(dtype))
    profile /= jnp.sum(within) + jnp.finfo(dtype).eps
    evidence = jax.nn.logsumexp(log_weights)
    return Smooth(from_parts(mean), gain, gain + between, within, profile, evidence, log_weights)
