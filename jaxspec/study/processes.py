"""ARMA processes with known spectra, and the families that the studies draw them from."""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxspec.inputs import checks
from jaxspec.model import time_domain
from jaxspec.numerics import levinson, polynomials
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve_directly
from jaxspec.runtime.sharding import with_any_sharding
from jaxspec.runtime.warning import warn

_MOST_ROUNDING = 0.01  # of ar(z), where it is least


def _coefficients(given: Any, name: str) -> Any:
    x = checks.numeric(given, name)
    if x.ndim != 1 or x.size == 0 or jnp.iscomplexobj(x):
        raise ValueError("ma and ar must each be a real vector of one coefficient or more")
    return x


def _is_steep(ar: np.ndarray) -> bool:
    rounding = np.finfo(np.float32).eps * np.abs(ar).sum()
    return rounding > _MOST_ROUNDING * np.abs(np.fft.rfft(ar, 64 * len(ar))).min()


_apply = jax.jit(with_any_sharding, static_argnums=0)


def _spectrum(ma: Array, ar: Array, freqs: Array) -> Array:
    top, bottom = (
        abs2(polynomials.transfer(x.astype(ar.dtype), freqs.astype(ar.dtype))) for x in (ma, ar)
    )
    return (top / bottom).astype(freqs.dtype)


def _filtered(ma: Array, ar: Array, noise: Array) -> Array:
    b = jnp.pad(ar, (0, 1))
    source = time_domain.colour(
        b, levinson.reflection_from_polynomial(b / b[0]), noise.astype(b.dtype)
    )
    y = convolve_directly(source, ma.astype(b.dtype))
    return y.astype(noise.dtype)


class ARMA(eqx.Module):
    """The real process y = (ma(z) / ar(z)) e, with e white, Gaussian and of unit variance.

    Both polynomials are in powers of z⁻¹, as in `scipy.signal.lfilter(ma, ar, e)`. Unless they
    are given as JAX arrays they stay in NumPy's float64, since rounding to float32 can make a steep
    filter unstable.

    Examples:
        >>> from jaxspec.study import ARMA
        >>> float(ARMA(ma=[1.0], ar=[1.0, -0.5]).spectrum(0.0))
        4.0
    """

    ma: Float[Any, " q+1"]
    ar: Float[Any, " p+1"]

    def __init__(self, ma: ArrayLike | list[float], ar: ArrayLike | list[float]) -> None:
        given = [_coefficients(ma, "ma"), _coefficients(ar, "ar")]
        if not isinstance(given[1], Tracer):
            ar = np.asarray(given[1], float)
            if not (np.isfinite(ar).all() and ar[0] and np.all(np.abs(np.roots(ar)) < 1)):
                raise ValueError(
                    "ar must have all its zeros inside the unit circle, to be stationary"
                )
        self.ma, self.ar = (
            x.astype(float) if isinstance(x, jax.Array) else np.array(x, float) for x in given
        )

    def _in_own_precision(self, function: Callable, x: Any, differentiable: Any) -> Array:
        """`function(ma, ar, x)`, with only its result rounded to JAX's precision.

        No derivative can pass through float64 where that is off, so traced values get float32.
        """
        ma, ar = self.ma, self.ar
        if ar.dtype == self._dtype:
            return _apply(function, ma, ar, x)
        traced = any(isinstance(y, Tracer) for y in (ma, differentiable))
        if traced and _is_steep(np.asarray(ar)):
            warn(
                "on traced values this filter is rounded to float32, which is too coarse for it; "
                'call jax.config.update("jax_enable_x64", True) first'
            )
        with jax.enable_x64(not traced):
            return _apply(function, ma, ar, x)

    def spectrum(self, freqs: ArrayLike) -> Float[Array, "..."]:
        """The true two-sided density, at frequencies in cycles per sample."""
        freqs = (jnp if isinstance(freqs, Tracer) else np).asarray(freqs, self._dtype)
        return self._in_own_precision(_spectrum, freqs, freqs)

    def simulate(self, key: PRNGKeyArray, samples: int) -> Float[Array, " samples"]:
        """A record that is stationary from its first sample, with no burn-in."""
        length = checks.integer("samples", samples, 1) + len(self.ma) - 1
        noise = jax.random.normal(key, (length,), self._dtype)
        return self._in_own_precision(_filtered, noise, None)

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.ar.dtype)


Family = Callable[[PRNGKeyArray], ARMA]


def _pairs(radius: ArrayLike, angle: ArrayLike) -> Float[Array, " m"]:
    """The polynomial with the roots radius · exp(±j angle), for every entry of the two."""
    product = jnp.ones(1)
    radii, angles = jnp.broadcast_arrays(jnp.atleast_1d(radius), jnp.atleast_1d(angle))
    for r, a in zip(radii, angles, strict=True):
        once, twice = jnp.pad(product, (1, 1)), jnp.pad(product, (2, 0))
        product = jnp.pad(product, (0, 2)) - 2 * r * jnp.cos(a) * once + r * r * twice
    return product


def _paper(radius: float) -> Family:
    def draw(key: PRNGKeyArray) -> ARMA:
        poles, zeros = jax.random.split(key)
        angles = jax.random.uniform(poles, (3,), maxval=jnp.pi)
        shifts = jax.random.uniform(zeros, (3,), minval=-0.06, maxval=0.06)
        return ARMA(_pairs(0.85, angles + shifts), _pairs(radius, angles))

    return draw


def _random(key: PRNGKeyArray) -> ARMA:
    def polynomial(key: PRNGKeyArray, most: int, low: float, high: float) -> Array:
        count, moduli, phases = jax.random.split(key, 3)
        used = jnp.arange(most) < jax.random.randint(count, (), 1, most + 1)
        radii = jnp.where(used, jax.random.uniform(moduli, (most,), minval=low, maxval=high), 0)
        return _pairs(radii, jax.random.uniform(phases, (most,), maxval=jnp.pi))

    zeros, poles = jax.random.split(key)
    return ARMA(polynomial(zeros, 3, 0.3, 0.95), polynomial(poles, 5, 0.5, 0.97))


PROCESSES: MappingProxyType[str, Family] = MappingProxyType(
    {
        "example": lambda _: ARMA(2**0.5 * _pairs(0.85, 0.52), _pairs(0.98, 0.482)),
        "study": _paper(0.98),
        "study-0.995": _paper(0.995),
        "ar4": lambda _: ARMA([1.0], [1.0, -2.7607, 3.8106, -2.6535, 0.9238]),
        "white": lambda _: ARMA([1.0], [1.0]),
        "ar1": lambda _: ARMA([1.0], [1.0, -0.95]),
        "notch": lambda _: ARMA(_pairs(0.95, 1.0), [1.0]),
        "random": _random,
    }
)
"""The built-in families by name. A family is a function from a key to an `ARMA`."""
