"""What a kernel is: a Gaussian prior on the AR polynomial, with ranges for its hyperparameters."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxspec.numerics.linalg import cholesky, matmul, upper_toeplitz
from jaxspec.runtime.partition import Partitioned

Scalar = Float[ArrayLike, ""]
Method = TypeVar("Method", bound=Callable)
Kind = TypeVar("Kind", bound="Kernel")

_SEED_STEP = 3  # each further seed of a decay reaches this many times as far


class Range(NamedTuple):
    """The open interval of a hyperparameter, and the values that its search starts from."""

    low: float
    high: float
    seeds: tuple[float, ...]
    decay: bool = False  # a rate β, whose seeds must keep up with the order

    def seeds_at(self, order: int) -> list[float]:
        """The seeds. Those of a decay go on towards one, until it is as slow as the order."""
        seeds = list(self.seeds)
        while self.decay and order * (1 - seeds[-1]) > _SEED_STEP:
            seeds.append(1 - (1 - seeds[-1]) / _SEED_STEP)
        return seeds

    def holds(self, value: Any) -> Any:
        return (value > self.low) & ((value < self.high) | (self.high == math.inf))

    def odds(self, value: Any) -> Any:
        """The exponential of the coordinate of a value."""
        return (value - self.low) / (1 if self.high == math.inf else self.high - value)

    def at(self, coordinate: Array) -> Array:
        """The value at a coordinate. However far that is, it does not round to an end."""
        info = jnp.finfo(coordinate.dtype)
        if self.high == math.inf:
            limit = -math.log(info.tiny) - 1
            return self.low + jnp.exp(jnp.clip(coordinate, -limit, limit))
        margin = float(info.eps) * max(abs(self.low), abs(self.high))
        value = self.low + (self.high - self.low) * jax.nn.sigmoid(coordinate)
        return jnp.clip(value, self.low + margin, self.high - margin)


_SCALE = Range(0.0, math.inf, (1.0,))


def _trainable(value: Any) -> Any:
    """A Python number as a NumPy scalar, which Equinox differentiates and can still hash."""
    return np.float64(value) if type(value) in (int, float) else value


def ranged_field(default: float, span: Range) -> Any:
    return eqx.field(default=default, converter=_trainable, metadata={"range": span})


def hyperparameter(default: float, *, low: float, high: float, seeds: Sequence[float] = ()) -> Any:
    """Declare a field of a `Kernel` that `fit` tunes.

    Args:
        default: The value of the field where the caller gives none.
        low: The lower end of the open interval that the field lies in. It must be finite.
        high: Its upper end, also finite.
        seeds: Values for the grid that seeds the search. By default, `default` alone.
    """
    seeds = tuple(sorted(set(seeds))) or (default,)
    if not (math.isfinite(high - low) and all(low < x < high for x in (default, *seeds))):
        raise ValueError(
            f"a hyperparameter needs finite bounds with its default and seeds strictly between "
            f"them; got low={low}, high={high}, default={default}, seeds={seeds}"
        )
    return ranged_field(default, Range(low, high, seeds))


class Shape(NamedTuple):
    """What a kernel declares of its H, so that the search can do less."""

    fields: tuple[str, ...]  # the hyperparameters that H depends on
    diagonal: bool = False


def declare(*fields: str, diagonal: bool = False) -> Callable[[Method], Method]:
    """Declare the `Shape` of a response. A subclass with another formula does not inherit it."""

    def mark(response: Method) -> Method:
        vars(response)["shape"] = Shape(fields, diagonal)
        return response

    return mark


class Kernel(eqx.Module):
    """A prior b ~ N(0, λK), with λK = S Sᵀ.

    A subclass declares its fields with `hyperparameter`, and defines one of `matrix`, `factor` and
    `log_decay`. Other fields, such as a network, are not tuned, and get gradients through the fit.

    `log_decay` is the quickest to tune. It gives S = H diag(√w), where H is upper-triangular
    Toeplitz with the first row `response`. With h₀ = 1 and a w that does not increase, the estimate
    is provably minimum phase. That of any other kernel is checked, and may be NOT_MINIMUM_PHASE.

    Examples:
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

    lam: Scalar = eqx.field(default=1.0, converter=_trainable)

    def __check_init__(self) -> None:
        if not (is_dense(self) or _defines(self, "log_decay")):
            raise TypeError(f"{type(self).__name__} must define matrix, factor or log_decay")
        for name, span in all_ranges(self).items():
            value = getattr(self, name)
            if isinstance(value, Tracer):
                continue
            value = np.asarray(jax.device_get(value))
            if value.dtype.kind not in "fiu" or not np.all(span.holds(value)):
                raise ValueError(
                    f"{name} must lie between {span.low:g} and {span.high:g}, not {value}"
                )

    def __repr__(self) -> str:
        def shown(x: Any) -> Any:
            scalar = eqx.is_inexact_array(x) and not isinstance(x, Tracer) and x.ndim == 0
            return x.item() if scalar else x

        return eqx.tree_pformat(jax.tree.map(shown, self))

    def log_decay(self, k: Float[Array, " m"]) -> Float[Array, " m"]:
        """log(wₖ / λ) at k = 0, 1, …."""
        return jnp.zeros_like(k)

    @declare(diagonal=True)
    def response(self, k: Int[Array, " m"]) -> Float[Array, " m"]:
        """hₖ at k = 0, 1, …, with h₀ = 1."""
        return jnp.where(k == 0, 1.0, 0.0)

    @property
    def name(self) -> str:
        """The name that a fit reports."""
        return type(self).__name__.lower()

    def unconstrained(self) -> Float[Array, "*batch p"]:
        """log λ, then the logit of each further hyperparameter's place in its range."""
        odds = (x.odds(jnp.asarray(getattr(self, name))) for name, x in all_ranges(self).items())
        return jnp.log(jnp.stack(jnp.broadcast_arrays(*odds), -1))

    def with_unconstrained(self, x: Float[ArrayLike, "*batch p"]) -> Self:
        """The inverse of `unconstrained`: this kernel at x. Every real x gives a valid one.

        Examples:
            >>> from jaxspec import kernels
            >>> kernels.DI().with_unconstrained([0.0, 0.0])
            DI(lam=1.0, beta=0.5)
        """
        x, spans = jnp.asarray(x), all_ranges(self)
        if x.shape[-1:] != (len(spans),) or jnp.iscomplexobj(x):
            raise ValueError(
                f"x must have a real entry for each of {', '.join(spans)}, but its shape is "
                f"{x.shape} and its type {x.dtype}"
            )
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        return with_values(self, {y: spans[y].at(x[..., i]) for i, y in enumerate(spans)})

    def factor(self, order: int) -> Float[Array, "order+1 order+1"]:
        """An S with S Sᵀ = λK. It is upper-triangular, unless a subclass gives another."""
        if _defines(self, "matrix") and not _defines(self, "factor"):
            return upper_factor(self.matrix(order))
        return _factor(Partitioned(self), order)

    def matrix(self, order: int) -> Float[Array, "order+1 order+1"]:
        """The prior covariance λK. A subclass's own must multiply by `self.lam`."""
        factor = (
            self.factor(order) if _defines(self, "factor") else _factor(Partitioned(self), order)
        )
        return matmul(factor, factor.T)

    def sample(
        self, key: PRNGKeyArray, order: int, shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape order+1"]:
        """Draws of b from the prior."""
        factor = self.factor(order)
        return matmul(jax.random.normal(key, (*shape, factor.shape[1]), factor.dtype), factor.T)


def _defines(kernel: Kernel, method: str) -> bool:
    return getattr(type(kernel), method) is not getattr(Kernel, method)


def is_dense(kernel: Kernel) -> bool:
    """Whether the kernel is given by its whole matrix or factor."""
    return _defines(kernel, "matrix") or _defines(kernel, "factor")


def upper_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper-triangular root of a covariance matrix; NaN if the matrix is none.

    The variances span many decades, so Cholesky's method runs on the correlations. The loading lets
    those be singular. A variance that is lost beside the largest counts as zero.
    """
    info, variances = jnp.finfo(matrix.dtype), matrix.diagonal()
    used = ~(jnp.abs(variances) <= jnp.maximum(jnp.max(variances) * 1e-30, 1e4 * info.tiny))
    std, unit = jnp.sqrt(jnp.where(used, variances, 1)), jnp.eye(len(matrix), dtype=matrix.dtype)
    correlations = jnp.where(used[:, None] & used[None], matrix / std[:, None] / std[None], unit)
    lower = cholesky((correlations + 4 * len(matrix) * info.eps * unit)[::-1, ::-1])
    symmetric = jnp.max(jnp.abs(correlations - correlations.T)) < info.eps**0.5
    root = jnp.where(used, std, 0)[:, None] * lower[::-1, ::-1]
    return jnp.where(symmetric & jnp.any(variances != 0), root, jnp.nan)


@jax.jit(static_argnames="order")
def _factor(partitioned: Partitioned, order: int) -> Float[Array, "order+1 order+1"]:
    kernel, k = partitioned.combined(), jnp.arange(order + 1)
    log_weights = jnp.log(kernel.lam) + kernel.log_decay(k.astype(float))
    return upper_toeplitz(kernel.response(k)) * jnp.exp(log_weights / 2)[None]


def ranges(kernel: Kernel) -> dict[str, Range]:
    """The range of each hyperparameter but λ."""
    fields = dataclasses.fields(kernel)
    return {f.name: f.metadata["range"] for f in fields if "range" in f.metadata}


def all_ranges(kernel: Kernel) -> dict[str, Range]:
    return {"lam": _SCALE, **ranges(kernel)}


def shape_of(kernel: Kernel) -> Shape:
    """A matrix, or a response that declares nothing, may depend on every hyperparameter."""
    if is_dense(kernel):
        return Shape(tuple(ranges(kernel)))
    return getattr(type(kernel).response, "shape", Shape(tuple(ranges(kernel))))


def with_values(kernel: Kind, values: dict[str, Any]) -> Kind:
    """The kernel with these fields changed, and not checked."""
    if not values:
        return kernel
    fields = lambda x: [getattr(x, name) for name in values]  # noqa: E731
    return eqx.tree_at(fields, kernel, list(values.values()), is_leaf=lambda x: x is None)


def in_precision(kernel: Kind, dtype: np.dtype) -> Kind:
    floats, rest = eqx.partition(kernel, eqx.is_inexact_array)
    cast = jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else jnp.asarray(x, dtype), floats)
    return eqx.combine(cast, rest)


def made_valid(kernel: Kind) -> tuple[Kind, Bool[Array, ""]]:
    """The kernel with a seed for any traced value that is out of range; and whether none is."""
    spans = all_ranges(kernel)
    valid = {name: span.holds(getattr(kernel, name)) for name, span in spans.items()}
    safe = {x: jnp.where(valid[x], getattr(kernel, x), float(spans[x].seeds[0])) for x in spans}
    return with_values(kernel, safe), jnp.all(jnp.stack(list(valid.values())))
