"""How each record is weighed in the search: by a taper, and by a whitener if it is broken up."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.burg import taper
from jaxspec.burg.recursion import burg_reflection
from jaxspec.inputs import gaps
from jaxspec.inputs.detrending import normalize
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.lines import whitening
from jaxspec.lines.whitening import ORDER, Whitener
from jaxspec.lines.window import Segments
from jaxspec.model.fit import Fit
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2, smooth_step
from jaxspec.numerics.waves import Times
from jaxspec.runtime.loops import when
from jaxspec.runtime.sharding import match_varying

_LONG = 1000  # samples; stretches of this mean length lose little to a taper on each
_BLURRED, _SHARP = 24.0, 3.0  # the bins by which the first and the last round broaden each peak
_SIGNIFICANT = 4.0, 9.0  # a reflection coefficient fades in over these multiples of its variance


class Noise(NamedTuple):
    """A rough model of the continuum."""

    reflection: Inexact[Array, " ORDER"]
    deviation: Float[Array, ""]


def is_searched(seen: Bool[Any, "segments N"]) -> Bool[Any, " segments"]:
    """Whether a segment has half the samples of the longest; in NumPy or JAX.

    A shorter one could not tell that one's lines apart, and its amplitudes would have no bound.
    """
    counts = seen.sum(1, dtype="int32")
    return 2 * counts >= counts.max()


def tapered(seen: Bool[Array, "segments N"], broken: bool, dtype: jnp.dtype) -> Array:
    """A taper on each stretch if the record may be `broken`, and else on each searched segment."""
    weights = taper.for_lines(gaps.stretches(seen) if broken else gaps.unbroken(seen), dtype)
    return weights if len(seen) == 1 else jnp.where(is_searched(seen)[:, None], weights, 0)


def is_broken_up(y: Inexact[Any, "*batch segments N"]) -> Bool[Any, "*batch"]:
    """Whether the gaps are too many for a taper on each stretch; in NumPy or JAX."""
    seen = ~y.__array_namespace__().isnan(y)
    count = (seen[..., 1:] & ~seen[..., :-1]).sum((-2, -1), dtype="int32")
    return count > seen.sum((-2, -1), dtype="int32") // _LONG


def from_samples(_: None, y: Segments) -> Noise:
    """By Burg's method, as far as the gap-free windows show it. Uneven times count as even."""
    runs, (y, scaling) = gaps.run_lengths(~jnp.isnan(y)), normalize(y, "linear", True)
    k = burg_reflection(y, ORDER, runs)
    windows = gaps.whole_windows(runs, ORDER)[1:].astype(scaling.scale.dtype)
    return Noise(k * smooth_step(windows * abs2(k), *_SIGNIFICANT).astype(k.dtype), scaling.scale)


def from_model(_: None, model: Fit) -> Noise:
    """From a fit, which may have failed."""
    k = cast(LatticePosterior, model._posterior).reflection
    deviation = jnp.exp(-levinson.log_errors(k)[-1] / 2) / jnp.nan_to_num(model.b[0].real, nan=1)
    return Noise(jnp.pad(k, (0, ORDER))[:ORDER], deviation)


def weighed(
    size: int,
    record: tuple[Segments, Array | None, Noise],
    times: Times | None,
    is_last: Bool[Array, ""] | bool,
) -> tuple[Float[Array, "segments N"], Whitener, Bool[Array, ""]]:
    """The weights of a record with these errors, its whitener, and whether this round needs it."""
    samples, errors, noise = record
    seen, dtype = ~jnp.isnan(samples), noise.deviation.dtype
    needed = errors is not None or times is not None or is_broken_up(samples)

    def whitened() -> tuple[Array, Whitener]:
        weights = ends = jnp.where(seen, tapered(seen, False, dtype), 0)
        variances = jnp.zeros_like(ends)
        if errors is not None:
            variances = (jnp.where(seen & (errors < jnp.inf), errors, 0) / noise.deviation) ** 2
            usual = jnp.mean(variances) + jnp.finfo(dtype).tiny
            weights *= usual / (usual + variances)
        width = jnp.where(is_last, _SHARP, _BLURRED).astype(dtype)
        own = times or Times.even(seen.shape[1], dtype)
        return weights, whitening.of_model(noise.reflection, variances, ends, own, size, width)

    weights = tapered(seen, True, dtype)
    plain = weights, Whitener.diagonal(weights, samples.dtype)
    weights, whitener = when(needed, whitened, plain)
    return weights, whitener, match_varying(jnp.logical_or(is_last, needed), samples)
