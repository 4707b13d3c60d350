"""Burg's reflection coefficients of one prepared record, with the windows behind each."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.burg.fast import loaded_reflection
from jaxspec.inputs.checks import MIN_SAMPLES
from jaxspec.inputs.detrending import Scaling
from jaxspec.inputs.preparation import Prepared, RecordOptions, _up_to, normalized


class Coefficients(NamedTuple):
    """All that the lattice estimator needs of a record. No shape here depends on N."""

    reflection: Inexact[Array, " n"]
    windows: Float[Array, " n"]  # the whole windows behind each coefficient; zero past the order
    order: Int[Array, ""]
    samples: Float[Array, ""]  # those that were observed or filled in
    scaling: Scaling


def with_counts(options: RecordOptions, record: Prepared, k: Inexact[Array, " n"]) -> Coefficients:
    """A record's reflection coefficients, cut to its order, with the windows behind them."""
    order, windows = record.support.order, record.windows / options.copies
    count = jnp.maximum(windows[0], MIN_SAMPLES)
    return Coefficients(_up_to(order, k), _up_to(order, windows[1:]), order, count, record.scaling)


def estimate(
    options: RecordOptions, y: Inexact[Array, "segments N"], rough: bool = False
) -> Coefficients:
    """Burg's coefficients of one record, pooled over its segments."""
    record = normalized(options, y)
    k = loaded_reflection(record.y, options.order, record.runs, rough=rough, padded=options.padded)
    return with_counts(options, record, k)
