"""What all models share: a batch of statuses, a sampling rate, and a saved form."""

import abc
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxspec.inputs import checks
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.inputs.clock import UNEVEN, Clock
from jaxspec.runtime import batching, sharding
from jaxspec.runtime.failures import is_ok, over_batch
from jaxspec.runtime.precision import in_own_precision
from jaxspec.runtime.status import Status, lacks_estimate


class Forecast(NamedTuple):
    """The conditional mean of the coming samples, and their prediction interval."""

    mean: Inexact[Array, "... steps"]
    low: Inexact[Array, "... steps"]
    high: Inexact[Array, "... steps"]


_is_ok = jax.jit(is_ok)


@jax.jit(static_argnums=1)
def _rows(tree: Any, depth: int, rows: Int[Array, "..."]) -> Any:
    def take(x: Array) -> Array:
        return sharding.unsplit(x).reshape(math.prod(x.shape[:depth]), *x.shape[depth:])[rows]

    return jax.tree.map(take, tree)


@in_own_precision
class Model(eqx.Module):
    """Leading axes are a batch: every method keeps them, and `model[i]` takes one out."""

    b: Inexact[Array, "..."]
    status: Status
    order_used: Int[Array, "*batch"]
    offset: Inexact[Array, "..."]
    slope: Inexact[Array, "..."]
    _clock: Clock = eqx.field(static=True, default=Clock(), kw_only=True, repr=False)

    def __getitem__(self, index: Any) -> Self:
        positions = np.arange(math.prod(self.shape)).reshape(self.shape)
        if isinstance(index, Tracer):
            positions = jnp.asarray(positions)
        return _rows(self, len(self.shape), batching.on_device(positions[index]))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this model is of one record, not a batch, so it has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __str__(self) -> str:
        parts = (self.b, self.status.code, self.order_used)
        whole = all(eqx.is_array(x) and not isinstance(x, Tracer) for x in parts)
        return self.summary() if whole and self.order_used.dtype.kind == "i" else repr(self)

    def _rate(self, fs: Any) -> Any:
        checks.rate(fs)
        return self.fs if fs is OWN_RATE else fs

    def _real(self, x: Any) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(np.finfo(self.b.dtype).dtype)
        return jnp.asarray(x, dtype) if isinstance(x, jax.Array) else np.asarray(x, dtype)  # pyright: ignore

    def _grid(self, freqs: ArrayLike, fs: ArrayLike) -> tuple[Array, Array]:
        """The frequencies and the rate, in the model's precision."""
        fs, freqs = self._rate(fs), checks.numeric(freqs, "freqs")
        if jnp.iscomplexobj(freqs):
            raise TypeError("freqs must be real")
        return self._real(freqs), self._real(fs)

    def _level(self, level: Any) -> Array:
        checks.between("level", level, 0, 1)
        return self._real(level)

    @abc.abstractmethod
    def _process(self) -> Any:
        """The arrays of the model in the time domain, with the methods of one record."""

    def _on_series(self, method: str, y: Any, *shared: Any, static: tuple = ()) -> Any:
        """A method of `_process`, with the models and the series y broadcast together."""
        y, channels = checks.inexact(y, "y"), self.offset.shape[len(self.shape) :]
        if channels and checks.real(y, "y").shape[-2:-1] != channels:
            raise ValueError(f"y must be shaped (..., {channels[0]} channels, N), not {y.shape}")
        if y.shape[-1] == 0:
            raise ValueError("y is empty")
        if self._clock.kind == UNEVEN and method != "simulate":
            raise ValueError(
                f"{method} has no meaning off a grid, and this model is of uneven times; for a "
                "record that is even at its rate fs, use ARModel.from_coefficients(model.b)"
            )
        leading = y.shape[: -1 - len(channels)]
        try:
            batch = np.broadcast_shapes(self.shape, leading)
        except ValueError:
            raise ValueError(
                f"y has leading axes {leading}, which do not match the batch {self.shape}"
            ) from None
        code, process = jax.tree.map(
            lambda x: sharding.broadcast(x, batch + x.shape[len(self.shape) :]),
            (self.status.code, self._process()),
        )
        y = sharding.broadcast(y, batch + y.shape[len(leading) :])
        function = getattr(type(process), method)
        return over_batch(function, code, (process, y), *shared, static=static)

    def _concrete(self, what: str, remedy: str = "return the model, and call it outside") -> None:
        if isinstance(self.b, Tracer):
            raise TypeError(f"{what} runs in NumPy, so it cannot be traced; {remedy}")

    def _single(self, what: str, *remedy: str) -> None:
        self._concrete(what, *remedy)
        if self.shape:
            raise ValueError(f"{what} needs one record, not a batch {self.shape}; use model[i]")
        if lacks_estimate(int(self.status)):
            raise ValueError(f"{what} needs an estimate, but {self.status.message}")

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The AR order n."""

    @property
    def fs(self) -> float:
        """The rate that `times` gave, or else 1. It is the default of every method's `fs`."""
        return self._clock.fs

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the estimate can be relied on."""
        return _is_ok(self.status.code)

    def whiten(self, y: ArrayLike, *, start: ArrayLike = 0) -> Inexact[Array, "... N"]:
        """The innovations of y: white with unit variance under the model, from the first one on.

        `start` is the index of y's first sample in the fitted record's time, for the trend. Gaps
        are not filled, so a NaN gives NaN.
        """
        return self._on_series("whiten", y, start)

    def log_likelihood(self, y: ArrayLike, *, start: ArrayLike = 0) -> Float[Array, "..."]:
        """The exact Gaussian log-density of y. `start` is as in `whiten`."""
        return self._on_series("log_likelihood", y, start)

    def simulate(self, key: PRNGKeyArray, length: int) -> Inexact[Array, "... length"]:
        """A Gaussian record, stationary from its first sample, with the mean or trend restored."""
        shape = (*self.offset.shape, checks.integer("length", length, 1))
        noise = jax.random.normal(key, shape, jax.dtypes.canonicalize_dtype(self.b.dtype))
        return self._on_series("simulate", noise)

    def forecast(
        self, y: ArrayLike, steps: int, *, level: float = 0.9, start: ArrayLike = 0
    ) -> Forecast:
        """The `mean`, `low` and `high` of the `steps` samples that follow y, with the trend.

        The interval takes the model as known. For a complex series it holds for the real and the
        imaginary part, each on its own. `start` is as in `whiten`. A stable model of one channel
        uses the samples after the last gap, however few. Several need as many as the order.
        """
        static = (checks.integer("steps", steps, 1),)
        return Forecast(*self._on_series("forecast", y, start, self._level(level), static=static))

    @abc.abstractmethod
    def summary(self, fs: float = OWN_RATE) -> str:
        """A description of the model, as text."""

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one file that `jaxspec.load` reads. A failure keeps the old file."""
        from jaxspec.io import storage

        self._concrete("save")
        storage.write(path, *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {name: getattr(self, name) for name in ("b", "order_used", "offset", "slope")}
        return {"kind": "ar", **self._clock.stored()}, {**arrays, "status": self.status.code}
