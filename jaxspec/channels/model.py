"""A vector autoregressive model of several channels, or a batch of them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from jaxspec.channels import frequency
from jaxspec.channels.bands import Uncertainty
from jaxspec.channels.system import ChannelPosterior, System
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.model.base import Model
from jaxspec.model.findings import Findings
from jaxspec.runtime.failures import over_batch
from jaxspec.runtime.precision import in_own_precision, precision_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Float[Array, "... c c"]


@in_own_precision
class ChannelFit(Model):
    """The stable model b(z) (y − offset − slope · t) = e, with e white and of unit covariance.

    Leading axes are a batch: every method keeps them, and `model[i]` takes one out. A function of
    frequency is shaped as the batch, then `freqs`, then a matrix over the channels.

    Attributes:
        b: The matrices of b(z) = Σ bₖ z⁻ᵏ, shaped (..., n + 1, channels, channels). They are NaN
            where the fit gave no estimate.
        status: The outcome of the fit.
        order_used: The order in effect. The coefficients after it are zero.
        offset: The mean or trend that was removed from each channel, at the first sample.
        slope: The change of that trend with each sample.
        linked: Between which channels a test has found a relation, direct or by way of others.
        lag_beyond: A lag past the order at which two channels are still clearly related, or else 0.
        outliers: With `outliers="gaps"`, which samples were treated as missing, in the shape of y.
    """

    linked: Bool[Array, "*batch c c"]
    lag_beyond: Int[Array, "*batch"]
    _posterior: ChannelPosterior
    outliers: Bool[Array, "..."] | None = None
    _findings: Findings | None = eqx.field(default=None, kw_only=True, repr=False)
    # For `csd` and its kin: the samples by which the second channel was advanced before the fit.
    _delay: Int[np.ndarray, "*batch"] | None = eqx.field(default=None, kw_only=True, repr=False)
    _names: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def _process(self) -> System:
        return System(self.b, self._posterior, self.offset, self.slope)

    def _map(self, function: Callable, *shared: Any, static: tuple = ()) -> Any:
        return over_batch(function, self.status.code, (self._process(),), *shared, static=static)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.b.shape[:-3]

    @property
    def order(self) -> int:
        """n, one less than the number of matrices in b."""
        return self.b.shape[-3] - 1

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.b.shape[-1]

    @property
    def predictor(self) -> Float[Array, "*batch n c c"]:
        """(Φ₁, …, Φₙ), with Σ Φₖ y[t − k] the prediction of y[t], as in statsmodels' `coefs`."""
        return self._map(System.predictor)

    @property
    def innovation_covariance(self) -> Float[Array, "*batch c c"]:
        """The covariance of the one-step prediction errors."""
        return self._map(System.innovation_covariance)

    def spectrum(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Complex[Array, "... c c"]:
        """The two-sided spectral matrix, E Yᵢ Yⱼ*. SciPy's `csd(y[j], y[i])` is entry [i, j]."""
        return self._map(System.spectrum, *self._grid(freqs, fs))

    def coherence(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Curves:
        """The squared coherence, |Sᵢⱼ|² / (Sᵢᵢ Sⱼⱼ)."""
        return self._map(System.measure, *self._grid(freqs, fs), static=(frequency.coherence,))

    def coherence_band(
        self, freqs: ArrayLike, level: ArrayLike = 0.9, fs: ArrayLike = OWN_RATE
    ) -> tuple[Curves, Curves]:
        """The low and the high edge of a pointwise band about `coherence`.

        It is the model's credible band, widened to hold the direct estimate at peaks that the
        record does not resolve, and at links that the model left out.
        """
        return self._map(System.band, *self._grid(freqs, fs), self._level(level))

    def partial_coherence(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Curves:
        """The squared coherence of what is left of two channels, given the whole of all others."""
        static = (frequency.partial_coherence,)
        return self._map(System.measure, *self._grid(freqs, fs), static=static)

    def phase(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Curves:
        """The angle of `spectrum`, in radians. If j is i delayed by d, [i, j] is +2π f d."""
        return self._map(System.measure, *self._grid(freqs, fs), static=(frequency.phase,))

    def phase_band(
        self, freqs: ArrayLike, level: ArrayLike = 0.9, fs: ArrayLike = OWN_RATE
    ) -> tuple[Curves, Curves]:
        """The low and the high edge of a pointwise band about `phase`. They are not wrapped.

        Where the coherence may be zero the phase is unknown, and they lie π to either side.
        """
        return self._map(System.phase_band, *self._grid(freqs, fs), self._level(level))

    def transfer(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Complex[Array, "... c c"]:
        """The frequency response H1 = Sᵢⱼ / Sⱼⱼ: [..., i, j] is that from the input j to i.

        Noise on the output leaves it unbiased. Noise on the input makes it too small.
        """
        return self._map(System.transfer, *self._grid(freqs, fs))

    def granger(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Curves:
        """Geweke's influence: [..., i, j] is that of j on i, in nats.

        It is conditional on the past of all the other channels, so what passes from j to i only by
        way of them does not count. With over two channels, the time grows as the order cubed.
        """
        return self._map(System.influence, *self._grid(freqs, fs))

    def simulate(self, key: PRNGKeyArray, length: int) -> Float[Array, "... c length"]:
        """A stationary record with the trend restored. A line has its power, however strong."""
        own = self._process(), super().simulate(key, length), jax.random.split(key, self.shape)
        return over_batch(System.with_unheld, self.status.code, own)

    def summary(self, fs: float = OWN_RATE) -> str:
        """The status, the model and the pairs that are surely coherent, as text."""
        from jaxspec.report import channels as report

        self._concrete("summary")
        return report.describe(self, self._rate(fs))

    def plot(
        self,
        figure: "Figure | None" = None,
        *,
        fs: float = OWN_RATE,
        level: float | None = 0.9,
        log: bool = False,
        channels: Sequence[int] | None = None,
        names: Sequence[str] | None = None,
    ) -> np.ndarray:
        """Draw a matrix of panels, and return their axes.

        Spectra are on its diagonal, coherence with its band above, and influence below. `channels`
        picks up to 8. `names` has one for each channel of the model; by default they are the labels
        of the input. `log` makes the frequency axis logarithmic.
        """
        from jaxspec.report import channels as report

        self._single("plot")
        return report.draw(self, figure, float(self._rate(fs)), level, log, channels, names)

    def _uncertainty(self, freqs: np.ndarray, level: float) -> Uncertainty:
        """What the bands are made of, at cycles per sample, in NumPy."""
        with precision_of(self.b):
            shared = *self._grid(freqs, 1.0), self._level(level)
            return jax.device_get(self._map(System.uncertainty, *shared))

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        arrays |= {"linked": self.linked, "lag_beyond": self.lag_beyond, **self._posterior.arrays()}
        header |= {"names": self._names} if self._names else {}
        arrays |= {} if self.outliers is None else {"outliers": self.outliers}
        arrays |= {} if self._findings is None else self._findings.arrays()
        return header | {"kind": "channels"}, arrays
