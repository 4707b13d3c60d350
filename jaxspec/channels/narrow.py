"""Links in narrow bands, which add little to any one lag.

The entries [i, j] and [j, i] of Θ, in units of their noise, are the two sides of a
cross-correlation function. Under a lag window of half-length L, its transform X(f) is unit noise,
or with a link of about the width 1 / L at f it has the variance 1 + v. So the Bayes factor of that
link is

    exp(|X|² v / (1 + v)) / (1 + v)

Every octave of widths is equally likely, and so is every frequency.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxspec.inputs.padding import next_rung
from jaxspec.numerics.elementwise import abs2

Entries = Float[Array, "c c n"]

_STRENGTH = 10.0  # v
_SHORTEST = 16  # lags; the priors over the lags find a wider link
_REACH = 1.25  # of a link from where it is found, in units of 1 / L
_BESIDE = 0.3  # the prior odds of a narrow link beside a broad one
_MOST_ODDS = 10.0
_SURE = 12.0  # log odds, to which higher ones are cut so that an FFT can sum them


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each width: the lag window, the largest variance of X, and the transform of its reach."""
    size = 4 * next_rung(order)
    lags, freqs = np.fft.fftfreq(size, 1 / size), np.fft.fftfreq(size)
    halves = order / 2 ** np.arange(max(math.log2(order / _SHORTEST), 0) + 0.01)[:, None]
    windows = np.cos(np.pi / 2 * np.minimum(np.abs(lags) / (halves + 1), 1)) ** 2
    windows /= np.linalg.norm(windows, axis=1, keepdims=True)
    # Towards zero and the Nyquist frequency X turns real, with all its variance in one part.
    largest = 1 + np.abs(np.fft.fft(windows**2)[:, 2 * np.arange(size // 2 + 1) % size])
    reach = np.cos(np.pi / 2 * np.minimum(np.abs(freqs) * halves / _REACH, 1)) ** 2
    return windows, largest, np.fft.ifft(reach).real * size


def _two_sided(x: Entries, middle: Float[Array, "c c"]) -> Float[Array, "c c size"]:
    empty = jnp.zeros(
        (*middle.shape, _tables(x.shape[2])[0].shape[1] - 2 * x.shape[2] - 1), x.dtype
    )
    return jnp.concatenate([middle[..., None], x, empty, x.swapaxes(0, 1)[..., ::-1]], 2)


def _log_factors(x: Entries, middle: Float[Array, "c c"]) -> Float[Array, "c c widths f"]:
    """Each link's Bayes factor, times its share of the prior."""
    windows, largest, _ = (table.astype(x.dtype)[None, None] for table in _tables(x.shape[2]))
    spectra: Complex = jnp.fft.rfft(_two_sided(x, middle)[:, :, None] * windows)
    price = math.log((1 + _STRENGTH) * largest.size)
    return abs2(spectra) / largest * (_STRENGTH / (1 + _STRENGTH)) - price


def log_bayes_factor(z: Entries, middle: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """Of a link in some narrow band. `middle` holds the correlations at lag 0."""
    return jax.nn.logsumexp(_log_factors(z, middle), (2, 3))


def spared(
    residual: Entries, unexplained: Entries, broad: Float[Array, "c c"]
) -> tuple[Entries, Float[Array, "c c"]]:
    """The part of what was shrunk away that lies in narrow links; and their share of the band.

    They are looked for in what the smooth priors leave `unexplained`. Given that a pair is linked,
    a narrow link is the likelier, the lower the log odds of a `broad` one are.
    A channel's own entry is spared wherever it has a link, or its coherence would be too high.
    """
    size, _, order = residual.shape
    zeros, own = jnp.zeros((size, size), residual.dtype), jnp.eye(size, dtype=bool)[..., None]
    logs, reach = _log_factors(unexplained, zeros), _tables(order)[2].astype(residual.dtype)
    widths = jax.nn.softmax(jax.nn.logsumexp(logs, 3), 2)
    prior = (_BESIDE + _MOST_ODDS * jax.nn.sigmoid(-broad - math.log(_MOST_ODDS))) * len(reach)
    odds = jnp.exp(jnp.minimum(logs + jnp.log(prior / math.comb(size, 2))[..., None, None], _SURE))
    odds = jnp.fft.rfft(jnp.fft.irfft(odds) * reach[None, None]).real
    gain = jnp.where(own, 0, jnp.sum(widths[..., None] * odds**2 / (1 + odds**2), 2))
    gain = jnp.where(own, jnp.max(gain, 1, keepdims=True), gain)
    spectra = jnp.fft.rfft(_two_sided(residual, zeros))
    return jnp.fft.irfft(gain.astype(spectra.dtype) * spectra)[..., 1 : order + 1], gain.mean(2)
