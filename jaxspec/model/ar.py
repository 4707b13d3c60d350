"""An autoregressive model, or a batch of them. Every estimator returns one."""

import functools
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from jaxspec.core import checks, levinson
from jaxspec.core.checks import OWN_RATE
from jaxspec.core.linalg import abs2
from jaxspec.core.status import LAST_OK, LAST_WITH_ESTIMATE, Status
from jaxspec.model import bins, peaks, picture, series, spectral, storage, summary
from jaxspec.model.precision import in_own_precision
from jaxspec.records.level import Level
from jaxspec.records.times import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Forecast(NamedTuple):
    """The conditional mean of the coming samples, and their prediction interval."""

    mean: Inexact[Array, "*batch steps"]
    low: Inexact[Array, "*batch steps"]
    high: Inexact[Array, "*batch steps"]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def over_batch(function: Callable, depth: int, static: tuple, mapped: tuple, *shared: Any) -> Any:
    """`function(*mapped, *shared, *static)` over the first `depth` axes of `mapped`."""

    def one(*args: Any) -> Any:
        return function(*args, *shared, *static)

    for _ in range(depth):
        one = jax.vmap(one)
    return one(*mapped)


def _series(y: ArrayLike) -> Array:
    y = jnp.asarray(checks.inexact(y, "y"))
    if y.shape[-1] == 0:
        raise ValueError("y is empty")
    return y


@in_own_precision
class ARModel(eqx.Module):
    """The model b(z) (y − offset − slope · t) = e, with e white and of unit variance.

    Leading axes are a batch: every property and method keeps them, and `model[i]` takes one out.
    Frequencies are in cycles per unit time, and `fs` is the number of samples per unit time.
    It is by default the model's own, which is 1 unless the fit was given `times`.

    Attributes:
        b: The coefficients of b(z) = Σ bₖ z⁻ᵏ. They are NaN where the fit gave no estimate.
        status: The outcome of the fit.
        order_used: The order in effect. The coefficients after it are zero.
        offset: The mean or trend that was removed, at the record's first sample.
        slope: The change of that trend with each sample.
    """

    b: Inexact[Array, "*batch n+1"]
    status: Status
    order_used: Int[Array, "*batch"]
    offset: Inexact[Array, "*batch"]
    slope: Inexact[Array, "*batch"]
    _clock: Clock = eqx.field(static=True, default=Clock(), kw_only=True, repr=False)

    @staticmethod
    def from_coefficients(b: ArrayLike) -> "ARModel":
        """The zero-mean model with these coefficients, b₀ > 0 first."""
        b = jnp.asarray(checks.inexact(b, "b"))
        if b.shape[-1] < 2:
            raise ValueError("b needs at least two coefficients; white noise is [1, 0]")
        stable = over_batch(levinson.is_minimum_phase, b.ndim - 1, (), (b,))
        code = jnp.where(stable, 0, int(Status.NOT_MINIMUM_PHASE)).astype(jnp.int32)
        code = jnp.where(jnp.all(jnp.isfinite(b), axis=-1), code, int(Status.NON_FINITE))
        zero = jnp.zeros(code.shape, b.dtype)
        return ARModel(b, Status(code), jnp.full_like(code, b.shape[-1] - 1), zero, zero)

    def __getitem__(self, index: Any) -> Self:
        positions = np.arange(math.prod(self.shape)).reshape(self.shape)
        if isinstance(index, Tracer):
            positions = jnp.asarray(positions)
        depth, rows = len(self.shape), positions[index]
        return jax.tree.map(lambda x: x.reshape(positions.size, *x.shape[depth:])[rows], self)

    def __str__(self) -> str:
        if isinstance(self.b, Tracer):
            return repr(self)
        return self.summary()

    def _map(self, function: Callable, *shared: Any, static: tuple = ()) -> Any:
        return over_batch(function, len(self.shape), static, (self.b,), *shared)

    def _rate(self, fs: Any) -> Any:
        checks.rate(fs)
        return self.fs if fs is OWN_RATE else fs

    def _cycles(self, freqs: ArrayLike, fs: ArrayLike) -> Array:
        """Frequencies in cycles per sample, in the model's precision."""
        fs = self._rate(fs)
        freqs = checks.numeric(freqs, "freqs")
        if jnp.iscomplexobj(freqs):
            raise TypeError("freqs must be real")
        return self._real(freqs) / self._real(fs)

    def _real(self, x: Any) -> Array:
        return jnp.asarray(x, jax.dtypes.canonicalize_dtype(self.b.real.dtype))

    def _trend(self, start: ArrayLike, length: int) -> Inexact[Array, "*batch length"]:
        offset, slope = jnp.asarray(self.offset), jnp.asarray(self.slope)
        time = jnp.asarray(start, slope.dtype) + jnp.arange(length).astype(slope.dtype)
        return offset[..., None] + slope[..., None] * time

    def _with_series(self, y: ArrayLike, start: ArrayLike) -> tuple[int, tuple[Array, ...]]:
        """The depth of the batch that model and series broadcast to; b, k and the detrended y."""
        y = _series(y)
        try:
            batch = np.broadcast_shapes(self.shape, y.shape[:-1])
        except ValueError:
            raise ValueError(
                f"y has leading axes {y.shape[:-1]}, which do not match the batch {self.shape}"
            ) from None
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(y.dtype, self.b.dtype))
        y = y.astype(dtype) - self._trend(start, y.shape[-1]).astype(dtype)
        b, k = (
            jnp.broadcast_to(x.astype(dtype), batch + x.shape[-1:])
            for x in (self.b, self.reflection)
        )
        return len(batch), (b, k, y)

    def _single(self, what: str) -> None:
        if self.shape:
            raise ValueError(f"{what} needs one record, not a batch {self.shape}; use model[i]")
        if int(self.status) > LAST_WITH_ESTIMATE:
            raise ValueError(f"{what} needs an estimate, but {self.status.message}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.b.shape[:-1]

    @property
    def fs(self) -> float:
        """The rate that `times` gave, in hertz if they were datetimes; or else 1."""
        return self._clock.fs

    @property
    def order(self) -> int:
        """n, one less than the length of b."""
        return self.b.shape[-1] - 1

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the estimate can be relied on."""
        return self.status.code <= int(LAST_OK)

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The degrees of freedom, the gain included."""
        return jnp.where(jnp.isnan(self.b[..., 0]), jnp.nan, self._real(self.order_used + 1))

    @property
    def polynomial(self) -> Inexact[Array, "*batch n+1"]:
        """(1, a₁, …, aₙ), with y[t] + Σ aₖ y[t − k] equal to the innovation."""
        return self.b / self.b[..., :1]

    @property
    def predictor(self) -> Inexact[Array, "*batch n"]:
        """(φ₁, …, φₙ), with Σ φₖ y[t − k] the prediction of y[t]. φₖ = −aₖ."""
        return -self.polynomial[..., 1:]

    @property
    def innovation_variance(self) -> Float[Array, "*batch"]:
        """The variance of the one-step prediction error, 1 / b₀²."""
        return 1 / abs2(self.b[..., 0])

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        """The reflection coefficients, with kₙ = aₙ: minus the partial autocorrelations."""
        return over_batch(
            levinson.reflection_from_polynomial, len(self.shape), (), (self.polynomial,)
        )

    @property
    def poles(self) -> Complex[Array, "*batch n"]:
        """The zeros of b(z), largest in modulus first."""
        return self._map(spectral.poles)

    @property
    def minimum_phase(self) -> Bool[Array, "*batch"]:
        """Whether every pole lies inside the unit circle."""
        return self._map(levinson.is_minimum_phase)

    def spectrum(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Float[Array, "..."]:
        """The two-sided density 1 / (fs |b|²), shaped as the batch followed by `freqs`."""
        transfer = self._map(spectral.transfer, self._cycles(freqs, fs))
        return 1 / (abs2(transfer) * self._real(self._rate(fs)))

    def frequency_response(
        self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE
    ) -> Complex[Array, "..."]:
        """The spectral factor 1 / b(z) on the unit circle."""
        return 1 / self._map(spectral.transfer, self._cycles(freqs, fs))

    def impulse_response(self, length: int) -> Inexact[Array, "*batch length"]:
        """The first samples of the response of the spectral factor 1 / b(z)."""
        return self._map(series.impulse_response, static=(checks.integer("length", length, 1),))

    def autocovariance(self, max_lag: int) -> Inexact[Array, "*batch max_lag+1"]:
        """The model's E y[t + k] y[t]* for k = 0 … max_lag."""
        static = (checks.integer("max_lag", max_lag, 0),)
        return over_batch(series.autocovariance, len(self.shape), static, (self.b, self.reflection))

    def band_power(
        self, low: ArrayLike, high: ArrayLike, fs: ArrayLike = OWN_RATE
    ) -> Float[Array, "*batch"]:
        """The variance between two frequencies, however narrow the peaks between them.

        For a real record both lie in [0, fs / 2], and the mirror band counts too. For a complex
        record they lie in [−fs / 2, fs / 2].
        """
        edges = self._cycles(jnp.stack([self._real(low), self._real(high)]), fs)
        least, sides = (-0.5, 1) if jnp.iscomplexobj(self.b) else (0.0, 2)
        if edges.shape != (2,):
            raise ValueError("low and high must be single frequencies")
        if not isinstance(edges, Tracer) and not (
            least - 1e-7 <= edges[0] <= edges[1] <= 0.5 + 1e-7
        ):
            raise ValueError(
                f"the band must have {least:g}·fs ≤ low ≤ high ≤ 0.5·fs, the Nyquist frequency; "
                f"got low={low}, high={high} at fs={self._rate(fs)}"
            )
        return sides * self._map(spectral.band_power, edges)

    def peaks(self, fs: float = OWN_RATE, *, prominence: float = 3.0) -> peaks.Peaks:
        """The peaks that stand `prominence` dB above their surroundings. Not for use in `jit`.

        A lattice fit asks for more where its band shows that the valley beside a peak is in doubt.
        """
        self._single("peaks")
        return self._peaks(fs, prominence)[0]

    def _peaks(self, fs: float, least: float = 3.0) -> "tuple[peaks.Peaks, np.ndarray]":
        fs = self._rate(fs)
        found = peaks.find(np.asarray(self.b), least, self._ripple, self._resolution())
        (frequency, width, power), prominence = found
        return peaks.Peaks(frequency * fs, width * fs, power), prominence

    def _ripple(self, freqs: np.ndarray, tops: np.ndarray) -> np.ndarray:
        """The depth in dB that noise alone may give valleys, beside tops of these levels."""
        return np.zeros_like(freqs)

    def _resolution(self) -> float:
        """Peaks that are closer than this, in cycles per sample, are one."""
        return 0.0

    def whiten(self, y: ArrayLike, *, start: ArrayLike = 0) -> Inexact[Array, "... N"]:
        """The innovations of y: white with unit variance under the model, from the first one on.

        `start` is the index of y's first sample in the fitted record's time, for the trend.
        """
        depth, mapped = self._with_series(y, start)
        return over_batch(series.innovations, depth, (), mapped)[0]

    def log_likelihood(self, y: ArrayLike, *, start: ArrayLike = 0) -> Float[Array, "..."]:
        """The exact Gaussian log-density of y. `start` is as in `whiten`."""
        depth, mapped = self._with_series(y, start)
        return over_batch(series.log_likelihood, depth, (), mapped)

    def simulate(self, key: PRNGKeyArray, length: int) -> Inexact[Array, "*batch length"]:
        """A Gaussian record, stationary from its first sample, with the mean or trend restored."""
        b = jnp.asarray(self.b)
        noise = jax.random.normal(key, (*self.shape, checks.integer("length", length, 1)), b.dtype)
        y = over_batch(series.colour, len(self.shape), (), (b, self.reflection, noise))
        return y + self._trend(0, length)

    def forecast(
        self, y: ArrayLike, steps: int, *, level: float = 0.9, start: ArrayLike = 0
    ) -> Forecast:
        """The `steps` samples that follow y, with the mean or trend restored.

        The interval takes the model as known. For a complex series it holds for the real and the
        imaginary part, each on its own. `start` is as in `whiten`.
        """
        steps = checks.integer("steps", steps, 1)
        checks.between("level", level, 0, 1)
        y = _series(y)
        mean, deviation = self._forecast(y, start, steps)
        mean += self._trend(jnp.asarray(start) + y.shape[-1], steps).astype(mean.dtype)
        half = (deviation * ndtri((1 + jnp.asarray(level, deviation.dtype)) / 2)).astype(mean.dtype)
        half = half * (1 + 1j) / 2**0.5 if jnp.iscomplexobj(mean) else half
        return Forecast(mean, mean - half, mean + half)

    def _forecast(self, y: Array, start: ArrayLike, steps: int) -> tuple[Array, Array]:
        """The mean, less the trend, and the deviation."""
        depth, (b, _, y) = self._with_series(y, start)
        if y.shape[-1] < self.order:
            raise ValueError(f"y needs at least {self.order} samples, the order, not {y.shape[-1]}")
        return over_batch(series.forecast, depth, (steps,), (b, y[..., -self.order :]))

    def summary(self, fs: float = OWN_RATE) -> str:
        """The status, the model and the peaks that stand out most, in plain words."""
        if self.shape:
            good = f"{int(np.sum(self.ok))} of {np.size(self.ok)} ok"
            return f"A batch {self.shape} of AR models of order {self.order}, {good}\n{self.status}"
        if int(self.status) > LAST_WITH_ESTIMATE:
            return f"No estimate. {self.status}"
        new = self._new_share()
        variance = float(self.innovation_variance) / new if new > 0 else math.nan
        rows = {
            "status": str(self.status),
            "model": f"looks back {int(self.order_used)} samples, with about "
            f"{float(self.df):.1f} free parameters",
            "variance": f"{variance:.4g}, of which {summary.percent(new)} is new at each sample",
        }
        seconds = self._clock.seconds and self._rate(fs) == self.fs
        return summary.describe(rows | self._details(), *self._peaks(fs), variance, seconds)

    def _new_share(self) -> float:
        """The share of the variance that the past does not predict."""
        return float(np.prod(1 - abs2(np.asarray(self.reflection)), dtype=float))

    def _details(self) -> dict[str, str]:
        """The rows that a subclass adds to the summary."""
        return {}

    def _reach(self, level: float | None) -> Callable | None:
        """The log of the band's top over the density, at cycles per sample, if there is a band."""
        return None

    def _binned(self, fs: float, grid: bins.Bins, level: float | None) -> list[np.ndarray]:
        """What `psd` returns."""
        return bins.on_grid(np.asarray(self.b), fs, grid, self._reach(level))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        fs: float = OWN_RATE,
        level: float | None = 0.9,
        log: bool = False,
        nfft: int | None = None,
        **style: Any,
    ) -> "Axes":
        """Draw what `psd` returns, in dB and with its band. No line falls between its bins.

        `log` makes the frequency axis logarithmic. `style` goes to `ax.plot`.
        """
        self._single("plot")
        if log and np.iscomplexobj(self.b):
            raise ValueError("log=True would hide the negative frequencies of a complex record")
        fs, grid = float(self._rate(fs)), bins.checked(nfft, False, "average")
        freqs, *curves = np.fft.fftshift(self._binned(fs, grid, level), -1)
        if not np.iscomplexobj(self.b):  # the lower half holds both zero and the Nyquist frequency
            half = slice(len(freqs) // 2, None, -1)
            freqs, curves = np.abs(freqs[half]), 2 * np.array(curves)[:, half]
        unit = "Hz" if self._clock.seconds and fs == self.fs else "cycles per sample" * (fs == 1)
        return picture.draw(ax, freqs, np.array(curves), unit, log, style)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model to one file that `jaxspec.load` reads. A failure keeps the old file."""
        storage.write(path, *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {name: getattr(self, name) for name in ("b", "order_used", "offset", "slope")}
        return {"kind": "ar"}, {**arrays, "status": self.status.code}


def common_fields(b: Array, code: Array, order: Array, level: Level) -> tuple:
    """The fields of an `ARModel`, from a polynomial in normalized units."""
    b = blank(code, b / level.scale.astype(b.dtype))
    return b, Status(code), order.astype(jnp.int32), level.offset, level.slope


def blank(code: Array, x: Array) -> Array:
    """x, or NaN if there is no estimate. As the last step, it gives that record a zero gradient."""
    return jnp.where(code > int(LAST_WITH_ESTIMATE), jnp.nan, x)
