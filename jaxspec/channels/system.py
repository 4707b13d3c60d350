"""What the methods of a vector AR model compute for one record, in the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxspec.channels import bands, frequency, granger, time_domain
from jaxspec.channels.burg import Lattice, Polynomial, Stages
from jaxspec.channels.direct import Direct
from jaxspec.channels.lines import ChannelLines
from jaxspec.channels.matrices import Square
from jaxspec.channels.time_domain import Series
from jaxspec.model.methods import Number
from jaxspec.model.time_domain import trend
from jaxspec.numerics.elementwise import quantile

Freqs = Float[Array, "*f"]
Curves = Float[Array, "*f c c"]


_PARTS = {"direct": Direct, "lines": ChannelLines}


class ChannelPosterior(NamedTuple):
    """The posterior of the matrix lattice. Saved files use the names of these fields."""

    whitener: Float[Array, "*batch c c"]
    theta: Float[Array, "*batch n c c"]
    variance: Float[Array, "*batch n c c"]  # of theta
    scale: Float[Array, "*batch c"]  # each channel's standard deviation, which is 1 in the lattice
    samples: Float[Array, "*batch"]
    codes: Int[Array, "*batch c"]  # each channel's own status
    direct: Direct | None = None  # absent from the files of format 2
    lines: ChannelLines | None = None  # absent before format 4

    def arrays(self) -> dict[str, Array]:
        """For a saved model."""
        own = self._asdict()
        for name in _PARTS:
            part = own.pop(name)
            own |= {f"{name}.{x}": y for x, y in (part._asdict() if part else {}).items()}
        return {name: x for name, x in own.items() if x is not None}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "ChannelPosterior":
        own = {name: arrays[name] for name in ChannelPosterior._fields if name not in _PARTS}
        for name, kind in _PARTS.items():
            if any(x.startswith(f"{name}.") for x in arrays):
                kept = (x for x in kind._fields if f"{name}.{x}" in arrays)
                own[name] = kind(**{x: arrays[f"{name}.{x}"] for x in kept})
        return ChannelPosterior(**own)


class System(NamedTuple):
    """One record's model. `ChannelFit` maps its methods over a batch."""

    given: Polynomial  # b, in the user's units
    posterior: ChannelPosterior
    offset: Float[Array, " c"]
    slope: Float[Array, " c"]

    @property
    def b(self) -> Polynomial:
        return self.given * self.posterior.scale[None, None]

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.posterior.whitener, self.posterior.theta)

    @property
    def scale(self) -> Float[Array, "c 1"]:
        return self.posterior.scale[:, None]

    def trend(self, start: Array | int, length: int) -> Series:
        return jax.vmap(trend, (0, 0, None, None))(self.offset, self.slope, start, length)

    def normalized(self, y: Series, start: Array) -> Series:
        return (y.astype(self.b.dtype) - self.trend(start, y.shape[1])) / self.scale

    def at_each(self, function: Callable, freqs: Freqs) -> Any:
        return frequency.at_each(function, freqs, len(self.b) + 4 * self.b[0].size)

    def predictor(self) -> Stages:
        return time_domain.predictor(self.b) * (self.scale / self.scale.T)[None]

    def innovation_covariance(self) -> Square:
        return time_domain.innovation_covariance(self.b) * (self.scale * self.scale.T)

    def spectrum(self, freqs: Freqs, fs: Number) -> Complex[Array, "*f c c"]:
        def at(f: Number) -> Array:
            found = frequency.spectrum(self.b, f)
            return found * (self.scale * self.scale.T / fs).astype(found.dtype)

        return self.at_each(at, freqs / fs)

    def measure(self, freqs: Freqs, fs: Number, function: Callable) -> Curves:
        """Any function of b and one frequency that has no unit."""
        return self.at_each(lambda f: function(self.b, f), freqs / fs)

    def influence(self, freqs: Freqs, fs: Number) -> Curves:
        lines = self.posterior.lines  # a steady sinusoid needs no other channel to be predicted
        return granger.influence(
            self.b if lines is None else lines.continuum, self.posterior.variance, freqs / fs
        )

    def transfer(self, freqs: Freqs, fs: Number) -> Complex[Array, "*f c c"]:
        def at(f: Number) -> Array:
            found = frequency.ratio(self.b, f)
            return found * (self.scale / self.scale.T).astype(found.dtype)

        return self.at_each(at, freqs / fs)

    def uncertainty(self, freqs: Freqs, fs: Number, level: Number) -> bands.Uncertainty:
        posterior, b = self.posterior, self.b
        stored, lines = posterior.direct, posterior.lines
        std = bands.fisher_z_std(b, self.lattice, posterior.variance, posterior.samples)
        if stored is None:
            half_width = quantile(level) * self.at_each(std, freqs / fs)
            return bands.Uncertainty(
                half_width, jnp.ones_like(half_width), jnp.zeros_like(half_width)
            )
        widened = bands.widened_band(b, stored, posterior.samples, level)

        def at(f: Number) -> bands.Uncertainty:
            found = widened(f, quantile(level) * std(f))
            if stored.across is not None:
                found = bands.narrowed_by_trials(found, f, b, stored, level)
            if lines is not None:
                found = bands.with_lines(found, f, b, lines, posterior.samples, level)
            return found

        return self.at_each(at, freqs / fs)

    def band(self, freqs: Freqs, fs: Number, level: Number) -> tuple[Curves, Curves]:
        coherence = self.measure(freqs, fs, frequency.coherence)
        return bands.of_coherence(coherence, self.uncertainty(freqs, fs, level))

    def phase_band(self, freqs: Freqs, fs: Number, level: Number) -> tuple[Curves, Curves]:
        coherence, phase = (
            self.measure(freqs, fs, x) for x in (frequency.coherence, frequency.phase)
        )
        radius: Array = bands.radius(coherence, self.uncertainty(freqs, fs, level))
        known: Array = radius**2 < coherence
        sine = jnp.where(known, radius, 0) * lax.rsqrt(jnp.where(known, coherence, 1))
        half_width = jnp.where(known, jnp.arcsin(sine), jnp.pi)
        return phase - half_width, phase + half_width

    def whiten(self, y: Series, start: Array) -> Series:
        return time_domain.innovations(self.lattice, self.normalized(y, start))[0]

    def log_likelihood(self, y: Series, start: Array) -> Number:
        errors, log_gain = time_domain.innovations(self.lattice, self.normalized(y, start))
        log_gain -= y.shape[1] * jnp.sum(jnp.log(self.scale))
        return log_gain - jnp.sum(errors**2 + jnp.log(2 * jnp.pi)) / 2

    def simulate(self, noise: Series) -> Series:
        y = time_domain.colour(self.b, self.lattice, noise)
        return self.scale * y + self.trend(0, noise.shape[1])

    def with_unheld(self, y: Series, key: PRNGKeyArray) -> Series:
        """A simulated y, with what b lacks of its lines."""
        lines = self.posterior.lines
        if lines is None or lines.unheld is None:
            return y
        return y + self.scale * lines.simulate_unheld(jax.random.fold_in(key, 1), y.shape[1])

    def forecast(
        self, y: Series, start: Array, level: Number, steps: int
    ) -> tuple[Series, Series, Series]:
        if y.shape[1] < (order := len(self.b) - 1):
            raise ValueError(f"y needs at least {order} samples, the order, not {y.shape[1]}")
        past = self.normalized(y, start)[:, -order:]
        mean, std = (self.scale * x for x in time_domain.forecast(self.b, past, steps))
        mean, half = mean + self.trend(start + y.shape[1], steps), std * quantile(level)
        return mean, mean - half, mean + half
