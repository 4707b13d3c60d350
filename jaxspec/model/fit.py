"""The result of `fit`: an AR model with its posterior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from jaxspec.inputs import checks
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.model import bins, methods, peaks, time_domain
from jaxspec.model.ar import ARModel
from jaxspec.model.findings import Findings
from jaxspec.model.lines import FittedLines, Lines
from jaxspec.model.posterior import SpectrumPosterior
from jaxspec.numerics.added_lines import with_lines
from jaxspec.numerics.elementwise import quantile
from jaxspec.runtime.failures import is_ok, nan_if_failed, over_batch
from jaxspec.runtime.loops import when
from jaxspec.runtime.precision import in_own_precision, precision_of
from jaxspec.runtime.status import Status, look_up

# A band is clipped at e⁴⁰, or 174 dB, on each side: the delta method has long failed by then.
_MAX_HALF_WIDTH = 40.0
_FREQS_AT_ONCE = 2**14


def _df(posterior: SpectrumPosterior, lines: FittedLines | None, code: Array) -> Array:
    own = 0 if lines is None else (3 if lines.is_real else 1.5) * jnp.sum(lines.probability)
    return nan_if_failed(code, posterior.degrees_of_freedom() + own)


def _reflection(
    b: Array, posterior: SpectrumPosterior, lines: FittedLines | None, code: Array
) -> Array:
    k = posterior.reflection_coefficients(b)
    if lines is not None:
        k = when(jnp.any(lines.power > 0), lambda: methods.reflection(b), k)
    return nan_if_failed(code, k)


def _no_lines(b: Array) -> Lines:
    return Lines(*[b.real[:0]] * len(Lines._fields))


def _half_width(posterior: SpectrumPosterior, order: Array, freqs: Array, level: Array) -> Array:
    """The half-width of the credible band in log Φ, at cycles per sample."""
    std = posterior.log_spectrum_std(order, freqs.ravel()).reshape(freqs.shape)
    return jnp.minimum(quantile(level) * std, _MAX_HALF_WIDTH)


def _band(
    b: Array,
    lines: FittedLines | None,
    posterior: SpectrumPosterior,
    order: Array,
    freqs: Array,
    fs: Array,
    level: Array,
) -> tuple[Array, Array]:
    """Beside a line the curve has skirts that a sinusoid lacks, so the band holds the floor too."""
    curves = jnp.stack([b] if lines is None else [b, lines.continuum])
    spectra = jax.vmap(methods.spectrum, (0, None, None))(curves, freqs, fs)
    factor = jnp.exp(_half_width(posterior, order, freqs / fs, level))
    return jnp.minimum(spectra[0], spectra[-1]) / factor, jnp.maximum(
        spectra[0], spectra[-1]
    ) * factor


def _band_power(lines: FittedLines, low: Array, high: Array, fs: Array) -> Array:
    own = methods.each_band(lambda edges: lines.band_power(*edges / fs), low, high)
    return methods.band_power(lines.continuum, low, high, fs) + own


def _autocovariance(lines: FittedLines, k: Array, max_lag: int) -> Array:
    return time_domain.autocovariance(lines.continuum, k, max_lag) + lines.autocovariance(max_lag)


def _with_simulated(lines: FittedLines, y: Array, key: PRNGKeyArray) -> Array:
    return y + lines.simulate(jax.random.fold_in(key, 1), len(y))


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


def _log_evidence(b: Array, posterior: SpectrumPosterior, order: Array, objective: Array) -> Array:
    return posterior.log_evidence(order, b, objective)


def _models(
    model: ARModel, lines: FittedLines | None, posterior: SpectrumPosterior, key: Array, count: int
) -> ARModel:
    """`model` is the continuum, without its posterior."""
    b = posterior.sample_polynomials(model.order_used, model.b, key, count)
    if lines is not None:
        keys = jax.random.split(jax.random.fold_in(key, 3), count)
        b = jax.vmap(lambda b, key: with_lines(b, *lines.drawn(key))[0])(b, keys)
    codes, orders, _ = jax.vmap(methods.describe, (None, 0))(None, jax.lax.stop_gradient(b))
    codes = jnp.where(is_ok(model.status.code), codes, model.status.code)
    trend = (jnp.broadcast_to(x, (count,)) for x in (model.offset, model.slope))
    return ARModel(b, Status(codes), orders, *trend, _clock=model._clock)


@in_own_precision
class Fit(ARModel):
    """The result of `jaxspec.fit`: an `ARModel` with its prior and its posterior.

    Attributes:
        objective: What the tuning minimizes, as `blocks.neg_log_marginal_likelihood`. To compare
            records, or as a loss, use `log_evidence`.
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
    _lines: FittedLines | None = eqx.field(default=None, kw_only=True, repr=False)

    def _continuum(self) -> "Fit":
        """The model without its lines. The posterior is of that."""
        if self._lines is None:
            return self
        return dataclasses.replace(self, b=self._lines.continuum, _lines=None)

    def _process(self) -> time_domain.Process:
        unheld = None if self._lines is None else (self._lines.frequency, self._lines.unheld)
        return super()._process()._replace(unheld=unheld)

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
    def log_evidence(self) -> Float[Array, "*batch"]:
        """The log density of the detrended record, with the coefficients integrated out.

        With a kernel it is Whittle's likelihood under the tuned prior, whatever `evidence` tuned
        that. For the lattice it is Laplace's approximation, over its priors and its lines.
        """
        return self._map(_log_evidence, own=(self._posterior, self.order_used, self.objective))

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The effective number of parameters, with the gain and those of any lines."""
        return over_batch(_df, self.status.code, (self._posterior, self._lines, self.status.code))

    @property
    def reflection(self) -> Inexact[Array, "*batch n"]:
        """The reflection coefficients, with kₙ = aₙ: minus the partial autocorrelations."""
        return self._map(_reflection, own=(self._posterior, self._lines, self.status.code))

    def lines(self, fs: ArrayLike = OWN_RATE) -> Lines:
        """The `frequency`, `amplitude`, `phase` and `probability` of each line, strongest first.

        Each has the shape of the batch, followed by the option `lines` of the fit. A slot that
        is not in use has an amplitude of zero.
        """
        if self._lines is None:
            return self._map(_no_lines)
        fs = self._real(self._rate(fs))
        return over_batch(FittedLines.shown, self.status.code, (self._lines,), fs)

    def continuum(self, freqs: ArrayLike, fs: ArrayLike = OWN_RATE) -> Float[Array, "..."]:
        """The spectrum without its lines, scaled and shaped as `spectrum`."""
        return self._continuum().spectrum(freqs, fs)

    def autocovariance(self, max_lag: int) -> Inexact[Array, "*batch max_lag+1"]:
        """The model's E y[t + k] y[t]* for k = 0 … max_lag. A line's part never decays."""
        if self._lines is None:
            return super().autocovariance(max_lag)
        own, static = (
            (self._lines, self._continuum().reflection),
            (checks.integer("max_lag", max_lag, 0),),
        )
        return over_batch(_autocovariance, self.status.code, own, static=static)

    def simulate(self, key: PRNGKeyArray, length: int) -> Inexact[Array, "... length"]:
        """A stationary record: the Gaussian continuum, any lines at random phases, the trend."""
        if self._lines is None:
            return super().simulate(key, length)
        keys = jax.random.split(key, self.shape)
        own = self._lines, self._continuum().simulate(key, length), keys
        return over_batch(_with_simulated, self.status.code, own)

    def _band_power(self, *edges: Array) -> Float[Array, "*batch"]:
        if self._lines is None:
            return super()._band_power(*edges)
        return over_batch(_band_power, self.status.code, (self._lines,), *edges)

    def band(
        self, freqs: ArrayLike, level: float = 0.9, fs: ArrayLike = OWN_RATE
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The pointwise credible band (low, high), scaled and shaped as `spectrum`."""
        shared = *self._grid(freqs, fs), self._level(level)
        return self._map(_band, *shared, own=(self._lines, self._posterior, self.order_used))

    def sample_spectra(
        self, key: PRNGKeyArray, freqs: ArrayLike, draws: int, fs: ArrayLike = OWN_RATE
    ) -> Float[Array, "..."]:
        """Spectra from the posterior, shaped as the batch, then `draws`, then `freqs`."""
        static = (checks.integer("draws", draws, 1),)
        own = (self._posterior, self.order_used, jax.random.split(key, self.shape))
        return self._map(_draws, *self._grid(freqs, fs), own=own, static=static)

    def sample_models(self, key: PRNGKeyArray, count: int) -> ARModel:
        """Minimum-phase models from the posterior, as a batch whose last axis has `count` of them.

        Their spectra fill the band. So the spread of any member of theirs, such as `poles`,
        `whiten` or `forecast`, is the uncertainty of the fit. All have the fit's own trend.
        """
        rest = self.status, self.order_used, self.offset, self.slope
        own = ARModel(self._continuum().b, *rest, _clock=self._clock), self._lines, self._posterior
        keys, static = jax.random.split(key, self.shape), (checks.integer("count", count, 1),)
        return over_batch(_models, self.status.code, (*own, keys), static=static)

    def _lines_and_samples(self) -> tuple:
        return self._lines, getattr(self._posterior, "samples", None)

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

    def _binned(self, fs: float, grid: bins.Bins, level: float | None) -> list[np.ndarray]:
        if self._lines is None or (level is None and not np.any(np.asarray(self._lines.power))):
            return super()._binned(fs, grid, level)
        if not grid.average:
            found = super()._binned(fs, grid, level)
            if level is not None:
                floor = self._continuum()._binned(fs, grid, level)
                found[2:] = np.minimum(found[2], floor[2]), np.maximum(found[3], floor[3])
            return found
        freqs, *curves = self._continuum()._binned(fs, grid, level)
        cells = bins.Cells.of(grid, self.order, self._lines.is_real)._replace(split=1)
        lines = (cells.scaled(cells.merged(x), fs) for x in self._lines.on_bins(cells.nfft, level))
        return [freqs, *map(np.add, curves, lines)]

    def _peaks(self, fs: float, least: float = 3.0) -> tuple[peaks.Peaks, np.ndarray]:
        if self._lines is None:
            return super()._peaks(fs, least)
        fs, resolution = self._rate(fs), 1 / self._peak_limits().samples
        found = self._lines.among(np.vstack(self._continuum()._peaks(1, least)), least, resolution)
        frequency, width, power, prominence = found[:, found[2] > 0]
        return peaks.Peaks(frequency * fs, width * fs, power), prominence

    def _innovation_share(self) -> float:
        if self._lines is None:
            return super()._innovation_share()
        continuum = self._continuum()
        variance = float(continuum.innovation_variance) / continuum._innovation_share()
        return float(self.innovation_variance) / (
            variance + float(np.sum(np.asarray(self._lines.power)))
        )

    def _peak_limits(self) -> peaks.Limits:
        return self._posterior.peak_limits(self)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._stored()
        arrays |= self._posterior.arrays()
        arrays |= {name: getattr(self, name) for name in ("objective", "choice", "order_limited")}
        arrays |= {} if self.outliers is None else {"outliers": self.outliers}
        arrays |= {} if self._findings is None else self._findings.arrays()
        arrays |= {} if self._lines is None else self._lines.arrays()
        return header | {"kind": self._posterior.kind, "candidates": self.candidates}, arrays
