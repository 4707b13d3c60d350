"""Gaussian priors on the AR polynomial."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec.core.linalg import matmul, upper_toeplitz

Scalar = Float[ArrayLike, ""]


class Range(NamedTuple):
    """The open interval of a hyperparameter, and the values that its search starts from."""

    low: float
    high: float
    seeds: tuple[float, ...]
    decay: bool = False  # a rate β, whose seeds must keep up with the order

    def seeds_at(self, order: int) -> list[float]:
        """The seeds. Those of a decay go on towards one, until it is as slow as the order."""
        seeds = list(self.seeds)
        while self.decay and order * (1 - seeds[-1]) > 3:
            seeds.append(1 - (1 - seeds[-1]) / 3)
        return seeds


def hyperparameter(default: float, *, low: float, high: float, seeds: Sequence[float] = ()) -> Any:
    """Declare a field of a `Kernel` that `fit` tunes.

    Args:
        default: The value of the field where the caller gives none.
        low, high: The finite ends of the open interval that the field lies in.
        seeds: Values for the grid that seeds the search. By default, `default` alone.
    """
    seeds = tuple(sorted(set(seeds))) or (default,)
    if not (math.isfinite(high - low) and all(low < x < high for x in (default, *seeds))):
        raise ValueError(
            f"a hyperparameter needs finite bounds with its default and seeds strictly between "
            f"them; got low={low}, high={high}, default={default}, seeds={seeds}"
        )
    return eqx.field(default=default, metadata={"range": Range(low, high, seeds)})


class Kernel(eqx.Module):
    """A prior b ~ N(0, λK), with λK = S Sᵀ and S = H diag(√w).

    H is upper-triangular Toeplitz with first row h. Every kernel with h₀ = 1 and with positive,
    non-increasing w gives a minimum-phase estimate. A subclass declares its fields with
    `hyperparameter`, defines `log_decay`, and defines `response` unless K is diagonal.

    >>> import jax.numpy as jnp
    >>> from jaxspec import kernels
    >>> class Power(kernels.Kernel):
    ...     power: float = kernels.hyperparameter(2.0, low=0.0, high=20.0, seeds=(1, 3, 9))
    ...     def log_decay(self, k):
    ...         return -self.power * jnp.log1p(k)
    >>> Power(lam=4.0).matrix(1).diagonal().round(3).tolist()
    [4.0, 1.0]

    Attributes:
        lam: The scale λ, in the inverse square of the record's unit.
    """

    lam: Scalar = 1.0

    def __check_init__(self) -> None:
        for name, (low, high, *_) in {"lam": Range(0, math.inf, ()), **ranges(self)}.items():
            value = getattr(self, name)
            if isinstance(value, Tracer):
                continue
            value = np.asarray(value)
            if value.dtype.kind not in "fiu" or not np.all(
                (value > low) & ((value < high) | (name == "lam"))
            ):
                raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value}")

    @abc.abstractmethod
    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        """log(wₖ / λ) at k = 0, 1, …. It must not increase with k."""

    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        """hₖ at k = 0, 1, …, with h₀ = 1."""
        return jnp.where(k == 0, 1.0, 0.0)

    @property
    def name(self) -> str:
        """The name that a fit reports."""
        return type(self).__name__.lower()

    @jax.jit(static_argnames="order")
    def factor(self, order: int) -> Float[Array, "order+1 order+1"]:
        """The upper-triangular S with S Sᵀ = λK."""
        k = jnp.arange(order + 1)
        log_weights = jnp.log(self.lam) + self.log_decay(k.astype(float))
        return upper_toeplitz(self.response(k)) * jnp.exp(log_weights / 2)

    @jax.jit(static_argnames="order")
    def matrix(self, order: int) -> Float[Array, "order+1 order+1"]:
        """The prior covariance λK."""
        factor = self.factor(order)
        return matmul(factor, factor.T)

    @jax.jit(static_argnames=("order", "shape"))
    def sample(
        self, key: PRNGKeyArray, order: int, shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape order+1"]:
        """Draws of b from the prior."""
        factor = self.factor(order)
        return matmul(jax.random.normal(key, (*shape, order + 1), factor.dtype), factor.T)


def ranges(kernel: Kernel) -> dict[str, Range]:
    """The range of each hyperparameter but λ."""
    fields = dataclasses.fields(kernel)
    return {f.name: f.metadata["range"] for f in fields if "range" in f.metadata}


def is_diagonal(kernel: Kernel) -> bool:
    """Whether H is the identity."""
    return type(kernel).response is Kernel.response


def response_fields(kernel: Kernel) -> tuple[str, ...]:
    """The hyperparameters that H may depend on: all of them, unless the formula is a known one."""
    known = {
        Kernel.response: (),
        TC.response: (),
        DC.response: ("rho",),
        Resonant.response: ("rho", "omega"),
    }
    return known.get(type(kernel).response, tuple(ranges(kernel)))


def _beta(*seeds: float, grow: bool = True) -> Any:
    return eqx.field(default=0.85, metadata={"range": Range(0.0, 1.0, seeds, grow)})


_FINE_BETAS = (0.15, 0.45, 0.63, 0.77, 0.88, 0.96)


class DI(Kernel):
    """The paper's diagonal kernel: wₖ = λ βᵏ⁺¹."""

    beta: Scalar = _beta(*_FINE_BETAS)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return (k + 1) * jnp.log(self.beta)


class TC(Kernel):
    """The paper's tuned-correlated kernel: hₖ = 1 and wₖ = λ βᵏ⁺¹ (1 − β)."""

    beta: Scalar = _beta(*_FINE_BETAS)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return (k + 1) * jnp.log(self.beta) + jnp.log1p(-jnp.asarray(self.beta))

    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        return jnp.ones(k.shape)


class DC(DI):
    """For smooth (ρ > 0) or alternating (ρ < 0) coefficients: hₖ = ρᵏ and wₖ = λ βᵏ⁺¹."""

    beta: Scalar = _beta(0.3, 0.6, 0.8, 0.93)
    rho: Scalar = hyperparameter(0.5, low=-1.0, high=1.0, seeds=(-0.8, 0.0, 0.8))

    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        # ρᵏ by binary powers, whose derivatives are finite at ρ = 0 and right for ρ < 0.
        power, square = jnp.ones(k.shape, jnp.result_type(self.rho, float)), jnp.asarray(self.rho)
        for bit in range(len(k).bit_length()):
            power, square = jnp.where((k >> bit) & 1, power * square, power), square * square
        return power


class Sharp(Kernel):
    """For coefficients that end abruptly, as in a low-order AR: wₖ = λ exp(−(k log(1/β))^γ)."""

    beta: Scalar = _beta(0.4, 0.65, 0.8, 0.9, 0.96)
    gamma: Scalar = hyperparameter(2.0, low=0.25, high=12.0, seeds=(1.0, 4.0))

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        log_reach = jnp.log(jnp.maximum(k, 1) * -jnp.log(self.beta))
        return jnp.where(k > 0, -jnp.exp(jnp.minimum(self.gamma * log_reach, 10.0)), 0.0)


class Resonant(DI):
    """For a notch at ω radians: h is the response of 1 / (1 − 2ρ cos ω z⁻¹ + ρ² z⁻²).

    The weights are wₖ = λ βᵏ⁺¹.
    """

    beta: Scalar = _beta(0.6, 0.85, grow=False)
    rho: Scalar = hyperparameter(0.8, low=0.0, high=1.0)
    omega: Scalar = hyperparameter(
        1.0, low=0.0, high=math.pi, seeds=[math.pi * (i + 0.5) / 8 for i in range(8)]
    )

    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        time = k.astype(jnp.result_type(self.omega, float))
        ring = jnp.sin((time + 1) * self.omega) / jnp.sin(self.omega)
        return jnp.exp(time * jnp.log(self.rho)) * ring


class Boosted(Resonant):
    """`Resonant` with w₀ raised by the factor exp(boost).

    Without the boost b₀ shares its scale with the other coefficients, which overstates them
    where they are small, as when each pole is nearly cancelled by a zero.
    """

    beta: Scalar = _beta(0.7, grow=False)
    rho: Scalar = hyperparameter(0.7, low=0.0, high=1.0)
    boost: Scalar = hyperparameter(1.0, low=0.0, high=12.0)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return super().log_decay(k) + jnp.where(k == 0, self.boost, 0.0)


BY_NAME: dict[str, type[Kernel]] = {
    kind.__name__.lower(): kind for kind in (DI, TC, DC, Sharp, Resonant, Boosted)
}
