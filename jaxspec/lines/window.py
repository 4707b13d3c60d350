"""The weights under which a record is searched for lines, and its periodogram under them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.inputs.detrending import remove_trend
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.waves import Times

Segments = Inexact[Array, "segments N"]

_SUBSTEPS = 4  # off a grid, the periodogram rounds each time to this share of a step


class Window(NamedTuple):
    """A bin is the frequency 1 / span."""

    weights: Float[Array, "segments N"]  # zero in gaps
    times: Times
    centre: Float[Array, ""]
    span: Float[Array, ""]
    smooth: tuple[()] | None  # None if the weights are `rough`; either value is static

    @staticmethod
    def of(weights: Float[Array, "segments N"], times: Times, rough: bool = False) -> "Window":
        """Weights are `rough` if they change within √N samples: at gaps, or in a short record."""
        instants, used = times.instants(weights.shape[1]), jnp.any(weights > 0, 0)
        last = jnp.max(instants, where=used, initial=0)
        first = jnp.min(jnp.where(used, instants, last))
        return Window(weights, times, (first + last) / 2, last - first + 1, None if rough else ())

    @property
    def ramp(self) -> Float[Array, " N"]:
        """τ, which runs from −½ to ½ over the record."""
        return (self.times.instants(self.weights.shape[1]) - self.centre) / self.span

    @property
    def is_even(self) -> bool:
        return len(self.times.fine) > 1

    @property
    def energy(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.sum(self.weights**2), jnp.finfo(self.weights.dtype).eps)

    @property
    def shares(self) -> Float[Array, "segments N"]:
        """The weights, with a sum of one."""
        return self.weights / jnp.maximum(jnp.sum(self.weights), 1)

    @property
    def duty(self) -> Float[Array, ""]:
        """The share of a segment's ordinates, one in each bin, that are independent."""
        fourth = jnp.maximum(jnp.sum(self.weights**4), jnp.finfo(self.weights.dtype).eps)
        return jnp.minimum(self.energy**2 / (fourth * self.span * len(self.weights)), 1)

    @property
    def rounding(self) -> Float[Array, ""]:
        """Of a unit sinusoid that was computed in float64: of its values, and of its angle."""
        return 8 * jnp.finfo(self.span.dtype).eps + jnp.minimum(2.0**-50 * self.span, 1e-10)

    def detrended(self, y: Segments) -> Segments:
        return remove_trend(y, self.weights.astype(y.dtype), "linear", self.ramp)[0]

    def periodogram(self, y: Segments, size: int) -> Float[Array, " cells"]:
        """The two-sided density at the multiples of 1 / size; for a real record, up to ½."""
        y, real, length = y * self.weights.astype(y.dtype), not jnp.iscomplexobj(y), size
        if not self.is_even:
            length *= _SUBSTEPS
            places = _SUBSTEPS * self.times.whole
            places += jnp.round(_SUBSTEPS * self.times.fraction).astype(places.dtype)
            y = jnp.zeros((len(y), length), y.dtype).at[:, places].add(y)
        power = jnp.sum(abs2((jnp.fft.rfft if real else jnp.fft.fft)(y, length)), 0) / self.energy
        if real:
            return power[: size // 2 + 1]
        return jnp.append(power[: size // 2], power[-size // 2 :])

    def highest_sidelobe(self, size: int) -> Float[Array, ""]:
        """The most that a line gives at another frequency, over its own ordinate."""
        power = self.periodogram(jnp.ones_like(self.weights), size)
        outside: Bool[Array, " cells"] = (
            jnp.arange(len(power)).astype(power.dtype) > size / self.span
        )
        return jnp.max(power, where=outside, initial=0) / jnp.maximum(power[0], 1)
