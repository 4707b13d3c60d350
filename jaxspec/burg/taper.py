"""The tapers that keep the two ends of a record from leaking into its estimate.

A sinusoid does not fill a record with whole cycles. The part of a cycle that is left over shifts
the sample mean, which puts a false line at zero frequency. It also shifts Burg's first coefficients
by about 1 / N, and the later stages make up for that with a second peak beside the line. That is
line splitting (R. W. Herring, "The cause of line splitting in Burg maximum-entropy spectral
analysis", IEEE Trans. ASSP 28, 1980). Tapered sums cure it, as in Kaveh and Lippert's tapered Burg.

Both tapers are flat but for a ramp of the order of √N samples at each end of an unbroken stretch.
So the variance that they add to the estimate vanishes as the record grows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.inputs.gaps import Stretches

STAGES = 8  # the strongest lines are whitened by then, and to taper more only adds variance
_BURG_RAMP, _TREND_RAMP = 0.7, 3.0  # in units of √N


class Taper(NamedTuple):
    """A trapezoid on the windows of each stage of Burg's recursion."""

    behind: Float[Array, "*shape"]  # the samples of its stretch up to and including each one
    slope: Float[Array, "*shape"]  # of the ramps of that stretch
    fall: Float[Array, "*shape"]  # the ramp at the end of the stretch

    def weights(self, m: Array | int) -> Float[Array, "*shape"]:
        """The weight of the window of m + 1 samples that ends at each sample."""
        rise = (self.behind - (jnp.asarray(m, self.slope.dtype) + 0.5)) * self.slope
        return jnp.clip(rise, 0, self.fall)

    def after_flat(self, count: int) -> "Taper":
        """The taper of all segments in one row, after this many samples of full weight."""
        first = Taper(jnp.inf, 1, 1)  # pyright: ignore[reportArgumentType]
        pairs = zip(self, first, strict=True)
        return Taper(*(jnp.pad(x.ravel(), (count, 0), constant_values=y) for x, y in pairs))

    def efficiency(self) -> Float[Array, ""]:
        """The effective number of windows, (Σ w)² / Σ w², as a share of all."""
        w = self.weights(0)
        return jnp.sum(w) ** 2 / jnp.maximum(jnp.sum(w * w) * jnp.sum(w > 0, dtype=w.dtype), 1)


def _sides(stretches: Stretches, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    behind, ahead = (x.astype(dtype) for x in stretches)
    return behind, ahead, jnp.maximum(behind + ahead - 1, 1)


def for_burg(stretches: Stretches, dtype: jnp.dtype) -> Taper:
    behind, ahead, length = _sides(stretches, dtype)
    slope = 1 / (_BURG_RAMP * jnp.sqrt(length))
    return Taper(behind, slope, jnp.clip((ahead - 0.5) * slope, 0, 1))


def for_trend(stretches: Stretches, dtype: jnp.dtype) -> Float[Array, "segments N"]:
    """Tukey's window on each stretch, as weights for the least-squares trend."""
    behind, ahead, length = _sides(stretches, dtype)
    ramp = jnp.minimum(_TREND_RAMP * jnp.sqrt(length), length / 2)
    rise = jnp.clip((jnp.minimum(behind, ahead) - 0.5) / ramp, 0, 1)
    window = jnp.sin(jnp.pi / 2 * rise) ** 2
    # XLA would work out the sine again in each of its users, but it stores a quotient.
    return window / jnp.maximum(jnp.max(window), jnp.finfo(dtype).tiny)
