"""An autoregressive model, or a batch of them. Every estimator returns one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from jaxspec.inputs import checks
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.inputs.detrending import Scaling
from jaxspec.inputs.layout import marks_gaps
from jaxspec.model import bins, methods, peaks, time_domain, traced_peaks
from jaxspec.model.base import Model
from jaxspec.numerics import levinson, roots
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime import batching, sharding
from jaxspec.runtime.failures import guard_gradient, nan_if_failed, over_batch
from jaxspec.runtime.precision import in_own_precision
from jaxspec.runtime.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SLACK = 1e-7  # in cycles per sample, for a band that ends at the Nyquist frequency


@in_own_precision
class ARModel(Model):
    """The AR model b(z) (y − offset − slope · t) = e, with e white and of unit variance.

    Every estimator of one channel returns one. It is an Equinox module, and all its members can be
    traced and differentiated, but for `summary`, `plot`, `save`, and `peaks` without a `count`.

    Leading axes are a batch: every property and method keeps them, and `model[i]` takes one out.
    Frequencies are in cycles per unit time, and `fs` is the number of samples per unit time.
    It is by default the model's own, which is 1 unless the fit was given `times`.

    Attributes:
        b: The coefficients of b(z) = Σ bₖ z⁻ᵏ. They are NaN where the fit gave no estimate.
        status: The outcome of the fit.
        order_used: The order in effect. The coefficients after it are zero.
        offset: The mean or trend that was removed, at the record's first sample.
        slope: The change of that trend with each sample.
        hyperparameters: Those of the tuned kernel by name, in the record's own units. Those of a
            kernel that was not chosen are NaN. The default estimator has none.
    """

    hyperparameters: dict[str, Float[Array, "*batch"]] = eqx.field(
        default_factory=dict, kw_only=True
    )
    _df: Float[Array, "*batch"] | None = eqx.field(default=None, kw_only=True, repr=False)

    @staticmethod
    def from_coefficients(b: ArrayLike) -> "ARModel":
        """The zero-mean model with these coefficients, b₀ > 0 first."""
        b = jnp.asarray(checks.inexact(b, "b"))
        if b.shape[-1] < 2:
            raise ValueError("b needs at least two coefficients; white noise is [1, 0]")
        code, order, zero = batching.vectorized(methods.describe, None, b, batch=b.shape[:-1])
        return ARModel(b, Status(code), order, zero, zero)

    def _map(self, function: Callable, *shared: Any, own: tuple = (), static: tuple = ()) -> Any:
        """`function(b, *own, *shared, *static)` for each record."""
        code = sharding.broadcast(self.status.code, self.shape)
        return over_batch(function, code, (self.b, *own), *shared, static=static)

    def _process(self) -> time_domain.Process:
        return time_domain.Process(self.b, self.reflection, self.offset, self.slope)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.b.shape[:-1]

    @property
    def order(self) -> int:
        """n, one less than the length of b."""
        return self.b.shape[-1] - 1

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The degrees of freedom, the gain included."""
        if self._df is not None:  # a prior left fewer than there are coefficients
            return self._df
        return self._map(methods.parameters, own=(self.order_used,))

    @property
    def lam(self) -> Float[Array, "*batch"]:
        """The scale λ of the tuned kernel."""
        if not self.hyperparameters:
            raise AttributeError(
                'this model tuned no kernel, so it has no lam or beta; fit with kernel="di"'
            )
        return self.hyperparameters["lam"]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """Its decay β; NaN for a kernel that has none."""
        found = self.hyperparameters
        return found["beta"] if "beta" in found else jnp.full_like(self.lam, jnp.nan)

    @property
    def polynomial(self) -> Inexact[Array, "*batch n+1"]:
        """(1, a₁, …, aₙ), with y[t] + Σ aₖ y[t − k] equal to the innovation."""
        return self._map(methods.polynomial)

    @property
    def predictor(self) -> Inexact[Array, "*batch n"]:
        """(φ₁, …, φₙ), with Σ φₖ y[t − k] the prediction of y[t]. φₖ = −aₖ."""
        return self._map(methods.predictor)

    @property
    def innovation_variance(self) -> Float[Array, "*batch"]:
        """The variance of the one-step prediction error, 1 / b₀²."""
        return self._map(methods.innovation_variance)

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        """The reflection coefficients, with kₙ = aₙ: minus the partial autocorrelations."""
        return self._map(methods.reflection)

    @property
    def poles(self) -> Complex[Array, "*batch n"]:
        """The zeros of b(z), largest in modulus first. Their derivative needs them distinct."""
        return self._map(roots.zeros)

    @property
    def minimum_phase(self) -> Bool[Array, "*batch"]:
        """Whether every pole lies inside the unit circle."""
        return self._map(levinson.is_minimum_phase)

    def spectrum(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Float[Array, "..."]:
        """The two-sided density 1 / (fs |b|²), shaped as the batch followed by `freqs`."""
        return self._map(methods.spectrum, *self._grid(freqs, fs))

    def frequency_response(
        self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE
    ) -> Complex[Array, "..."]:
        """The spectral factor 1 / b(z) on the unit circle."""
        return self._map(methods.response, *self._grid(freqs, fs))

    def impulse_response(self, length: int) -> Inexact[Array, "*batch length"]:
        """The first samples of the response of the spectral factor 1 / b(z)."""
        return self._map(
            time_domain.impulse_response, static=(checks.integer("length", length, 1),)
        )

    def autocovariance(self, max_lag: int) -> Inexact[Array, "*batch max_lag+1"]:
        """The model's E y[t + k] y[t]* for k = 0 … max_lag."""
        static = (checks.integer("max_lag", max_lag, 0),)
        return self._map(time_domain.autocovariance, own=(self.reflection,), static=static)

    def whiten(
        self, y: ArrayLike, *, start: ArrayLike = 0, missing: Literal["raise", "gaps"] = "raise"
    ) -> Inexact[Array, "... N"]:
        """The innovations of y: white with unit variance under the model, from the first one on.

        `start` is the index of y's first sample in the fitted record's time, for the trend. With
        `missing="gaps"`, each sample is predicted from all that were observed before it, and only
        the gaps are NaN. Padding at either end costs nothing more. A gap within the record takes
        Kalman's filter, whose time grows as N times the square of the order.
        """
        return self._on_series("whiten", y, start, static=(marks_gaps(missing),))

    def log_likelihood(
        self, y: ArrayLike, *, start: ArrayLike = 0, missing: Literal["raise", "gaps"] = "raise"
    ) -> Float[Array, "..."]:
        """The exact Gaussian log density of y's observed samples. The options are `whiten`'s."""
        return self._on_series("log_likelihood", y, start, static=(marks_gaps(missing),))

    def band_power(
        self, low: ArrayLike, high: ArrayLike, fs: ArrayLike = OWN_RATE
    ) -> Float[Array, "..."]:
        """The variance between two frequencies, however narrow the peaks between them.

        For a real record both lie in [0, fs / 2], and the mirror band counts too. For a complex
        record they lie in [−fs / 2, fs / 2]. The edges may be arrays, whose shape follows the
        batch's.
        """
        edges = [self._grid(x, fs)[0] for x in (low, high)] + [self._real(self._rate(fs))]
        np.broadcast_shapes(edges[0].shape, edges[1].shape)
        if not any(isinstance(x, Tracer) for x in edges):
            (*ends, rate), least = jax.device_get(edges), -0.5 if jnp.iscomplexobj(self.b) else 0.0
            first, last = (x / rate for x in ends)
            if not np.all((least - _SLACK <= first) & (first <= last) & (last <= 0.5 + _SLACK)):
                raise ValueError(
                    f"the band must have {least:g}·fs ≤ low ≤ high ≤ 0.5·fs, the Nyquist "
                    f"frequency; got low={low}, high={high} at fs={self._rate(fs)}"
                )
        return self._band_power(*edges)

    def _band_power(self, *edges: Array) -> Float[Array, "*batch"]:
        return self._map(methods.band_power, *edges)

    def peaks(
        self, fs: float = OWN_RATE, *, prominence: float = 3.0, count: int | None = None
    ) -> peaks.Peaks:
        """The `frequency`, `width` and `power` of the peaks of one record, the highest first.

        They describe the curve; `jaxspec.cycles` tests which are real. A peak is listed if it rises
        `prominence` dB over the higher of its two valleys, or more where the default's credible
        band is wide at those valleys. Its power is all the variance between them, background
        included. A peak that is slower than the record is listed at zero frequency.

        With a `count`, the result has the shape of the batch followed by that many slots, of which
        those that are not in use are zero. It can be traced, and has gradients. `prominence` alone
        then decides what is a peak.
        """
        if count is None:
            self._single("peaks", "pass count=K, which gives fixed shapes")
            return self._peaks(fs, prominence)[0]
        shared = self._real(self._rate(fs)), self._real(prominence)
        static = (checks.integer("count", count, 1),)
        return self._map(traced_peaks.find, *shared, own=self._lines_and_samples(), static=static)

    def _lines_and_samples(self) -> tuple:
        return None, None

    def _peaks(self, fs: float, least: float = 3.0) -> "tuple[peaks.Peaks, np.ndarray]":
        fs = self._rate(fs)
        (frequency, width, power), prominence = peaks.find(
            np.asarray(self.b), least, self._peak_limits()
        )
        return peaks.Peaks(frequency * fs, width * fs, power), prominence

    def _peak_limits(self) -> "peaks.Limits":
        return peaks.Limits()

    def summary(self, fs: float = OWN_RATE) -> str:
        """The status, the model and its most prominent peaks, as text."""
        from jaxspec.report import summary

        self._concrete("summary")
        return summary.describe(self, self._rate(fs))

    def _innovation_share(self) -> float:
        """The innovation variance over the variance."""
        return float(np.prod(1 - abs2(np.asarray(self.reflection)), dtype=float))

    def _half_width(self, level: float) -> Callable[[np.ndarray], np.ndarray] | None:
        """The credible band's half-width in log Φ, at cycles per sample, if there is a band."""
        return None

    def _binned(self, fs: float, grid: bins.Bins, level: float | None) -> list[np.ndarray]:
        """What `psd` returns."""
        half_width = None if level is None else self._half_width(level)
        return bins.on_grid(np.asarray(self.b), fs, grid, half_width)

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

        Dates get a unit that suits their rate, unless the fit was given one. `log` makes the
        frequency axis logarithmic. `style` goes to `ax.plot`.
        """
        from jaxspec.report import plots

        self._single("plot")
        return plots.spectrum(self, ax, float(self._rate(fs)), level, log, nfft, style)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        arrays |= {f"hyper.{name}": x for name, x in self.hyperparameters.items()}
        return (
            (header, arrays) if self._df is None else ({"kind": "pem"}, arrays | {"df": self._df})
        )


def common_fields(b: Array, code: Array, order: Array, scaling: Scaling) -> tuple:
    """The fields of an `ARModel`, from a polynomial in normalized units."""
    b = nan_if_failed(code, b / guard_gradient(code, scaling.scale).astype(b.dtype))
    return b, Status(code), order.astype(jnp.int32), scaling.offset, scaling.slope
