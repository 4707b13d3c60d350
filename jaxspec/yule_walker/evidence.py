"""The marginal likelihood and the estimate, from one Cholesky factor.

With λK = S Sᵀ and v = (1, 0, …, 0):

    A = I + M SᵀΣS      C = S A⁻¹ Sᵀ      g = C₀₀      df = n + 1 − tr A⁻¹

K⁻¹ is never formed, because β⁻ⁿ overflows. The autocovariances are normalized to r₀ = 1. The method
is from M. Zorzi, "A new kernel-based approach for spectral estimation", arXiv:2004.14184.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.numerics import linalg
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.linalg import matmul
from jaxspec.yule_walker.prior import Kernel, in_precision, shape_of

# Limits on log w. Past them a coefficient is wholly fixed at zero, or wholly free, to rounding.
MIN_LOG_WEIGHT = -80.0
MAX_LOG_WEIGHT = 60.0


class Prior(NamedTuple):
    """A kernel at given hyperparameters: the first row h of H (None for H = I), and log w."""

    response: Float[Array, " n+1"] | None
    log_weights: Float[Array, " n+1"]

    def spread(self, x: Inexact[Array, "n+1 ..."]) -> Inexact[Array, "n+1 ..."]:
        """H x."""
        if self.response is None:
            return x
        return matmul(linalg.upper_toeplitz(self.response).astype(x.dtype), x)

    def gram(self, covariance: Inexact[Array, "n+1 n+1"]) -> Inexact[Array, "n+1 n+1"]:
        """HᵀΣH."""
        if self.response is None:
            return covariance
        shape = linalg.upper_toeplitz(self.response).astype(covariance.dtype)
        return matmul(shape.T, matmul(covariance, shape))


def prior_of(
    kernel: Kernel, log_lam: Float[Array, ""], size: int, order: Int[Array, ""] | int
) -> Prior:
    """The prior on `size` coefficients at scale exp(log_lam), with those past `order` at zero."""
    k = jnp.arange(size, dtype=jnp.int32)
    dtype = log_lam.dtype
    kernel = in_precision(kernel, dtype)
    log_weights = log_lam + kernel.log_decay(k.astype(dtype)).astype(dtype)
    log_weights = jnp.clip(log_weights, MIN_LOG_WEIGHT, MAX_LOG_WEIGHT)
    response = None if shape_of(kernel).diagonal else kernel.response(k).astype(dtype)
    return Prior(response, jnp.where(k <= order, log_weights, MIN_LOG_WEIGHT))


class Likelihood(eqx.Module):
    """A likelihood whose marginal is ½ log det A + misfit(g), twice that for a complex record."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abc.abstractmethod
    def covariance(self) -> Inexact[Array, "size size"]:
        """MΣ."""

    @abc.abstractmethod
    def linear_term(self, prior: Prior) -> Inexact[Array, " size"]:
        """Hᵀv."""

    @abc.abstractmethod
    def misfit(self, g: Float[Array, ""]) -> Float[Array, ""]:
        """The term of the objective that depends on g."""

    @abc.abstractmethod
    def gain(self, g: Float[Array, ""]) -> Float[Array, ""]:
        """The estimate is gain · C v."""


class Whittle(Likelihood):
    """Whittle's likelihood |b₀|^M exp(−M bᵀΣb / 2), and its square for a complex record.

    With a `pilot` b̃₀, log b₀ is linearized about it as in the paper. With None it is exact.
    """

    autocovariances: Inexact[Array, " n+1"]
    count: Float[Array, ""]
    pilot: Float[Array, ""] | None

    @property
    def size(self) -> int:
        return self.autocovariances.shape[-1]

    def covariance(self) -> Inexact[Array, "n+1 n+1"]:
        return linalg.hermitian_toeplitz(
            self.count.astype(self.autocovariances.dtype) * self.autocovariances
        )

    def linear_term(self, prior: Prior) -> Inexact[Array, " n+1"]:
        row = jnp.arange(self.size) == 0 if prior.response is None else prior.response
        return row.astype(self.autocovariances.dtype)

    def misfit(self, g: Float[Array, ""]) -> Float[Array, ""]:
        if self.pilot is None:
            return -self.count / 2 * jnp.log(self.count * g)
        return -((self.count / self.pilot) ** 2) * g / 2

    def gain(self, g: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.sqrt(self.count / g) if self.pilot is None else self.count / self.pilot


class Posterior(eqx.Module):
    """One factorization of A, which the objective, the estimate and the diagnostics all read."""

    data: Likelihood
    prior: Prior
    matrix: Inexact[Array, "n+1 n+1"]  # A
    factor: Inexact[Array, "n+1 n+1"]  # its Cholesky factor
    root: Inexact[Array, " n+1"]  # √w
    target: Inexact[Array, " n+1"]  # Sᵀv

    def __init__(self, data: Likelihood, prior: Prior, gram: Array | None = None) -> None:
        """Factorize. `gram` is M HᵀΣH, for callers who have it already."""
        gram = prior.gram(data.covariance()) if gram is None else gram
        self.data, self.prior = data, prior
        self.root = root = jnp.exp(prior.log_weights / 2).astype(gram.dtype)
        self.matrix = jnp.eye(data.size, dtype=gram.dtype) + root[:, None] * gram * root[None]
        self.factor = linalg.cholesky(self.matrix)
        self.target = root * data.linear_term(prior)

    @property
    def parts(self) -> int:
        """Real numbers per sample."""
        return 2 if jnp.iscomplexobj(self.matrix) else 1

    def solve(self) -> tuple[Inexact[Array, " n+1"], Float[Array, ""]]:
        """u = A⁻¹Sᵀv, and g."""
        u = linalg.solve(self.matrix, self.factor, self.target)
        return u, jnp.sum(self.target.conj() * u).real

    def objective(self, g: Float[Array, ""]) -> Float[Array, ""]:
        """The negative log-marginal likelihood, up to a constant."""
        half_log_det = jnp.sum(jnp.log(self.factor.diagonal().real))
        return self.parts * (half_log_det + self.data.misfit(g))

    def estimate(self) -> tuple[Inexact[Array, " n+1"], Float[Array, ""]]:
        """The solution b of the regularized Yule-Walker equations, and the objective."""
        u, g = self.solve()
        b = self.data.gain(g).astype(u.dtype) * self.prior.spread(self.root * u)
        return b, self.objective(g)

    def inverse(self) -> Inexact[Array, "n+1 n+1"]:
        """A⁻¹."""
        return linalg.invert(self.matrix, self.factor)

    def degrees_of_freedom(self) -> Float[Array, ""]:
        return self.data.size - jnp.sum(abs2(linalg.invert_lower(self.factor)))

    def covariance_root(self) -> Inexact[Array, "n+1 n+1"]:
        """A matrix R with R Rᴴ = C."""
        return self.prior.spread(self.root[:, None] * linalg.invert_lower(self.factor).conj().T)
