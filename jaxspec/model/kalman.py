"""The exact innovations of a record with gaps, by Kalman's filter (Jones, 1980).

The state is the last n values. Its covariance is zero but for those that were missing. Sample t < n
has the predictor of order t, so no matrix of autocovariances is formed, which rounding would spoil.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.numerics import levinson
from jaxspec.numerics.levinson import delay
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan


def innovations(
    k: Inexact[Array, " n"],
    y: Inexact[Array, " N"],
    seen: Bool[Array, " N"],
    stds: Float[Array, " N"],
) -> tuple[Inexact[Array, " N"], Float[Array, " N"]]:
    """The standardized errors of predicting y from what was `seen` before, and their deviations.

    `stds` are those deviations in a record with no gap.
    """
    size, unit = min(len(k), len(y)) + 1, stds[-1]
    k = jnp.pad(k[: size - 1], (0, len(y) + 1 - size))

    def step(state: tuple, given: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (mean, covariance, forward, backward), (k, y, seen, variance) = state, given
        mean, covariance = delay(mean), delay(delay(covariance).T).T
        cross = -matmul(covariance, forward.conj())  # of the past with the new value
        variance -= jnp.sum(forward * cross).real
        cross = cross.at[0].set(variance.astype(cross.dtype))
        covariance = covariance.at[:, 0].set(cross).at[0].set(cross.conj())
        predicted = -jnp.sum(forward * mean)
        error, gain = y - predicted, jnp.where(seen, cross / cross[0], 0)
        state = mean.at[0].set(predicted) + gain * error, covariance - jnp.outer(gain, cross.conj())
        return (*state, *levinson.lattice_stage(forward, delay(backward), k)), (error, variance)

    one = levinson.impulse(size, y.dtype)
    given = k, y / unit.astype(y.dtype), seen, (stds / unit) ** 2
    errors, variances = scan(step, (0 * one, jnp.zeros((size, size), y.dtype), one, one), given)[1]
    return errors / jnp.sqrt(variances).astype(y.dtype), unit * jnp.sqrt(variances)
