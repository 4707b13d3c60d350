"""The posterior of a lattice fit, carried from k to log Φ by the delta method.

To first order, a change δk at lag m changes log Φ by −2 Re δk uₘ(f), where uₘ is the normalized
backward predictor of order m − 1, delayed, over b. That is worked out for the first lags, which
hold the broad shape of the spectrum. Each later lag is taken to turn the phase of uₘ by one step,
and to leave its modulus at one. The level has the variance of a mean square of N samples, which
uneven loudness and heavy tails inflate.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from jaxspec.burg.recursion import DIAGONAL_LOADING
from jaxspec.inputs.padding import next_rung
from jaxspec.lattice.octaves import Octave, octaves, whole_circle
from jaxspec.lattice.shrinkage import Covariance, moved
from jaxspec.model.peaks import Limits
from jaxspec.model.posterior import SpectrumPosterior
from jaxspec.numerics import polynomials
from jaxspec.numerics.elementwise import abs2, as_complex, phasor
from jaxspec.numerics.gathers import interpolated
from jaxspec.numerics.levinson import lattice_stage, polynomial_from_reflection
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

if TYPE_CHECKING:
    from jaxspec.model.fit import Fit

_RIPPLE = 4.0  # the peak-to-peak size of the ripples beside a line, in standard deviations
_LINE_DOMINATED = 0.05  # a record whose innovation variance is under this share of its variance


def _on_circle(values: Float[Array, " bins"], freqs: Array, real: bool) -> Float[Array, " f"]:
    """Interpolate values on the bins of an FFT, of a real sequence or of a complex one."""
    values = whole_circle(values) if real else values
    return interpolated(values, freqs % 1 * len(values))


class LatticePosterior(SpectrumPosterior):
    kind: ClassVar[str] = "lattice"
    is_tuned: ClassVar[bool] = False

    reflection: Inexact[Array, " n"]
    covariance: Covariance
    df: Float[Array, ""]
    samples: Float[Array, ""]
    observed: Float[Array, ""]  # the share of the record that was observed, and not filled in
    level_inflation: Float[Array, ""]  # the variance of the mean power, over that of Gaussian noise

    @property
    def _real(self) -> bool:
        return not jnp.iscomplexobj(self.reflection)

    @property
    def _noise(self) -> Float[Array, " n"]:
        """The fit counted the observed samples, but a lag needs a pair of them."""
        return self.covariance.noise * lax.rsqrt(self.observed)

    @property
    def _level_variance(self) -> Float[Array, ""]:
        return (1 + self._real) * self.level_inflation / self.samples

    def diagonal_loading(self) -> float:
        return DIAGONAL_LOADING

    def arrays(self) -> dict[str, Array]:
        own = {"reflection": self.reflection, "df": self.df, "samples": self.samples}
        own |= {"seen": self.observed, "level_inflation": self.level_inflation}
        spread = self.covariance._asdict()
        spread["lines"] = np.concatenate([spread["lags"][..., :0], *spread["lines"]], -1)
        return own | {f"spread.{name}": x for name, x in spread.items()}

    def degrees_of_freedom(self) -> Float[Array, ""]:
        return self.df

    def reflection_coefficients(self, b: Inexact[Array, " n+1"]) -> Inexact[Array, " n"]:
        return self.reflection

    def tuned_kernel(self, model: "Fit") -> str:
        return model.candidates[0]

    def imputed_share(self) -> float:
        return 1 - float(self.observed)

    def peak_limits(self, model: "Fit") -> Limits:
        return Limits(functools.partial(self._ripple, model), float(self.samples), True)

    def _ripple(self, model: "Fit", valleys: np.ndarray, tops: np.ndarray) -> np.ndarray:
        """Beside a line the estimate has ripples, which its credible band shows to be noise.

        A line that holds nearly all the power keeps the first lags from being shrunk. It then
        ripples the whole noise floor, which is all that lies below the mean density.
        """
        if not len(valleys):
            return valleys
        share, own = model._innovation_share(), self.covariance
        variance = float(model.innovation_variance) / share
        on_floor = (share < _LINE_DOMINATED) & (tops < 10 * np.log10(variance))
        # The first bins of an octave allow for a slow rise, which is no ripple.
        slow = [abs(np.fft.fftfreq(x.size)[: len(y)]) < 2 / x.size for x, y in self._lines()]
        lines = (jnp.where(x, y, _RIPPLE**2 * y) for x, y in zip(slow, own.lines, strict=True))
        beside = own._replace(lines=tuple(lines))
        first = np.arange(len(own.lags)) < len(own.resonant)
        lags = jnp.where(first, _RIPPLE**2 * own.lags, own.lags)
        everywhere = beside._replace(lags=lags, resonant=_RIPPLE**2 * own.resonant)
        shape = dataclasses.replace(self, level_inflation=0 * self.samples)  # a level is no ripple
        one_std = math.erf(math.sqrt(0.5))
        stds = (
            model._half_width(one_std, dataclasses.replace(shape, covariance=x))(valleys)
            for x in (everywhere, beside)
        )
        return 10 / math.log(10) * np.where(on_floor, *stds)

    def _lines(self) -> list[tuple[Octave, Float[Array, " bins"]]]:
        return list(zip(octaves(len(self.reflection)), self.covariance.lines, strict=True))

    def _responses(self, freqs: Float[Array, " f"]) -> tuple[Complex[Array, "head f"], Array]:
        """uₘ at the first lags, and the phase of uₘ zᵐ at the later ones."""
        k, delay = self.reflection[: len(self.covariance.resonant)], phasor(freqs)

        def step(state: tuple[Array, Array], k: Array) -> tuple[tuple, Array]:
            forward, backward = state[0], delay * state[1]
            gain = lax.rsqrt(1 - abs2(k)).astype(k.dtype)
            return tuple(gain * x for x in lattice_stage(forward, backward, k)), backward

        one = jnp.ones_like(delay)
        (b, _), backward = scan(step, (one, one), as_complex(k))
        return backward / b[None], b.conj() / b

    def log_spectrum_std(self, order: Array, freqs: Float[Array, " f"]) -> Float[Array, " f"]:
        noise, (_, lags, resonant, profile, _) = self._noise, self.covariance
        head, (u, _) = len(resonant), self._responses(freqs)
        effect = noise[:head, None] ** 2 * (4 * u.real**2 if self._real else 2 * abs2(u))
        variance = self._level_variance + 2 * jnp.sum((lags * noise**2)[head:])
        variance += matmul(lags[:head], effect)
        variance += matmul(resonant, effect) * _on_circle(profile, freqs, True)
        for octave, lines in self._lines():
            weight = matmul(noise[octave.lags] ** 2, (octave.window**2).astype(noise.dtype))
            variance += 2 * weight * _on_circle(lines, freqs, self._real)
        return jnp.sqrt(variance)

    def _draw(self, key: PRNGKeyArray) -> Inexact[Array, " n"]:
        """A change in the reflection coefficients."""
        noise, (_, lags, resonant, profile, _) = self._noise, self.covariance
        real, dtype, order = self._real, self.reflection.dtype, len(noise)
        keys = iter(jax.random.split(key, 2 + len(self._lines())))

        def coloured(variances: Array, size: int) -> Array:
            """Stationary noise, with these variances on the bins of an FFT."""
            white = jnp.fft.fft(jax.random.normal(next(keys), (size,), dtype))
            variances = variances if len(variances) == size else whole_circle(variances)
            x = jnp.fft.ifft(white * _root(variances).astype(white.dtype))
            return x.real if real else x

        change = _root(lags).astype(dtype) * jax.random.normal(next(keys), (order,), dtype)
        ringing = coloured(profile, 2 * len(profile) - 2)[: len(resonant)]
        change = change.at[: len(resonant)].add(_root(resonant).astype(dtype) * ringing)
        for octave, lines in self._lines():
            waves = coloured(lines, octave.size)[: len(octave.window)]
            change = change.at[octave.lags].add(octave.window.astype(dtype) * waves)
        return change * noise.astype(dtype)

    def _deviates(self, key: PRNGKeyArray, freqs: Array, draws: int) -> tuple[Array, Array, Array]:
        """Changes of atanh k; what they add to log Φ; and what the level adds to it."""
        (u, phase), (shape_key, level_key) = self._responses(freqs), jax.random.split(key)
        changes = as_complex(jax.vmap(self._draw)(jax.random.split(shape_key, draws)))
        later = jnp.pad(changes[:, len(u) :], ((0, 0), (len(u) + 1, 0)))
        shape = matmul(changes[:, : len(u)], u)
        shape += phase[None] * jax.vmap(polynomials.transfer, (0, None))(later, freqs)
        level = jax.random.normal(level_key, (draws, 1), freqs.dtype)
        return changes, -2 * shape.real, jnp.sqrt(self._level_variance) * level

    def _log_ratios(self, key: PRNGKeyArray, freqs: Array, draws: int) -> Float[Array, "draws f"]:
        """Draws of log Φ, less that of the estimate."""
        _, shape, level = self._deviates(key, freqs, draws)
        return shape + level

    def sample_spectra(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, freqs: Array, draws: int
    ) -> Float[Array, "draws f"]:
        return (
            jnp.exp(self._log_ratios(key, freqs, draws))
            / abs2(polynomials.transfer(b, freqs))[None]
        )

    def sample_polynomials(
        self, order: Array, b: Inexact[Array, " n+1"], key: PRNGKeyArray, draws: int
    ) -> Inexact[Array, "draws n+1"]:
        """The uₘ are orthonormal, so what the draws of k leave of log Φ is projected onto them."""
        size = 4 * next_rung(len(b))
        freqs = jnp.arange(size).astype(self.samples.dtype) / size
        (u, phase), (changes, shape, _) = self._responses(freqs), self._deviates(key, freqs, draws)
        rest = as_complex(self._log_ratios(key, freqs, draws) - shape)
        later = jnp.fft.ifft(rest * phase.conj()[None])[:, len(u) + 1 : len(b)]
        changes -= jnp.concatenate([matmul(rest, u.conj().T) / size, later], 1)
        k = moved(self.reflection, changes.real if self._real else changes)
        gains = b[0].real * jnp.exp(-rest.real.mean(1, keepdims=True) / 2)
        return jax.vmap(polynomial_from_reflection)(k) * gains.astype(b.dtype)

    def log_evidence(self, order: Array, b: Inexact[Array, " n+1"], objective: Array) -> Array:
        """The objective leaves out the entropy of unit noise."""
        each = (math.log(2 * math.pi) + 1) / 2 if self._real else math.log(math.pi) + 1
        return -objective - each * self.samples


def _root(variance: Array) -> Array:
    """A square root whose derivative is finite at zero."""
    return jnp.sqrt(jnp.abs(variance) + jnp.finfo(variance.dtype).eps)
