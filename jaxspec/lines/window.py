"""The weights under which a record is searched for lines, and its periodogram under them.

With a whitener B, the misfit of x is |B x|² in place of Σ w |x|², and the periodogram is whitened.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.inputs.detrending import remove_trend
from jaxspec.lines.whitening import Whitener
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.waves import Times

Segments = Inexact[Array, "segments N"]

_SUBSTEPS = 4  # off a grid, the periodogram shares each sample between points so many to a step


class Window(NamedTuple):
    """A bin is the frequency 1 / span, of the shortest segment that has weights."""

    weights: Float[Array, "segments N"]  # zero in gaps
    times: Times
    centre: Float[Array, ""]
    span: Float[Array, ""]
    smooth: tuple[()] | None  # None if the weights are `rough`; either value is static
    whitener: Whitener | None = None  # it includes the weights, which must be `rough`

    @staticmethod
    def of(weights: Float[Array, "segments N"], times: Times, rough: bool = False) -> "Window":
        """Weights are `rough` if they change within √N samples: at gaps, or in a short record."""
        instants, used = times.instants(weights.shape[1])[None], weights > 0
        lasts = jnp.max(jnp.where(used, instants, 0), 1)
        firsts = jnp.min(jnp.where(used, instants, last := lasts.max()), 1)
        span = jnp.min(jnp.where(jnp.any(used, 1), lasts - firsts, last)) + 1
        return Window(weights, times, (firsts.min() + last) / 2, span, None if rough else ())

    @property
    def ramp(self) -> Float[Array, " N"]:
        """τ, the time from the record's centre, over the span."""
        return (self.times.instants(self.weights.shape[1]) - self.centre) / self.span

    @property
    def energy(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.sum(self.weights**2), jnp.finfo(self.weights.dtype).eps)

    @property
    def shares(self) -> Float[Array, "segments N"]:
        """The weights, with a sum of one."""
        return self.weights / jnp.maximum(jnp.sum(self.weights), 1)

    @property
    def segments(self) -> Float[Array, ""] | int:
        """Their effective number, which is less if their weights differ."""
        if len(self.weights) == 1:
            return 1
        shares = jnp.sum(self.weights**2, 1) / self.energy
        return jnp.maximum(jnp.sum(shares) / jnp.maximum(jnp.sum(shares**2), 1 / len(shares)), 1)

    def searched(self, seen: Bool[Array, "segments N"]) -> Float[Array, ""]:
        """The share of the observed samples that lie in segments with weights."""
        counts = jnp.sum(seen, 1, self.span.dtype)
        return jnp.sum(counts, where=jnp.any(self.weights > 0, 1)) / jnp.maximum(jnp.sum(counts), 1)

    @property
    def duty(self) -> Float[Array, ""]:
        """The share of a segment's ordinates, one in each bin, that are independent."""
        fourth = jnp.maximum(jnp.sum(self.weights**4), jnp.finfo(self.weights.dtype).eps)
        return jnp.minimum(self.energy**2 / (fourth * self.span * self.segments), 1)

    @property
    def rounding(self) -> Float[Array, ""]:
        """Of a unit sinusoid that was computed in float64: of its values, and of its angle."""
        return 8 * jnp.finfo(self.span.dtype).eps + jnp.minimum(2.0**-50 * self.span, 1e-10)

    def weighted(self, y: Segments) -> Segments:
        """Half the gradient of the `misfit`."""
        if self.whitener is None:
            return y * self.weights.astype(y.dtype)
        return self.whitener.adjoint(self.whitener.whiten(y[:, None]))[:, 0]

    def misfit(self, y: Segments) -> Float[Array, ""]:
        if self.whitener is None:
            return jnp.sum(self.weights * abs2(y))
        return jnp.sum(abs2(self.whitener.whiten(y[:, None])))

    def detrended(self, y: Segments) -> Segments:
        """Without the straight line that leaves the least `misfit`."""
        y = remove_trend(y, self.weights.astype(y.dtype), "linear", self.ramp)[0]
        if self.whitener is None:
            return y
        ramp = jnp.broadcast_to(self.ramp.astype(y.dtype), y.shape)
        rows = jnp.stack([jnp.ones_like(y), ramp, y], 1)
        rows = jnp.stack([rows, self.whitener.whiten(rows)])
        for _ in range(2):  # Gram and Schmidt's steps, on the rows and on what whitens them alike
            sums = jnp.sum(rows[1:, :, :1].conj() * rows[1:], -1, keepdims=True)
            along = sums[:, :, 1:] / jnp.where(sums[:, :, :1] == 0, 1, sums[:, :, :1])
            rows = rows[:, :, 1:] - along * rows[:, :, :1]
        return rows[0, :, 0]

    def _gridded(self, y: Segments, length: int) -> Inexact[Array, "segments length"]:
        below, share = jnp.divmod(_SUBSTEPS * self.times.fraction, 1)
        below = _SUBSTEPS * self.times.whole + below.astype(jnp.int32)
        parts = y[:, None] * jnp.stack([1 - share, share])[None].astype(y.dtype)
        return jnp.zeros((len(y), length), y.dtype).at[:, jnp.stack([below, below + 1])].add(parts)

    def periodogram(self, y: Segments, size: int) -> Float[Array, " cells"]:
        """The two-sided density at the multiples of 1 / size; for a real record, up to ½."""
        y, real = self.weighted(y), not jnp.iscomplexobj(y)
        substeps = 1 if self.times.is_even else _SUBSTEPS
        y = y if self.times.is_even else self._gridded(y, substeps * size)
        power = jnp.sum(abs2(transforms(y)[0](y, substeps * size)), 0) / self.energy
        negative = power[:0] if real else power[-size // 2 :]
        power = jnp.append(power[: size // 2 + real], negative)
        if not self.times.is_even:  # gridding is a convolution with a triangle
            power /= np.sinc(np.fft.fftfreq(size, substeps)[: len(power)]).astype(power.dtype) ** 4
        return power if self.whitener is None else power * self.whitener.on_cells(size)

    def highest_sidelobe(self, size: int) -> Float[Array, ""]:
        """The most that a line gives at another frequency, over its own ordinate."""
        power = self._replace(whitener=None).periodogram(jnp.ones_like(self.weights), size)
        outside: Bool[Array, " cells"] = (
            jnp.arange(len(power)).astype(power.dtype) > size / self.span
        )
        return jnp.max(power, where=outside, initial=0) / jnp.maximum(power[0], 1)
