"""From Burg's reflection coefficients to their posterior.

The reflection coefficient kₘ is minus the partial autocorrelation (PARCOR) at lag m. With w windows
behind it, Fisher's z of its estimate is nearly Gaussian, and independent of the other lags:

    zₘ = √(w − 1) atanh k̂ₘ ≈ θₘ + unit noise

Any θ maps back to |k| < 1, which is a minimum-phase model (O. Barndorff-Nielsen and G. Schou, "On
the parametrization of autoregressive models by partial autocorrelations", J. Multivariate Analysis
3, 1973). So θ can be shrunk as in any problem of Gaussian means.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice import model_averaging, narrow, scale_mixture
from jaxspec.lattice.model_averaging import Table
from jaxspec.lattice.octaves import by_octave
from jaxspec.numerics.elementwise import abs2, inside

# Without its mean, a record has each k too high by about this over N (P. Shaman and R. A. Stine,
# JASA 83, 1988). That counts only where many lags are summed, as a notch at zero frequency.
_BIAS = 1.5


class Covariance(NamedTuple):
    """The posterior covariance of θ, in O(n) numbers. It is the sum of three parts.

    Attributes:
        noise: The standard deviation of k̂ at each lag, which is the unit of θ.
        lags: Variances that are independent from lag to lag.
        resonant: Variances of the first lags, which oscillate at the frequencies of `profile`.
        profile: A spectrum with a mean of one, from zero to the Nyquist frequency.
        lines: The variances of the Fourier coefficients of each octave.
    """

    noise: Float[Array, " n"]
    lags: Float[Array, " n"]
    resonant: Float[Array, " head"]
    profile: Float[Array, " f"]
    lines: tuple[Float[Array, " _bins"], ...]


class Shrunk(NamedTuple):
    reflection: Inexact[Array, " n"]
    theta: Inexact[Array, " n"]
    covariance: Covariance
    df: Float[Array, ""]
    log_evidence: Float[Array, ""]  # of z, under the diagonal and resonant priors


def _radial(function: Callable[[Array], Array], x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """Apply an odd function with slope one at zero to the modulus, and keep the phase."""
    if not jnp.iscomplexobj(x):
        return function(x)
    square: Array = abs2(x)
    tiny = square < jnp.finfo(x.dtype).eps
    radius = jnp.sqrt(jnp.where(tiny, 0.25, square))
    return x * jnp.where(tiny, 1, function(radius) / radius).astype(x.dtype)


def _tanh(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return inside(jnp.tanh(x))


def moved(k: Inexact[Array, " n"], changes: Inexact[Array, "m n"]) -> Inexact[Array, "m n"]:
    """k, after steps of these sizes along the geodesics of the unit disc, which never leave it."""
    steps, k = _radial(_tanh, changes), k[None]
    return _radial(inside, (k + steps) / (1 + k.conj() * steps))


def _faded_to_white(theta: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """θ, faded to zero where its whole energy is below that of the noise at one lag.

    The posterior mean hedges between white noise and faint structure, and so is never flat. The
    estimate with the least expected log-spectral distance is a median, which takes a side.
    """
    weight = jnp.sum(abs2(theta)) ** 2
    return theta * (weight / (1 + weight)).astype(theta.dtype)


def allowed_shrinkage(log_gain: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The share of its shrinkage that a lag keeps, given the log prediction gain of later lags.

    Those were fitted to its value before shrinkage. If they cut the prediction error by a large
    factor, they magnify any change to it, so shrinking it would distort the spectrum.
    """
    return 1 / (1 + jnp.expm1(jnp.minimum(log_gain, 20.0)) ** 2)


def limited_by_later_lags(theta: Array, z: Array, k: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    later_gain = jnp.pad(lax.cumsum(-jnp.log1p(-abs2(k[1:])), reverse=True), (0, 1))
    return z + allowed_shrinkage(later_gain).astype(z.dtype) * (theta - z)


def _outlier_variance(residual: Inexact[Array, " n"]) -> Float[Array, " n"]:
    """A variance for lags that were shrunk away though they are large, as at a faint echo.

    The largest of n squares of noise is about 2 log n. The numbers were calibrated by simulation.
    """
    energy, threshold = abs2(residual), 3 * math.log(len(residual)) - 3.5
    parts = 2 if jnp.iscomplexobj(residual) else 1
    return 1.5 * energy * jax.nn.sigmoid(parts * energy - threshold)


def _calibration(samples: Float[Array, ""]) -> Float[Array, ""]:
    """The factor on the posterior variance that gives the credible band its stated coverage.

    A posterior over sparse priors has heavy tails, so its variance overstates a central interval.
    In a short record the delta method understates it. The numbers were calibrated by simulation.
    """
    return 0.78 + 50 / samples


def shrink(burg: Inexact[Array, " n"], windows: Float[Array, " n"], table: Table) -> Shrunk:
    """The posterior of k. `windows` counts those behind each lag, and a lag with none is zero."""
    seen = windows > 1
    noise = jnp.where(seen, lax.rsqrt(jnp.where(seen, windows - 1, 1)), 0)
    unit = noise.astype(burg.dtype)
    z = _radial(jnp.arctanh, jnp.where(seen, burg, 0)) / jnp.where(seen, unit, 1)

    average = model_averaging.average(z, table)
    sparse = narrow.restored(z - _BIAS * unit, scale_mixture.refine(z, average))
    theta = _faded_to_white(sparse.mean)
    theta = jnp.where(seen, limited_by_later_lags(theta, z, _radial(_tanh, theta * unit)), 0)

    head, factor = len(average.resonant), _calibration(table.samples)
    resonant = sparse.dense_weight[:head] * average.resonant
    lags = sparse.dense_weight * average.variance + sparse.variance + abs2(theta - sparse.mean)
    lags = jnp.maximum(lags.at[:head].add(-resonant), 0) + _outlier_variance(z - theta)
    lines = by_octave(factor * sparse.lines, len(z), not jnp.iscomplexobj(z))
    variances = factor * lags, factor * resonant, average.profile, lines
    k = _radial(_tanh, theta * unit)
    return Shrunk(k, theta, Covariance(noise, *variances), sparse.df, average.log_evidence)
