"""Kernel-regularized least squares on the one-step prediction error.

The model is y[t] = Σₖ aₖ y[t − k] + e[t] for t ≥ n, with a ~ N(0, λK) and Var e = σ². With the
prior written as σ² λ′K, the noise variance has a closed-form maximum, and what is left of the
marginal likelihood has the form that the search for the maximum-entropy estimator handles. The
method is from G. Pillonetto, A. Chiuso and G. De Nicolao, Automatica 47 (2011).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.burg import orders
from jaxspec.inputs.detrending import Scaling, normalize, too_coarse
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.numerics import levinson, linalg
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import autocovariance_sums
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime import batching
from jaxspec.runtime.partition import Partitioned
from jaxspec.runtime.status import Code, first_of
from jaxspec.yule_walker import implicit
from jaxspec.yule_walker.autocovariances import safe_reflection
from jaxspec.yule_walker.candidates import Candidate
from jaxspec.yule_walker.evidence import Likelihood, Prior
from jaxspec.yule_walker.prior import Kernel, made_valid
from jaxspec.yule_walker.reparameterization import Reparameterization
from jaxspec.yule_walker.search import search
from jaxspec.yule_walker.surface import Surface
from jaxspec.yule_walker.tuning import rough_power


class Regression(Likelihood):
    """`products` holds Σₜ y[t − i]* y[t − j] over the `count` whole windows."""

    products: Inexact[Array, "n+1 n+1"]
    count: Float[Array, ""]

    @property
    def size(self) -> int:
        return len(self.products) - 1

    def covariance(self) -> Inexact[Array, "n n"]:
        return self.products[1:, 1:]

    def linear_term(self, prior: Prior) -> Inexact[Array, " n"]:
        v = -self.products[1:, 0]
        if prior.response is None:
            return v
        return matmul(v, prior.shape().astype(v.dtype))

    def _variance(self, g: Float[Array, ""]) -> Float[Array, ""]:
        return (self.products[0, 0].real - g) / self.count

    def misfit(self, g: Float[Array, ""]) -> Float[Array, ""]:
        return self.count / 2 * jnp.log(self._variance(g))

    def gain(self, g: Float[Array, ""]) -> Float[Array, ""]:
        return lax.rsqrt(self._variance(g))


class Windows(NamedTuple):
    data: Regression
    power: Float[Array, ""]
    scaling: Scaling


class Prediction(NamedTuple):
    b: Inexact[Array, " n+1"]  # in normalized units
    hyperparameters: dict[str, Float[Array, ""]]
    df: Float[Array, ""]
    code: Int[Array, ""]


def windows(options: RecordOptions, y: Inexact[Array, "1 N"]) -> Windows:
    """The sums over whole windows: the lag sums, less the windows that hang over either end."""
    order = options.order
    y, scaling = normalize(y, options.detrend, options.gaps)
    sums = autocovariance_sums(y, order)
    head = linalg.upper_toeplitz(y[0, :order]).T
    tail = linalg.upper_toeplitz(y[0, : -order - 1 : -1])
    ends = jnp.concatenate([jnp.pad(head, ((0, 0), (0, 1))), jnp.pad(tail, ((0, 0), (1, 0)))])
    products = linalg.hermitian_toeplitz(sums) - matmul(ends.conj().T, ends)
    # Diagonal loading above the rounding error keeps the residual of a noise-free record positive.
    loading = 4 * (order + 1) * float(jnp.finfo(y.dtype).eps) * sums[0]
    products += loading * jnp.eye(order + 1, dtype=y.dtype)
    samples = jnp.asarray(y.shape[1], scaling.scale.dtype)
    k = safe_reflection(sums / sums[0])
    lag = jnp.arange(order, dtype=jnp.int32)
    low = orders.select(k, samples, "bic", least=1, most=jnp.int32(order))
    # The prior leaves out b₀, so the seed for its scale does too.
    power = rough_power(k, low) * (1 - 1 / jnp.prod(1 + abs2(k), where=lag < low)) + 1 / samples
    return Windows(Regression(products, samples - order), power, scaling)


def tune(sums: Windows, kernel: Kernel) -> Prediction:
    """Tune the kernel and the noise variance by the marginal likelihood, and solve."""
    (data, power, scaling), (kernel, in_range) = sums, made_valid(kernel)
    reparam = Reparameterization(Partitioned(kernel), jnp.zeros_like(power))
    surface = Surface(data, (reparam,), (Candidate(0, jnp.int32(data.size), 0.0),))
    # Without b₀ to anchor λ the surface is flatter than Whittle's, so more seeds get a descent.
    locate = batching.looped_on_cpu(functools.partial(search, thorough=True))
    found = locate(*lax.stop_gradient((surface, power)))
    theta = implicit.minimizer(surface, found.candidate, found.theta)
    posterior = surface.posterior(found.candidate, theta)
    gain = data.gain(posterior.solve()[1])
    rest, _ = posterior.estimate()
    b = jnp.concatenate([gain[None].astype(rest.dtype), rest])
    hyperparameters = reparam.hyperparameters(theta)
    hyperparameters["lam"] /= gain**2
    code = first_of(
        (scaling.code != 0, scaling.code),
        (~in_range, Code.INVALID_KERNEL),
        (too_coarse(scaling, b), Code.IMPRECISE),
        (~found.converged, Code.NOT_CONVERGED),
        (~levinson.is_minimum_phase(b), Code.NOT_MINIMUM_PHASE),
    )
    return Prediction(b, hyperparameters, posterior.degrees_of_freedom() + 1, code)
