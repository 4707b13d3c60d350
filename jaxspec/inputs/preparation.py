"""Preparing one record for an estimator: detrend it, scale it, and count its gap-free windows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.inputs import gaps
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import Scaling, normalize
from jaxspec.inputs.gaps import Support
from jaxspec.runtime.status import Code, first_of

# With gaps, the whole windows that each coefficient needs. The paper's estimator has one count for
# all lags, which a high order would pull down. The lattice weighs each lag by its own.
WINDOWS_FOR_LAGS, _WINDOWS_FOR_LATTICE = 8, 2


class RecordOptions(NamedTuple):
    """How a record is prepared. It is hashable, so that it can be a static argument of `jit`."""

    order: int
    lags: str
    detrend: Detrend
    gaps: bool
    expected: int | None = None  # gaps may lower the order to this without a status
    imputations: int = 1  # the segments hold this many completed versions of the record
    padded: bool = False  # whether NaN fills out the end of its one segment, which has no gaps


def unbroken(segments: int, length: Array | int, order: int, dtype: jnp.dtype) -> Support:
    length = jnp.asarray(length, dtype)
    return Support(jnp.int32(order), segments * (length - order), segments * length)


class Prepared(NamedTuple):
    """A detrended record of unit mean square, with zeros in its gaps."""

    y: Inexact[Array, "segments N"]
    runs: Int[Array, "segments N"] | None  # `stretches.behind`, or None if no sample is missing
    stretches: gaps.Stretches
    windows: Float[Array, " n+1"]  # the whole ones at each order
    support: Support
    scaling: Scaling


def prepare(
    options: RecordOptions, y: Inexact[Array, "segments N"], per_lag: int = _WINDOWS_FOR_LATTICE
) -> Prepared:
    """With gaps, the order is lowered until each coefficient has `per_lag` gap-free windows."""
    seen = ~jnp.isnan(y)
    y, scaling = normalize(y, options.detrend, options.gaps or options.padded)
    (segments, length), dtype = y.shape, scaling.scale.dtype
    if options.padded:
        length = jnp.sum(seen, dtype=jnp.int32)
    support = unbroken(segments, length, options.order, dtype)
    if not options.gaps:
        time = lax.broadcasted_iota(jnp.int32, y.shape, 1)
        stretches = gaps.Stretches(jnp.where(time < length, time + 1, 0), (length - time).clip(0))
        windows = support.samples - segments * jnp.arange(options.order + 1, dtype=dtype)
        runs = stretches.behind if options.padded else None
        return Prepared(y, runs, stretches, windows, support, scaling)
    stretches = gaps.stretches(seen)
    runs = stretches.behind
    windows = gaps.whole_windows(runs, options.order).astype(dtype)
    found = gaps.support(runs, windows, per_lag * options.imputations)
    code = first_of(
        (scaling.code != 0, scaling.code),
        (found.order == 0, Code.TOO_FEW_SAMPLES),
    )
    support = Support(*(jnp.where(code == 0, a, b) for a, b in zip(found, support, strict=True)))
    lowered = support.order < min(options.order, options.expected or options.order)
    scaling = scaling._replace(code=first_of((code != 0, code), (lowered, Code.ORDER_LOWERED)))
    return Prepared(y, runs, stretches, windows, support, scaling)
