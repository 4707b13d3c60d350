"""The built-in kernels."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.yule_walker.prior import Kernel, Range, Scalar, declare, hyperparameter, ranged_field

_SINC_TERMS = 8  # the next, 1 / 19!, is below rounding


def _beta(*seeds: float, grow: bool = True) -> Any:
    return ranged_field(0.85, Range(0.0, 1.0, seeds, grow))


_FINE_BETAS = (0.15, 0.45, 0.63, 0.77, 0.88, 0.96)


class DI(Kernel):
    """The paper's diagonal kernel: wₖ = λ βᵏ⁺¹."""

    beta: Scalar = _beta(*_FINE_BETAS)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return (k + 1) * jnp.log(self.beta)


class CutOff(DI):
    """DI, with no weight past an order: one of the choices of kernel="auto"."""

    order: int = eqx.field(static=True, default=0)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.where(k <= self.order, super().log_decay(k), -jnp.inf)

    @property
    def name(self) -> str:
        return "di"


class TC(Kernel):
    """The paper's tuned-correlated kernel: hₖ = 1 and wₖ = λ βᵏ⁺¹ (1 − β)."""

    beta: Scalar = _beta(*_FINE_BETAS)

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        return (k + 1) * jnp.log(self.beta) + jnp.log1p(-jnp.asarray(self.beta))

    @declare()
    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        return jnp.ones(k.shape)


class DC(DI):
    """For smooth (ρ > 0) or alternating (ρ < 0) coefficients: hₖ = ρᵏ and wₖ = λ βᵏ⁺¹."""

    beta: Scalar = _beta(0.3, 0.6, 0.8, 0.93)
    rho: Scalar = hyperparameter(0.5, low=-1.0, high=1.0, seeds=(-0.8, 0.0, 0.8))

    @declare("rho")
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
        log_scaled_lag = jnp.log(jnp.maximum(k, 1) * -jnp.log(self.beta))
        return jnp.where(k > 0, -jnp.exp(jnp.minimum(self.gamma * log_scaled_lag, 10.0)), 0.0)


def _sinc(x: Array) -> Array:
    """sin x / x, by its series where the quotient's derivatives would cancel."""
    near = jnp.abs(x) < 1
    square, far, series = jnp.where(near, x, 0) ** 2, jnp.where(near, 1, x), 1
    for n in range(_SINC_TERMS, 0, -1):
        series = 1 - square * series / (2 * n * (2 * n + 1))
    return jnp.where(near, series, jnp.sin(far) / far)


class Resonant(DI):
    """For a notch at ω radians: h is the response of 1 / (1 − 2ρ cos ω z⁻¹ + ρ² z⁻²).

    The weights are wₖ = λ βᵏ⁺¹.
    """

    beta: Scalar = _beta(0.6, 0.85, grow=False)
    rho: Scalar = hyperparameter(0.8, low=0.0, high=1.0)
    omega: Scalar = hyperparameter(
        1.0, low=0.0, high=math.pi, seeds=[math.pi * (i + 0.5) / 8 for i in range(8)]
    )

    @declare("rho", "omega")
    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        time = k.astype(jnp.result_type(self.omega, float))
        # sin (k + 1) ω / sin ω, in a form whose derivatives keep their digits near 0 and π.
        high = jnp.greater(self.omega, math.pi / 2)
        angle = jnp.where(high, math.pi - self.omega, self.omega)
        ring = (time + 1) * _sinc((time + 1) * angle) / _sinc(angle)
        ring = jnp.where(high & (k % 2 == 1), -ring, ring)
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


class SS(Kernel):
    """The second-order stable spline, for smooth coefficients (Pillonetto and De Nicolao, 2010).

    With i, j = 1 … n + 1 and m the greater of them, Kᵢⱼ = βⁱ⁺ʲ⁺ᵐ / 2 − β³ᵐ / 6.
    """

    beta: Scalar = _beta(0.5, 0.75, 0.87, 0.93, 0.97)

    def matrix(self, order: int) -> Float[Array, "order+1 order+1"]:
        lag = jnp.arange(1, order + 2, dtype=jnp.result_type(self.beta, float))
        i, j = lag[:, None], lag[None]
        later = jnp.maximum(i, j)
        first, second = jnp.power(self.beta, i + j + later), jnp.power(self.beta, 3 * later)
        return (first / 2 - second / 6) * self.lam


class Matrix(Kernel):
    """A plain matrix K, of which only the scale is tuned."""

    values: Float[Array, "n+1 n+1"] = eqx.field(kw_only=True)

    def matrix(self, order: int) -> Float[Array, "order+1 order+1"]:
        return jnp.multiply(self.lam, self.values)


def from_matrix(values: Any) -> Matrix:
    shape = np.shape(values) if eqx.is_array(values) else ()
    if len(shape) != 2 or shape[0] != shape[1] or jnp.iscomplexobj(values):
        raise TypeError(
            "a kernel is a name or an instance, such as kernels.DI(), or a real square matrix, not "
            f"{values!r:.80}"
        )
    return Matrix(values=values * 1.0)


BY_NAME: dict[str, type[Kernel]] = {
    kind.__name__.lower(): kind for kind in (DI, TC, DC, Sharp, Resonant, Boosted, SS)
}
