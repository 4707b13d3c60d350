"""From the samples of one record to the reflection coefficients that the default shrinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.burg import loudness, taper, warm_up
from jaxspec.burg.fast import loaded_reflection
from jaxspec.inputs.checks import MIN_SAMPLES
from jaxspec.inputs.detrending import Scaling, reweighted
from jaxspec.inputs.preparation import RecordOptions, prepare
from jaxspec.numerics.levinson import truncated


class Coefficients(NamedTuple):
    """All that the lattice estimator needs of a record. No shape here depends on N."""

    reflection: Inexact[Array, " n"]
    windows: Float[Array, " n"]  # the gap-free ones behind each coefficient; zero past the order
    order: Int[Array, ""]  # the highest that has enough gap-free windows
    samples: Float[Array, ""]  # those that were observed or imputed
    scaling: Scaling
    efficiency: Float[Array, " n"]  # the share of them that the taper and uneven loudness leave
    level_inflation: Float[Array, ""]  # as `loudness.Inflation.level`

    @property
    def effective_windows(self) -> Float[Array, " n"]:
        """The number of plain windows that would give each coefficient the same variance."""
        return self.windows * self.efficiency


def estimate(
    options: RecordOptions, samples: Inexact[Array, "segments N"], rough: Array | bool = False
) -> Coefficients:
    """Tapered Burg, pooled over a record's segments. `loaded_reflection` explains `rough`."""
    record = prepare(options, samples)
    stretches, dtype = record.stretches, record.windows.dtype
    settled = warm_up.fade(record.y, stretches.behind > 0)
    weights = taper.for_trend(stretches, dtype)
    y, scaling = reweighted(record.y, record.scaling, weights, options.detrend, settled)
    ends = taper.for_burg(stretches, dtype, taper.loud_ends(y, stretches))
    given = {"taper": ends, "rough": options.padded or rough, "copies": options.imputations}
    k = loaded_reflection(y, options.order, record.runs, **given)
    order, windows = record.support.order, record.windows / options.imputations
    k, count = truncated(k, order), jnp.maximum(windows[0], MIN_SAMPLES)
    windows = jnp.append(windows[0], truncated(windows[1:], order))
    inflation = loudness.inflation(y, k, stretches.behind, windows)
    efficiency = (1 / inflation.lags).at[: taper.stages(len(k))].mul(ends.efficiency())
    return Coefficients(k, windows[1:], order, count, scaling, efficiency, inflation.level)
