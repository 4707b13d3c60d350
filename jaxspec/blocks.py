"""The steps of both estimators, as pure, jitted functions for use in other losses.

Each takes one record, in its own units; use `jax.vmap` for a batch. None of them removes a mean
or sets a status. The lattice estimator is `burg_reflection`, `shrink_reflection` and `step_up`, in
that order. They differ from `fit` only by its tapers and its allowance for uneven loudness.
The rest are the paper's. Their `count` is its M: `fit` uses N − n with a pilot, and N without.
Their `kernel` is a `Kernel`, or the matrix λK itself.

Examples:
    >>> import jax, jaxspec
    >>> from jaxspec import blocks, kernels
    >>> lags = blocks.biased_lags(jax.random.normal(jax.random.key(0), (500,)), 20)
    >>> loss = lambda kernel: blocks.neg_log_marginal_likelihood(lags, kernel, 500)
    >>> bool(jax.grad(loss)(kernels.DI(lam=1.0, beta=0.85)).beta > 0)  # white noise wants less β
    True
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float, Inexact

from jaxspec.burg import fast, recursion
from jaxspec.inputs import checks
from jaxspec.lattice import model_averaging
from jaxspec.lattice.shrinkage import shrink
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums
from jaxspec.runtime.sharding import with_any_sharding
from jaxspec.yule_walker import tuning
from jaxspec.yule_walker.autocovariances import from_lags
from jaxspec.yule_walker.evidence import Posterior, Whittle, prior_of
from jaxspec.yule_walker.kernels import from_matrix
from jaxspec.yule_walker.prior import Kernel, Scalar

__all__ = [
    "biased_lags",
    "burg_lags",
    "burg_reflection",
    "degrees_of_freedom",
    "neg_log_marginal_likelihood",
    "pilot_gain",
    "shrink_reflection",
    "solve_yule_walker",
    "step_up",
]


def _block(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compile a function that may be under a sharded `vmap`. Of its numbers, `order` is static."""
    signature = inspect.signature(function)

    @eqx.filter_jit
    def compiled(given: dict[str, Any]) -> Array:
        arrays, static = eqx.partition(given, eqx.is_array)
        return with_any_sharding(lambda x: function(**eqx.combine(x, static)), arrays)

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Array:
        given = dict(signature.bind(*args, **named).arguments)
        static = {"order": given.pop("order")} if "order" in given else {}
        traced = jax.tree.map(lambda x: jnp.asarray(x) if type(x) in (int, float) else x, given)
        return compiled(traced | static)

    return call


def _vector(x: Array, name: str) -> Array:
    x = checks.inexact(x, name)
    if x.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not {x.shape}; use jax.vmap for a batch")
    return x


@_block
def burg_reflection(y: Inexact[Array, " N"], order: int) -> Inexact[Array, " order"]:
    """Burg's k₁ … kₙ, untapered, with diagonal loading 130 dB below the mean square."""
    y = _vector(y, "y")
    order = checks.order(order, len(y), lattice=True)
    peak = jnp.maximum(jnp.max(jnp.abs(lax.stop_gradient(y))), jnp.finfo(y.dtype).tiny)
    return fast.loaded_reflection(y[None] / peak.astype(y.dtype), order)


@_block
def _shrunk(reflection: Inexact[Array, " n"], samples: Scalar) -> Inexact[Array, " n"]:
    samples = jnp.asarray(samples, reflection.real.dtype)
    windows = samples - jnp.arange(1, len(reflection) + 1, dtype=samples.dtype)
    table = model_averaging.table(len(reflection), samples)
    return shrink(reflection, windows, table).reflection


def shrink_reflection(reflection: Inexact[Array, " n"], samples: Scalar) -> Inexact[Array, " n"]:
    """The lattice's estimate of k₁ … kₙ, from Burg's on a record of N `samples`.

    With zₘ = √(N − m − 1) atanh kₘ, it takes K (I + K)⁻¹ z, averages that over a table of priors K
    by their evidence, and maps it back. The result is smooth in both arguments, and has |k| < 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxspec import blocks
        >>> k = blocks.shrink_reflection(jnp.array([-0.8, 0.02, -0.03]), 500)
        >>> abs(k).round(2).tolist()
        [0.8, 0.0, 0.0]
    """
    reflection = _vector(reflection, "reflection")
    checks.integer("the number of coefficients", len(reflection), 1, checks.MAX_LATTICE_ORDER)
    checks.between("samples", samples, len(reflection), math.inf)
    if not isinstance(reflection, Tracer) and np.any(np.abs(reflection) >= 1):
        raise ValueError("every reflection coefficient must have a modulus below one")
    return _shrunk(reflection, samples)


@_block
def step_up(reflection: Inexact[Array, " n"], variance: Scalar = 1.0) -> Inexact[Array, " n+1"]:
    """The b of the model with these reflection coefficients, whose variance is `variance`."""
    b = levinson.unit_polynomial(_vector(reflection, "reflection"))
    return b / jnp.sqrt(variance).astype(b.dtype)


@_block
def biased_lags(y: Inexact[Array, " N"], order: int) -> Inexact[Array, " order+1"]:
    """rₖ = Σₜ y[t + k] y[t]* / N for k = 0 … order."""
    y = _vector(y, "y")
    return autocovariance_sums(y[None], checks.order(order, len(y))) / len(y)


@_block
def burg_lags(y: Inexact[Array, " N"], order: int) -> Inexact[Array, " order+1"]:
    """The autocovariances whose Yule-Walker solution is Burg's model, up to this order."""
    y = _vector(y, "y")
    k = recursion.burg_reflection(y[None], checks.order(order, len(y)))
    return jnp.mean(abs2(y)).astype(y.dtype) * levinson.autocovariances_from_reflection(k)


@_block
def pilot_gain(lags: Inexact[Array, " n+1"], samples: Scalar, order: int | None = None) -> Array:
    """The paper's b̃₀: the gain of the Yule-Walker model of this order, or else of BIC's order."""
    lags = _vector(lags, "lags")
    if order is not None:
        checks.integer("order", order, 0, len(lags) - 1, ", the last lag")
    statistics = from_lags(None, (lags, jnp.asarray(samples, lags.real.dtype)))
    gain = tuning.pilot_gain(statistics, order) / statistics.scaling.scale
    return jnp.where(statistics.scaling.code == 0, gain, jnp.nan)


def _posterior(
    lags: Array, kernel: Kernel | Array, count: Scalar, pilot: Scalar | None
) -> tuple[Posterior, Array]:
    """The posterior in units that make r₀ = 1, and √r₀."""
    lags = _vector(lags, "lags")
    variance = lags[0].real
    dtype, scale = variance.dtype, jnp.sqrt(variance)
    gain = None if pilot is None else jnp.asarray(pilot, dtype) * scale
    data = Whittle(lags / variance.astype(lags.dtype), jnp.asarray(count, dtype), gain)
    kernel = kernel if isinstance(kernel, Kernel) else from_matrix(kernel)
    log_lam = jnp.log(kernel.lam).astype(dtype) + jnp.log(variance)
    return Posterior(
        data, prior_of(kernel, log_lam, jnp.log(variance), len(lags), len(lags))
    ), scale


@_block
def neg_log_marginal_likelihood(
    lags: Inexact[Array, " n+1"], kernel: Kernel | Array, count: Scalar, pilot: Scalar | None = None
) -> Float[Array, ""]:
    """The objective that tuning minimizes, up to a term that is free of the kernel.

    With a pilot b̃₀ it is the paper's ½ log det A − M² g / (2 b̃₀²). Without, it is the exact
    ½ log det A − (M / 2) log(M g). Complex lags double it.
    """
    posterior, scale = _posterior(lags, kernel, count, pilot)
    units = 0 if pilot is not None else jnp.asarray(count, scale.dtype) * jnp.log(scale)
    return posterior.estimate()[1] + posterior.parts * units


@_block
def solve_yule_walker(
    lags: Inexact[Array, " n+1"], kernel: Kernel | Array, count: Scalar, pilot: Scalar | None = None
) -> Inexact[Array, " n+1"]:
    """b = (Σ + (MλK)⁻¹)⁻¹ v / b̃₀. Without a pilot, b̃₀ is b₀ itself: the posterior's mode."""
    posterior, scale = _posterior(lags, kernel, count, pilot)
    b, _ = posterior.estimate()
    return b / scale.astype(b.dtype)


@_block
def degrees_of_freedom(
    lags: Inexact[Array, " n+1"], kernel: Kernel | Array, count: Scalar
) -> Float[Array, ""]:
    """tr (Σ + (MλK)⁻¹)⁻¹ Σ."""
    return _posterior(lags, kernel, count, None)[0].degrees_of_freedom()
