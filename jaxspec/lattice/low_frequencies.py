"""The variance of the log spectrum at low frequencies, where the priors can hide a slow rise.

An octave that starts at c cycles holds only c ordinates, so 1/f noise that rises out of a white
floor is faint at every lag, and is shrunk away. What was shrunk away is summed again here, in
windows that are as wide as their distance from zero frequency. Each sum measures the log of the
truth over the model. Its prior is zero or a mixture of scales, at even odds, and its posterior mean
square widens the band. Its posterior mean would add more noise to the curve than it takes out.

A saved model's band is worked out from these numbers, so they are part of the file format.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxspec.numerics.elementwise import abs2, phasor
from jaxspec.numerics.linalg import matmul

# Above this frequency an octave spans few lags, which the diagonal priors allow for.
_HIGHEST = 1 / 32
_PER_OCTAVE = 2
_WIDTH = 0.35  # the standard deviation of a window, over its frequency
# Below this frequency an error is likelier, and larger than the sums show, since a few poles stand
# in for a power law there. That adds up to one to the variance, and half as much where the sums
# show `_UNSEEN`. The numbers were calibrated by simulation.
_SLOW, _UNSEEN = 0.002, 0.2
_VARIANCES, _MASSES = np.array([0, 0.1, 0.5, 2, 8]), np.array([4, 1, 1, 1, 1])


def centres(order: int, real: bool) -> Float[np.ndarray, " knots"]:
    """The rising frequencies of the windows, down to where the lags can tell no more apart."""
    steps = np.arange(math.ceil(_PER_OCTAVE * math.log2(2 * _HIGHEST * order + 1)) + 1)
    freqs = _HIGHEST * 2 ** (-steps[::-1] / _PER_OCTAVE)
    return freqs if real else np.append(-freqs[::-1], freqs)


def variances(
    residual: Inexact[Array, " n"], noise: Float[Array, " n"], phases: Complex[Array, " knots"]
) -> Float[Array, " knots"]:
    """`residual` is what was shrunk away, in units of the `noise`. `phases` are those of b* / b."""
    real, dtype = not jnp.iscomplexobj(residual), noise.dtype
    freqs = centres(len(noise), real)
    turns = jnp.outer(freqs.astype(dtype), jnp.arange(1, len(noise) + 1).astype(dtype))
    weights = 2 * noise[None] * jnp.exp(-2 * (np.pi * _WIDTH * turns) ** 2)
    effects = weights.astype(phases.dtype) * phases[:, None] * phasor(turns)
    effects = effects.real if real else effects
    square = matmul(effects, residual).real ** 2
    own = jnp.sum(abs2(effects), 1) / (1 if real else 2) + jnp.finfo(dtype).eps
    prior = _VARIANCES.astype(dtype)[:, None]
    total = prior + own[None]
    slow = 1 / (1 + np.abs(freqs) / _SLOW)
    masses = _MASSES[:, None] * np.where(prior == 0, (1 - slow) ** 2, 1)
    logs = np.log(masses).astype(dtype) - (square[None] / total + jnp.log(total)) / 2
    gains = prior / total
    found = jnp.sum(jax.nn.softmax(logs, 0) * gains * (gains * square[None] + own[None]), 0)
    unseen = slow.astype(dtype) * found / (found + _UNSEEN)
    return (found + unseen) * (1 - (freqs / _HIGHEST) ** 2).astype(dtype)
