"""Burg's reflection coefficients, from one record that may have gaps or segments.

Each stage takes the forward errors f and the delayed backward errors b of the stage before:

    k = −2 Σ f b* / Σ (|f|² + |b|²)        f ← f + k b        b ← b + k* f

J. P. Burg, "Maximum entropy spectral analysis", PhD thesis, Stanford (1975). The sums run over the
gap-free windows of all segments, as in S. de Waele and P. M. T. Broersen, "The Burg algorithm for
segments", IEEE Trans. Signal Processing 48 (2000).
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxspec.burg.taper import Taper
from jaxspec.numerics.elementwise import abs2, from_parts, parts_of
from jaxspec.numerics.levinson import delay, lattice_stage
from jaxspec.numerics.linalg import matmul
from jaxspec.runtime.loops import scan

Errors = tuple[Inexact[Array, "... N"], Inexact[Array, "... N"]]

# The default adds white noise of this power, as a share of the record's. It keeps the poles of a
# noise-free record far enough from the unit circle for a float64 polynomial to hold them.
DIAGONAL_LOADING = 1e-13
# XLA's sums are slower than products on the CPU, until the terms no longer fit in the cache.
_CACHED = 2**16


def stage_sums(forward: Any, backward: Any, weights: Any) -> tuple[Any, Any]:
    """Σ f b* and Σ (|f|² + |b|²), with these weights."""
    cross, power = forward * backward.conj(), abs2(forward) + abs2(backward)
    weights = weights.astype(power.dtype)
    if isinstance(forward, np.ndarray) or forward.size > _CACHED:
        return (weights.astype(cross.dtype) * cross).sum(), (weights * power).sum()
    sums = matmul(jnp.stack([*parts_of(cross), power]), weights)
    return from_parts(sums[:-1]), sums[-1]


def coefficient(cross: Array, power: Array, epsilon: Array) -> Array:
    """Burg's k from the sums of a stage. `epsilon` keeps the denominator positive."""
    return -2 * cross / (power * (1 + 4 * jnp.finfo(cross.dtype).eps) + epsilon).astype(cross.dtype)


def direct(
    y: Any, order: int, runs: Any, epsilon: Any, taper: Taper | None = None, tapered: int = 0
) -> tuple[Errors, Any]:
    """Burg's recursion on the samples themselves, in NumPy or JAX.

    It gives the forward and the delayed backward errors of the last stage, and every k. `runs`
    counts the consecutive samples that end at each one. A window with a gap has no weight, and its
    errors never reach a gap-free one. A `taper` weighs the windows of the first `tapered` stages.
    """

    def run(errors: Errors, stages: Any, weights: Callable) -> tuple[Errors, Array]:
        def step(errors: Errors, m: Array) -> tuple[Errors, Array]:
            k = coefficient(*stage_sums(*errors, weights(m)), epsilon)
            forward, backward = lattice_stage(*errors, k)
            return (forward, delay(backward)), k

        return scan(step, errors, stages, unroll=2)

    errors, stages = (y, delay(y)), np.arange(1, order + 1, dtype=np.int32)
    if taper is None:
        return run(errors, stages, lambda m: runs > m)
    errors, first = run(errors, stages[:tapered], taper.weights)
    errors, rest = run(errors, stages[tapered:], lambda m: runs > m)
    return errors, jnp.append(first, rest)


def all_runs(y: Inexact[Array, "segments N"], runs: Array | None) -> Int[Array, " samples"]:
    unbroken = jnp.arange(1, y.shape[-1] + 1, dtype=jnp.int32)
    return (jnp.broadcast_to(unbroken, y.shape) if runs is None else runs).ravel()


def rounding(y: Inexact[Array, "segments N"]) -> Float[Array, ""]:
    """The energy of the rounding errors of y, which is the `epsilon` of each stage."""
    info = jnp.finfo(y.dtype)
    return info.eps**2 * lax.stop_gradient(jnp.sum(abs2(y))) + info.tiny


def burg_reflection(
    y: Inexact[Array, "segments N"], order: int, runs: Int[Array, "segments N"] | None = None
) -> Inexact[Array, " order"]:
    """Burg's reflection coefficients, from the windows that hold no gap and span no two segments.

    `runs` comes from `gaps.run_lengths`; None means that every sample is observed.
    """
    return direct(y.ravel(), order, all_runs(y, runs), rounding(y))[1]
