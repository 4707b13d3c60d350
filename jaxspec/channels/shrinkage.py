"""Shrinking the matrix reflection coefficients.

Each entry of Θ, as a sequence over the lags, is shrunk as the coefficients of one channel are. The
prior is hierarchical: a prior of the table gains mass where other entries favour it. The entries on
the diagonal share their masses as one class, and the rest as another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.channels import narrow
from jaxspec.channels.burg import Burg
from jaxspec.channels.links import Links
from jaxspec.lattice import model_averaging, scale_mixture
from jaxspec.lattice.narrow import restored
from jaxspec.lattice.shrinkage import allowed_shrinkage, limited_by_later_lags
from jaxspec.numerics.elementwise import inside, safe_max
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import in_groups

Entries = Float[Array, "c c n"]

_ROUNDS = 2
_TABLE_WEIGHT = 2.0  # the table's own masses count as much as the choices of this many entries
_AT_ONCE = 256  # entries


class Shrunk(NamedTuple):
    theta: Entries
    variance: Entries
    reflection: Float[Array, "c n"]  # of each channel alone


def standardized(
    found: Burg, alone: Float[Array, "c n"], order: Array, inflation: Float[Array, "c c n+1"]
) -> tuple[Entries, Float[Array, "c n"], Entries]:
    """Θ, and that of each channel `alone`, in units of their noise; which is zero past the order.

    Each stage uses up one window for each channel.
    """
    lag = jnp.arange(1, len(found.windows) + 1, dtype=jnp.int32)
    spent = len(inflation) * (lag - 1)[None, None]
    left = jnp.maximum(found.windows[None, None] - spent.astype(found.windows.dtype) - 1, 1)
    left /= inflation[..., 1:]
    z = jnp.moveaxis(found.lattice.theta, 0, -1) * jnp.sqrt(left)
    own = jnp.arctanh(inside(alone)) * jnp.sqrt(left.diagonal().T)
    return z, own, jnp.where((lag <= order)[None, None], lax.rsqrt(left), 0)


def _each(function: Callable, *entries: Array) -> Array:
    flat = tuple(x.reshape(-1, x.shape[2]) for x in entries)
    found = in_groups(lambda x: function(*x), flat, _AT_ONCE)
    return found.reshape(*entries[0].shape[:2], *found.shape[1:])


def _shared_masses(
    z: Entries, weights: Array, table: model_averaging.Table
) -> Float[Array, "c c priors"]:
    """How the others in its class scale each entry's masses, as in a Dirichlet process."""
    alone = _each(lambda z: model_averaging.average(z, table).weights, z)
    size, alone = len(z), alone.reshape(-1, alone.shape[-1])
    masses = _TABLE_WEIGHT * jnp.exp(table.log_mass)
    own, counted = np.eye(size, dtype=bool).ravel(), weights.ravel()
    classes, factors = np.stack([own, ~own]).astype(z.dtype), 1
    for _ in range(_ROUNDS):
        chosen = alone * factors
        chosen *= (counted / jnp.sum(chosen, 1))[:, None]
        others = matmul(classes.T, matmul(classes, chosen)) - chosen
        factors = 1 + jnp.maximum(others, 0) / masses[None]
    return jnp.reshape(factors, (size, size, -1))


def _allowed_shrinkage(theta: Entries) -> Float[Array, "1 1 n"]:
    """How much of its shrinkage a lag keeps: little, if the later lags predict much of any channel.

    As with one channel, those were fitted to its value before shrinkage. Every stage mixes the
    channels, so a change to any entry reaches the valleys of the most predictable one. The rule is
    that of one channel; only the gain is found another way, since Θ² stands in for −log(1 − k²).
    """

    def after(axis: int) -> Array:
        cut = jnp.sum(theta**2, axis, keepdims=True)
        return lax.cumsum(cut, 2, reverse=True) - cut

    return allowed_shrinkage(safe_max(jnp.concatenate(after(0) + after(1)))[None, None])


def shrink(
    z: Entries, own: Float[Array, "c n"], noise: Entries, links: Links, samples: Array
) -> Shrunk:
    """The posterior of Θ, and of each channel's `own` θ. The priors scale with the `samples`."""
    table = model_averaging.table(z.shape[-1], samples)

    def moments(
        z: Float[Array, " n"], mass_factors: Float[Array, " priors"]
    ) -> Float[Array, "3 n"]:
        first = model_averaging.average(z, table, mass_factors)
        # The variance that is kept here has no frequency, so it cannot allow for a slow rise.
        second = restored(z, scale_mixture.refine(z, first), slow_rise=False)
        lines = jnp.sum(second.lines) / max(len(second.lines), 1)
        # The entries agree too firmly on where their tails end. So the variance between the
        # priors is set to the largest that is possible with this mean gain.
        widest = first.gain * (1 + (1 - first.gain) * z**2)
        return jnp.stack(
            [second.mean, second.dense_weight * widest + second.variance + lines, first.mean]
        )

    masses, own_noise = _shared_masses(z, links.weights, table), noise.diagonal().T
    both = jnp.vstack([z, own[None]]), jnp.vstack([masses, masses.diagonal().T[None]])
    (mean, variance, broad), (own_mean, _, _) = (
        jnp.moveaxis(x, 2, 0) for x in jnp.split(_each(moments, *both), [len(z)])
    )
    own = jax.vmap(limited_by_later_lags)(own_mean[0], own, jnp.tanh(own_mean[0] * own_noise))
    residual, unexplained = ((z - x) * jnp.sign(noise) for x in (mean, broad))
    spared, added = narrow.spared(residual, unexplained, links.broad, links.places)
    mean, variance = mean + spared, variance + added
    allowed = _allowed_shrinkage(mean * noise)
    theta, variance = (z + allowed * (mean - z)) * noise, (1 + allowed * (variance - 1)) * noise**2
    return Shrunk(theta, variance, inside(jnp.tanh(own * own_noise)))
