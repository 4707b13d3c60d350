"""The result of `fit`: an AR model with its posterior."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxspec.inputs import checks
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.model import methods, peaks
from jaxspec.model.ar import ARModel
from jaxspec.model.findings import Findings
from jaxspec.model.posterior import SpectrumPosterior
from jaxspec.numerics.elementwise import quantile
from jaxspec.runtime.failures import nan_if_failed, over_batch
from jaxspec.runtime.precision import in_own_precision, precision_of
from jaxspec.runtime.status import look_up

# A band is clipped at e⁴⁰, or 174 dB, on each side: the delta method has long failed by then.
_MAX_HALF_WIDTH = 40.0
_FREQS_AT_ONCE = 2**14


def _df(posterior: SpectrumPosterior, code: Array) -> Array:
    return nan_if_failed(code, posterior.degrees_of_freedom())


def _reflection(b: Array, posterior: SpectrumPosterior, code: Array) -> Array:
    return nan_if_failed(code, posterior.reflection_coefficients(b))


def _half_width(posterior: SpectrumPosterior, order: Array, freqs: Array, level: Array) -> Array:
    """The half-width of the credible band in log Φ, at cycles per sample."""
    std = posterior.log_spectrum_std(order, freqs.ravel()).reshape(freqs.shape)
    return jnp.minimum(quantile(level) * std, _MAX_HALF_WIDTH)


def _band(
    b: Array, posterior: SpectrumPosterior, order: Array, freqs: Array, fs: Array, level: Array
) -> tuple[Array, Array]:
    spectrum = methods.spectrum(b, freqs, fs)
    factor = jnp.exp(_half_width(posterior, order, freqs / fs, level))
    return spectrum / factor, spectrum * factor


def _draws(
    b: Array,
    posterior: SpectrumPosterior,
    order: Array,
    key: Array,
    freqs: Array,
    fs: Array,
    draws: int,
) -> Array:
    b, std = methods.near_one(b)
    spectra = posterior.sample_spectra(order, b, key, freqs.ravel() / fs, draws)
    return std**2 / fs * spectra.reshape(draws, *freqs.shape)


@in_own_precision
class Fit(ARModel):
    """The result of `jaxspec.fit`: an `ARModel` with its prior and its posterior.

    Attributes:
        objective: The negative log-marginal likelihood, as `blocks.neg_log_marginal_likelihood`.
            For the lattice it is that of the average over its diagonal and resonant priors.
        choice: The index of the chosen kernel in `candidates`.
        order_limited: Whether a higher order may resolve more.
        candidates: The names of the kernels that competed.
        outliers: With `outliers="gaps"`, which samples were treated as missing, in the shape of y.
    """

    objective: Float[Array, "*batch"]
    choice: Int[Array, "*batch"]
    order_limited: Bool[Array, "*batch"]
    candidates: tuple[str, ...] = eqx.field(static=True)
    _posterior: SpectrumPosterior = eqx.field(repr=False)
    outliers: Bool[Array, "..."] | None = None
    _findings: Findings | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def kernel(self) -> Any:
        """The chosen kernel's name, or an array of names for a batch. In `jit`, use `choice`."""
        return look_up(self.candidates, self.choice)

    @property
    def tuned_kernel(self) -> Any:
        """The chosen `Kernel` at its tuned values, for `blocks`, or for `fit` with `fixed=True`.

        In a batch its fields have the batch's shape. Where kernels competed, it needs one record
        and cannot be traced. The lattice tunes no kernel, and gives "lattice".
        """
        return self._posterior.tuned_kernel(self)

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The effective number of parameters: the sum of the shrinkage factors, with the gain."""
        return over_batch(_df, self.status.code, (self._posterior, self.status.code))

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        """The reflection coefficients, with kₙ = aₙ: minus the partial autocorrelations."""
        return self._map(_reflection, own=(self._posterior, self.status.code))

    def band(
        self, freqs: ArrayLike, level: float = 0.9, fs: ArrayLike = OWN_RATE
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The pointwise credible band (low, high), scaled and shaped as `spectrum`."""
        shared = *self._grid(freqs, fs), self._level(level)
        return self._map(_band, *shared, own=(self._posterior, self.order_used))

    def sample_spectra(
        self, key: PRNGKeyArray, freqs: ArrayLike, draws: int, fs: ArrayLike = OWN_RATE
    ) -> Float[Array, "..."]:
        """Spectra from the posterior, shaped as the batch, then `draws`, then `freqs`."""
        static = (checks.integer("draws", draws, 1),)
        own = (self._posterior, self.order_used, jax.random.split(key, self.shape))
        return self._map(_draws, *self._grid(freqs, fs), own=own, static=static)

    def _half_width(
        self, level: float, posterior: SpectrumPosterior | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        own, code = (posterior or self._posterior, self.order_used), self.status.code

        def at(freqs: np.ndarray) -> np.ndarray:
            """The frequencies go in pieces of a few sizes, so that little is compiled."""
            size = min(_FREQS_AT_ONCE, 1 << max(8, (len(freqs) - 1).bit_length()))
            with precision_of(self.b):
                pieces = self._real(np.resize(freqs, (-(-len(freqs) // size), size)))
                found = [over_batch(_half_width, code, own, x, self._level(level)) for x in pieces]
            return np.concatenate(found, -1, dtype=float)[..., : len(freqs)]

        return at

    def _peak_limits(self) -> peaks.Limits:
        return self._posterior.peak_limits(self)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        arrays |= self._posterior.arrays()
        arrays |= {name: getattr(self, name) for name in ("objective", "choice", "order_limited")}
        arrays |= {} if self.outliers is None else {"outliers": self.outliers}
        arrays |= {} if self._findings is None else self._findings.arrays()
        return header | {"kind": self._posterior.kind, "candidates": self.candidates}, arrays
