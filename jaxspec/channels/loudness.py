"""The sandwich variance of `burg.loudness`, for each entry of the matrix reflection coefficients.

Entry [i, j] at lag m is noisier if channel i tends to be loud m samples after channel j is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.burg.loudness import by_lag, relative_power
from jaxspec.channels import burg, matrices
from jaxspec.channels.record import Record
from jaxspec.numerics.fourier import cross_correlations
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

_PILOT_ORDER = 8  # a higher one would fit the noise of a short, loud stretch, and so hide it
# Even so it hides up to half, by this multiple of its coefficients for each effective sample. That
# was calibrated by simulation.
_HIDDEN = 5.0


def inflation(record: Record, found: burg.Burg) -> Float[Array, "c c n+1"]:
    """The variance of each entry, over that at a steady loudness. Lag 0 is that of R₀."""
    size, (whitener, theta) = len(record.y), found.lattice

    def step(errors: Array, theta: Array) -> tuple[Array, None]:
        return burg.raised(errors, matrices.rotation(theta)), None

    start = jnp.tile(matmul(whitener, record.y.reshape(size, -1)), (2, 1))
    stages = min(_PILOT_ORDER, len(theta))
    errors = scan(step, start, theta[:stages])[0][:size]
    whole = record.runs.ravel() > jnp.minimum(record.order, stages)
    power = jax.vmap(relative_power, (0, None))(errors, whole).reshape(record.y.shape)
    pairs = jnp.append(found.windows[0], found.windows)
    each = jax.vmap(lambda sums: by_lag(sums, pairs))
    seen = cross_correlations(power, len(pairs), each).swapaxes(0, 1)
    spent = size * stages * (seen - 1) / jnp.maximum(pairs[0], 1)
    return seen * (1 + jnp.tanh(_HIDDEN * spent))
