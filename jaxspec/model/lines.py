"""The lines of a fit, and what they add to each measure of its continuum.

A line's power is spread over the posterior of its frequency, which is taken to be Gaussian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Inexact, PRNGKeyArray
from scipy import special

from jaxspec.numerics.elementwise import phasor, safe_root
from jaxspec.numerics.waves import Times

_REACH = 8.0  # standard errors, beyond which a line has no power
_FULL_WIDTH = 2.355  # of a Gaussian at half its height, in standard deviations
_SKIRT_BINS = 8.0  # a broader peak beneath a line is listed on its own


class Lines(NamedTuple):
    """The lines of a fit, the strongest first. Each is amplitude · cos(2π frequency · t + phase).

    For a complex record it is amplitude · exp(i (2π frequency · t + phase)). The time t is zero at
    the first sample. A slot that is not in use has an amplitude and a probability of zero.

    Attributes:
        frequency: In the unit of fs.
        amplitude: Less what noise adds to it. It fades to zero as the probability falls from 0.7
            to 0.3. Over pooled trials it is the RMS.
        phase: In radians. With pooled trials it is that in the first.
        probability: The posterior probability that the line is real.
    """

    frequency: Float[Array, "*batch K"]
    amplitude: Float[Array, "*batch K"]
    phase: Float[Array, "*batch K"]
    probability: Float[Array, "*batch K"]


class FittedLines(NamedTuple):
    """The fields of `Lines`, in cycles per sample, and all else that a fit keeps of them.

    Attributes:
        power: The variance that each line adds to the model.
        strength: Its ordinate over the density beneath it, times the trials that count. It is
            above zero for every candidate of the search, even one with no probability.
        frequency_error: The standard error.
        unheld: The part of the power that floating point cannot hold in the model's b.
        continuum: The polynomial of the model without its lines.
    """

    frequency: Float[Any, "*batch K"]
    amplitude: Float[Any, "*batch K"]
    phase: Float[Any, "*batch K"]
    probability: Float[Any, "*batch K"]
    power: Float[Any, "*batch K"]
    strength: Float[Any, "*batch K"]
    frequency_error: Float[Any, "*batch K"]
    unheld: Any = None
    continuum: Any = None

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.continuum)

    def arrays(self) -> dict[str, Any]:
        """What is saved, by its names in the file."""
        return {f"lines.{name}": x for name, x in self._asdict().items()}

    def shown(self, fs: Array) -> Lines:
        """Those of one record; NaN if it has no estimate."""
        found = Lines(fs * self.frequency, *self[1:4])
        return jax.tree.map(lambda x: jnp.where(jnp.isnan(self.continuum[0]), jnp.nan, x), found)

    def band_power(self, low: Array, high: Array) -> Float[Array, ""]:
        """Of one record, between two frequencies in cycles per sample."""
        freqs, errors = self.frequency, self.frequency_error + jnp.finfo(low.dtype).eps ** 2
        images = jnp.stack([freqs, 1 - freqs] if self.is_real else [freqs - 1, freqs, freqs + 1])
        shares = ndtr((high - images) / errors[None]) - ndtr((low - images) / errors[None])
        return jnp.sum(shares * self.power[None])

    def _sum(self, amplitudes: Array, length: int) -> Inexact[Array, " length"]:
        waves = Times.even(length, self.power.dtype).waves_at(self.frequency)
        return waves.synthesize(amplitudes.astype(waves.fine.dtype)[None], length, self.is_real)[0]

    def autocovariance(self, max_lag: int) -> Inexact[Array, " max_lag+1"]:
        return self._sum(self.power, max_lag + 1)

    def simulate(self, key: PRNGKeyArray, length: int) -> Inexact[Array, " length"]:
        """The lines of one record, at random phases."""
        turns = phasor(jax.random.uniform(key, self.power.shape, self.power.dtype))
        amplitudes = safe_root((1 + self.is_real) * self.power)
        return self._sum(amplitudes.astype(turns.dtype) * turns, length)

    def drawn(self, key: PRNGKeyArray) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Frequencies and powers from the posterior, for one record."""
        first, second = jax.random.normal(key, (2, *self.power.shape), self.power.dtype)
        factor = 1 + second / jnp.sqrt(2 * jnp.maximum(self.strength, 1))
        return self.frequency + first * self.frequency_error, self.power * factor**2

    def on_bins(self, nfft: int, level: float | None) -> list[Float[np.ndarray, "*batch nfft"]]:
        """The mean density in each bin round the circle, in NumPy; and the edges of its band."""
        *batch, count = self.power.shape
        flat = [np.asarray(x, float).ravel() for x in self[:7]]
        (used,), sides = np.nonzero(flat[4] > 0), 1 + self.is_real
        errors = nfft * flat[6][used] + 1e-12
        widths = 2 * np.ceil(_REACH * errors).astype(int) + 1

        # One entry for each bin that a line reaches.
        own, errors = (
            FittedLines(*(np.repeat(x[used], widths) for x in flat)),
            errors.repeat(widths),
        )
        steps = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths // 2 - 1, widths)
        bins = np.round(nfft * own.frequency) + steps
        away = bins - nfft * own.frequency
        share = special.ndtr((away + 0.5) / errors) - special.ndtr((away - 0.5) / errors)
        powers = [share * own.power]
        if level is not None:
            tail, chance = (1 - level) / 2, share * own.probability
            spread = special.ndtri(1 - tail) / np.sqrt(2 * own.strength)
            low = np.clip((chance - 1) / tail + 1, 0, 1) * np.maximum(1 - spread, 0) ** 2
            high = np.minimum(share / tail, 1) * (1 + spread) ** 2
            powers += [x * own.power for x in (low, high)]
        places = np.outer([1, -1][:sides], bins.astype(int)) % nfft
        places, size = places + np.repeat(used // max(count, 1), widths) * nfft, int(np.prod(batch))
        sums = (np.bincount(places.ravel(), np.tile(x, sides), size * nfft) for x in powers)
        return [x.reshape(*batch, nfft) * nfft / sides for x in sums]

    def among(self, peaks: Float[Any, "4 P"], least: Any, resolution: Any) -> Float[Any, "4 K+P"]:
        """The continuum's peaks and the likely lines by height, for one record, in NumPy or JAX.

        The rows are the fields of `Peaks` and the prominence. A line takes up its own skirt. Slots
        that are not in use come last, and are zero.
        """
        xp, (frequency, width, power, _) = peaks.__array_namespace__(), peaks
        own = FittedLines(*(xp.asarray(x, peaks.dtype) for x in self[:7]))
        decibels = 10 * xp.log10(own.strength.clip(1))
        listed = (own.probability > 0.5) & (decibels >= least)
        apart = xp.where(listed[None], xp.abs(frequency[:, None] - own.frequency[None]), 1)
        is_skirt = apart.min(1) < xp.maximum(width / 2, 2 * resolution)
        is_skirt &= width < _SKIRT_BINS * resolution
        takes = is_skirt[:, None] & (apart == apart.min(1, keepdims=True))
        power = own.power + xp.where(takes, power[:, None], 0).sum(0)
        lines = xp.stack([own.frequency, _FULL_WIDTH * own.frequency_error, power, decibels])
        both = xp.hstack([xp.where(listed[None], lines, 0), xp.where(is_skirt[None], 0, peaks)])
        heights = both[2] / both[1].clip(xp.finfo(both.dtype).tiny ** 0.5)
        keys = xp.where(listed.any(), heights, xp.sign(both[2]))
        return both[:, xp.argsort(-keys, stable=True)]
