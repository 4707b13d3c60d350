"""From Burg's reflection coefficients to their posterior.

With w whole windows behind it, zₘ = √(w − 1) atanh k̂ₘ is about θₘ plus unit Gaussian noise, and
independent of the other lags. Any θ maps back to |k| < 1, which is a minimum-phase model.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxspec.lattice import model_averaging, priors, scale_mixture
from jaxspec.numerics.elementwise import abs2, inside


class Covariance(NamedTuple):
    """The posterior covariance of θ, in O(n) numbers. It is the sum of three parts.

    Attributes:
        noise: The deviation of k̂ at each lag, which is the unit of θ.
        lags: Variances that are independent from lag to lag.
        resonant: Variances of the first lags, which oscillate at the frequencies of `profile`.
        profile: A spectrum with a mean of one, from zero to the Nyquist frequency.
        lines: The variances of the Fourier coefficients of each octave in turn.
    """

    noise: Float[Array, " n"]
    lags: Float[Array, " n"]
    resonant: Float[Array, " head"]
    profile: Float[Array, " f"]
    lines: Float[Array, " bins"]


class Shrunk(NamedTuple):
    reflection: Inexact[Array, " n"]
    theta: Inexact[Array, " n"]
    covariance: Covariance
    df: Float[Array, ""]
    log_evidence: Float[Array, ""]  # of z, under the smooth priors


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


def _without_faint_shape(theta: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """Go to white noise if all of θ weighs less than the noise of one lag.

    The mean hedges between white noise and faint structure, and so is never flat. The estimate
    with the least expected log-spectral distance is a median, which takes the likelier side.
    """
    weight = jnp.sum(abs2(theta)) ** 2
    return theta * (weight / (1 + weight)).astype(theta.dtype)


def _protected(theta: Array, z: Array, k: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """Undo the shrinkage of a lag as far as the lags after it predict much.

    Those were fitted to its value before shrinkage. If they cut the prediction error by a large
    factor, they magnify any change to it, and its noise is far below one.
    """
    cut = -jnp.log1p(-abs2(k))
    after = jnp.pad(lax.cumsum(cut[1:], reverse=True), (0, 1))
    trust = 1 / (1 + jnp.expm1(jnp.minimum(after, 20.0)) ** 2)
    return z + trust.astype(z.dtype) * (theta - z)


def _overlooked(left: Inexact[Array, " n"]) -> Float[Array, " n"]:
    """A variance for lags that were shrunk away though they stand out, as a faint echo does."""
    energy = abs2(left)
    threshold = priors.OVERLOOKED_SLOPE * math.log(len(left)) + priors.OVERLOOKED_OFFSET
    doubt = jax.nn.sigmoid((2 if jnp.iscomplexobj(left) else 1) * energy - threshold)
    return priors.OVERLOOKED_FACTOR * doubt * energy


def shrink(
    burg: Inexact[Array, " n"], windows: Float[Array, " n"], table: model_averaging.Table
) -> Shrunk:
    """`windows` counts those behind each lag. A lag with none is zero."""
    seen = windows > 1
    noise = jnp.where(seen, lax.rsqrt(jnp.where(seen, windows - 1, 1)), 0)
    unit = noise.astype(burg.dtype)
    z = _radial(jnp.arctanh, jnp.where(seen, burg, 0)) / jnp.where(seen, unit, 1)

    first = model_averaging.average(z, table)
    second = scale_mixture.refine(z, first)
    theta = _without_faint_shape(second.mean)
    theta = jnp.where(seen, _protected(theta, z, _radial(_tanh, theta * unit)), 0)

    head = len(first.resonant)
    resonant = second.kept[:head] * first.resonant
    lags = second.kept * first.variance + second.variance + abs2(theta - second.mean)
    lags = jnp.maximum(lags.at[:head].add(-resonant), 0) + _overlooked(z - theta)
    widen = priors.BAND_FACTOR + priors.BAND_SAMPLES / table.samples
    covariance = Covariance(
        noise, widen * lags, widen * resonant, first.profile, widen * second.lines
    )
    return Shrunk(_radial(_tanh, theta * unit), theta, covariance, second.df, first.log_evidence)
