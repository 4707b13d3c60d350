"""How likely each pair of channels is to be related at all.

The lattice starts by mixing its channels. In coloured ones, a chance correlation is then undone by
the later stages, so none of it can be shrunk away. So the joint fit is averaged with the fits of
the channels alone, and each link has a weight that rises with its posterior odds.

The odds need numbers that are unit noise for independent channels of any colour. At the first
lags those are partial correlations: of one channel with the other's past, given its own. At the
later ones the lattice's own coefficients serve.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.fft import next_fast_len

from jaxspec.channels import narrow
from jaxspec.channels.matrices import Square
from jaxspec.channels.record import Record
from jaxspec.lattice import priors
from jaxspec.numerics.elementwise import abs2, inside
from jaxspec.numerics.levinson import delay
from jaxspec.numerics.linalg import cholesky, matmul, solve_lower
from jaxspec.numerics.whiteness import correlated_lag

FIRST_LAGS = 8
_LOADING_ULPS = 256.0
_CLIP = 2.0  # mean sizes
_MATERIAL = 0.01  # a squared correlation; in a long record, less is significant but changes little
_LINE_FALSE_ALARM = 0.005
_CERTAIN = 1e3  # standard errors
_SIGNIFICANT = 25.0  # a Bayes factor of narrow links that about one record of noise in 200 reaches


class Links(NamedTuple):
    weights: Square  # positive semidefinite, with ones on the diagonal
    linked: Bool[Array, "c c"]  # the verdict of a test
    probability: Square
    broad: Square  # the log odds of a link that is not narrow
    places: narrow.Places  # the log prior of where a narrow one lies


def _products(record: Record, lags: Array, most: int) -> Float[Array, "c c h+1 h+1"]:
    """The mean of yᵢ[t − k] yⱼ[t − l]. The last place is lag 0, and lags past `lags` are empty."""
    size, whole = len(record.y), record.runs.ravel() > lags
    copies = [record.y.reshape(size, -1)]
    for _ in range(most):
        copies.append(delay(copies[-1]))
    lag = np.roll(np.arange(most + 1, dtype=np.int32), -1)
    x = jnp.stack([copies[k] for k in lag], 1)
    x = jnp.where(whole[None, None] & (lag <= lags)[None, :, None], x, 0).reshape(-1, len(whole))
    sums = matmul(x, x.T).reshape(size, most + 1, size, most + 1).swapaxes(1, 2)
    return sums / jnp.maximum(jnp.sum(whole), 1).astype(x.dtype)


def _partial(own: Array, cross: Array, other: Array) -> Float[Array, " h+1"]:
    """One channel's partial correlations with the other's past, and last with its present."""
    h, sums = len(own) - 1, jnp.block([[own, cross], [cross.T, other]])
    sums += _LOADING_ULPS * jnp.finfo(sums.dtype).eps * jnp.eye(len(sums), dtype=sums.dtype)
    rest = np.delete(np.arange(len(sums), dtype=np.int32), h)
    parts = solve_lower(cholesky(sums[rest][:, rest]), sums[rest, h])
    left = sums[h, h] - jnp.cumsum(parts**2) + parts**2
    return (parts / jnp.sqrt(left))[h:]


def _log_odds(z: Float[Array, "c c n"], samples: Array) -> Float[Array, "c c"]:
    """The log Bayes factor of the diagonal priors together, against all of z being noise."""
    table = priors.diagonal(z.shape[-1], priors.DEFAULT)
    variances = samples * table.variances.astype(z.dtype)
    members = np.eye(variances.shape[1], dtype=z.dtype)[table.bins]
    gains = matmul(matmul(z**2, members), (variances / (1 + variances)).T)
    prices = matmul(jnp.log1p(variances), members.sum(0))
    log_mass = (table.log_mass - np.logaddexp.reduce(table.log_mass)).astype(z.dtype)
    return jax.nn.logsumexp(gains / 2 + (log_mass - prices / 2)[None, None], -1)


def find(
    record: Record,
    z: Float[Array, "c c n"],
    alone: Float[Array, "c n"],
    inflation: Float[Array, "c c n+1"],
) -> Links:
    """From the correlation of each pair over its lags, and in narrow bands.

    z is from the lattice of all the channels, and allows for the `inflation` of its variance.
    `alone` is the same for each channel by itself.
    """
    size, most = len(z), min(FIRST_LAGS, z.shape[-1])
    lags = jnp.minimum(record.order, most)
    sums, count = _products(record, lags, most), jnp.sum(record.runs > lags).astype(z.dtype)
    own = sums[np.arange(size), np.arange(size)]
    sums = jnp.where(jnp.eye(size, dtype=bool)[..., None, None], 0, sums)
    r = jax.vmap(jax.vmap(_partial, (None, 0, 0)), (0, 0, None))(own, sums, own)
    first = jnp.arctanh(inside(r)) * jnp.sqrt(jnp.maximum(count - 2 * lags.astype(z.dtype) - 3, 1))
    first /= jnp.sqrt(jnp.roll(inflation[..., : most + 1], -1, -1))
    # Rounding gives NaN only where one channel all but predicts another.
    first = jnp.where(jnp.eye(size, dtype=bool)[..., None], 0, jnp.nan_to_num(first, nan=_CERTAIN))
    z, middle = z.at[..., :most].set(first[..., :-1]), (first[..., -1] + first[..., -1].T) / 2
    odds = _log_odds(z, count) + _log_odds(first[..., -1:], count) / 2
    in_lags = odds + odds.T - math.log(size - 1)
    places = narrow.log_prior(alone)
    in_bands = narrow.log_bayes_factor(z, middle, places) - math.log(math.comb(size, 2))
    odds = jnp.logaddexp(in_lags, in_bands)
    linked = (in_lags > 0) | (in_bands > math.log(_SIGNIFICANT))
    # The least error comes from a median, which takes a side; so the odds count twice.
    return Links(
        _closure(jax.nn.sigmoid(2 * odds)),
        _closure(linked),
        _closure(jax.nn.sigmoid(odds)),
        in_lags,
        places,
    )


def _closure(links: Array) -> Array:
    """The weakest link of the best path between each pair. Such a matrix is an ultrametric."""
    links = jnp.maximum(links, jnp.eye(len(links), dtype=links.dtype))
    for _ in range((len(links) - 2).bit_length()):
        links = jnp.max(jnp.minimum(links[:, :, None], links[None]), 1)
    return links


def with_lines(
    linked: Array, covariance: Complex[Array, "K c c"], likely: Bool[Array, "K c"], trials: int
) -> Bool[Array, "c c"]:
    """Also the pairs that share a line. Over trials, its phases must agree too well for chance."""
    power = jnp.diagonal(covariance.real, 0, 1, 2)
    powers = power[:, :, None] * power[:, None]
    both = likely[:, :, None] & likely[:, None]
    least = 1 - _LINE_FALSE_ALARM ** (1 / (trials - 1)) if trials > 1 else 0.5
    return _closure(linked | jnp.any(both & (abs2(covariance) > least * powers), 0))


def lag_beyond(errors: Float[Array, "c N"], order: Array, span: Array) -> Array:
    """The lag past the order at which two channels' errors correlate most, if clearly; or else 0.

    They are clipped, so that two chance spikes are no correlation. Lags of up to half the `span` of
    the samples are searched. What a correlation also has at the opposite lag does not count: that
    is a period or an echo that the channels share.
    """
    (size, length), count = errors.shape, jnp.maximum(jnp.sum(errors[0] != 0), 1)
    count, max_lag = count.astype(errors.dtype), length // 2
    most = _CLIP * jnp.sum(jnp.abs(errors), 1, keepdims=True) / count
    errors = jnp.clip(errors, -most, most)
    errors /= jnp.linalg.norm(errors, axis=1, keepdims=True) + jnp.finfo(errors.dtype).tiny
    spectra = jnp.fft.rfft(errors, points := next_fast_len(length + max_lag, real=True))

    def largest(spectrum: Array) -> Float[Array, " max_lag"]:
        sums = jnp.fft.irfft(spectra * spectrum.conj()[None], points)
        ahead, behind = sums[:, :max_lag], jnp.roll(sums[:, ::-1], 1, 1)[:, :max_lag]
        return jnp.max(jnp.minimum(ahead**2, (ahead - behind) ** 2), 0)

    cross = jnp.max(jax.lax.map(largest, spectra), 0)
    lags, most = jnp.arange(max_lag, dtype=jnp.int32), jnp.maximum(span // 2, 1)
    beyond = jnp.where((lags > order) & (lags < most) & (cross > _MATERIAL), cross, 0)
    return correlated_lag(count * beyond, size**2 * most.astype(count.dtype))
