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
from jaxspec.yule_walker.prior import (
    Kernel,
    in_precision,
    is_dense,
    shape_of,
    upper_factor,
    with_values,
)

# Limits on log w. Past them a coefficient is wholly fixed at zero, or wholly free, to rounding.
MIN_LOG_WEIGHT = -80.0
MAX_LOG_WEIGHT = 60.0


class Prior(NamedTuple):
    """A kernel at given hyperparameters, as S = H diag(√w) with an upper-triangular H.

    `response` is None for H = I, the first row of a Toeplitz H, or else the whole of it.
    """

    response: Float[Array, "*rows n+1"] | None
    log_weights: Float[Array, " n+1"]

    @property
    def is_dense(self) -> bool:
        return self.response is not None and self.response.ndim > self.log_weights.ndim

    def shape(self) -> Float[Array, "n+1 n+1"]:
        """H."""
        if self.response is None:
            return jnp.eye(len(self.log_weights), dtype=self.log_weights.dtype)
        return self.response if self.is_dense else linalg.upper_toeplitz(self.response)

    def spread(self, x: Inexact[Array, "n+1 ..."]) -> Inexact[Array, "n+1 ..."]:
        """H x."""
        if self.response is None:
            return x
        return matmul(self.shape().astype(x.dtype), x)

    def gram(self, covariance: Inexact[Array, "n+1 n+1"]) -> Inexact[Array, "n+1 n+1"]:
        """HᵀΣH."""
        if self.response is None:
            return covariance
        shape = self.shape().astype(covariance.dtype)
        return matmul(shape.T, matmul(covariance, shape))


def _dense_prior(kernel: Kernel, size: int) -> Prior:
    """In the kernel's own units. Each column of H has a length of one."""
    matrix = jnp.asarray(kernel.matrix(size - 1)).astype(jnp.result_type(kernel.lam))
    if matrix.shape != (size, size):
        raise ValueError(
            f"the kernel's matrix has the shape {matrix.shape}, but the order {size - 1} needs "
            f"{(size, size)}"
        )
    factor = upper_factor(matrix)
    used = (squares := jnp.sum(factor**2, 0)) > jnp.finfo(squares.dtype).tiny ** 0.5 * squares[0]
    squares = jnp.where(used, squares, 1)
    return Prior(factor / jnp.sqrt(squares)[None], jnp.where(used, jnp.log(squares), -jnp.inf))


def prior_of(
    kernel: Kernel,
    log_lam: Float[Array, ""],
    log_variance: Float[Array, ""],
    size: int,
    order: Int[Array, ""] | int,
) -> Prior:
    """The prior on `size` coefficients, with those past `order` at zero.

    Its scale is exp(log_lam), in units that take the record's `log_variance` to zero.
    """
    k = jnp.arange(size, dtype=jnp.int32)
    dtype = log_lam.dtype
    kernel = in_precision(kernel, dtype)
    if is_dense(kernel):  # which need not be proportional to λ
        own = with_values(kernel, {"lam": jnp.exp(log_lam - log_variance)})
        response, log_weights = _dense_prior(own, size)
        log_weights += log_variance
    else:
        log_weights = log_lam + kernel.log_decay(k.astype(dtype)).astype(dtype)
        response = None if shape_of(kernel).diagonal else kernel.response(k).astype(dtype)
    log_weights = jnp.clip(log_weights, MIN_LOG_WEIGHT, MAX_LOG_WEIGHT)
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
        return (row[0] if prior.is_dense else row).astype(self.autocovariances.dtype)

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
