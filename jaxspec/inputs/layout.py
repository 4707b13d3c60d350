"""From the user's input to an array of segments, in which NaN marks the missing samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.inputs import checks
from jaxspec.inputs.times import Grid, check_index, regular
from jaxspec.runtime.batching import on_device
from jaxspec.runtime.threads import is_on_host


class Records(NamedTuple):
    samples: Any  # shaped (..., segments, N)
    total: int  # the samples in each record, gaps included
    gaps: bool  # whether NaN marks gaps
    pool: bool
    grid: Grid | None = None
    ragged: bool = False  # whether the only gaps are the padding of short segments


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def _on_host(*arrays: Any) -> bool:
    return _namespace(*arrays) is np or is_on_host(arrays)


def _numpy_or_jit(function: Callable) -> Callable:
    """Run a function in NumPy on what is in the host's memory, and compiled on all else."""
    compiled = jax.jit(function)

    def run(*arrays: Any) -> Any:
        if _on_host(*arrays):
            return function(*map(np.asarray, arrays))
        return compiled(*on_device(arrays))

    return run


@_numpy_or_jit
def _nan_to_inf(y: Any) -> Any:
    xp = _namespace(y)
    return xp.where(xp.isnan(y), xp.inf, y)


@_numpy_or_jit
def _with_nan(y: Any, flags: Any) -> Any:
    xp = _namespace(y)
    return xp.where(xp.broadcast_to(flags, y.shape), xp.nan, y)


@_numpy_or_jit
def _taken_at(y: Any, places: Any) -> Any:
    return y[..., places]


def _without_false_gaps(y: Any, gaps: bool) -> Any:
    """Unless gaps were asked for, a NaN of the user's becomes an infinity, and so still fails."""
    return y if gaps else _nan_to_inf(y)


def _on_grid(y: Any, grid: Grid) -> Any:
    """The samples at their places, oldest first, with NaN in the holes."""
    source = np.full(grid.size, -1)
    source[grid.places] = np.arange(len(grid.places))
    return _with_nan(_taken_at(y, source), source < 0)


def _marks_gaps(missing: Any) -> bool:
    return checks.one_of("missing", missing, ("raise", "gaps")) == "gaps"


def ragged(y: Any, missing: Any, times: Any, leading: tuple[int, ...] = ()) -> Records:
    """Segments of any lengths, each with these `leading` axes."""
    if times is not None:
        raise ValueError("times needs segments of one length, since they all share it")
    gaps = _marks_gaps(missing)
    parts = [_without_false_gaps(checks.inexact(part, "a segment"), gaps) for part in y]
    if any(part.shape[:-1] != leading for part in parts):
        shape = "have the same channels" if leading else "be one-dimensional"
        raise ValueError(f"segments of unequal length must each {shape}")
    lengths, xp = [part.shape[-1] for part in parts], _namespace(*parts)
    longest, others = max(lengths), [(0, 0)] * len(leading)
    checks.length((longest,), "the longest segment")
    padded = [
        xp.pad(x, [*others, (0, longest - x.shape[-1])], constant_values=xp.nan) for x in parts
    ]
    return Records(xp.stack(padded, -2), sum(lengths), True, True, ragged=not gaps)


def segments(y: Any, pool: Any, missing: Any, times: Any) -> Records:
    """The records of `fit`, from its arguments y, `pool`, `missing` and `times`."""
    gaps = _marks_gaps(missing)
    if not isinstance(pool, bool | np.bool_):
        raise TypeError(f"pool must be True or False, not {pool!r}")
    if pool and checks.is_ragged(y):
        return ragged(y, missing, times)
    samples, grid = checks.records(y), None
    if pool and (samples.ndim < 2 or samples.shape[-2] == 0):
        raise ValueError(f"pool=True needs y shaped (..., segments, N), not {samples.shape}")
    if times is None:
        check_index(y, -1)
        if hasattr(y, "columns") and not pool:
            checks.warn_if_transposed(samples.shape, True)
    else:
        grid = times if isinstance(times, Grid) else regular(times, samples.shape[-1])
        samples = _on_grid(_without_false_gaps(samples, gaps or not grid.has_holes), grid)
        gaps = gaps or grid.has_holes
    samples = samples if pool else samples[..., None, :]
    return Records(samples, samples.shape[-2] * samples.shape[-1], gaps, bool(pool), grid)


def as_given(records: Records, flags: Any) -> Any:
    """Flags on the samples, back in the shape and order in which the user gave those."""
    flags = flags if records.pool else flags.squeeze(-2)
    return flags if records.grid is None else _taken_at(flags, records.grid.places)


def without(records: Records, flagged: Any) -> Records:
    """The same records, with gaps in place of the flagged samples."""
    return records._replace(
        samples=_with_nan(_without_false_gaps(records.samples, records.gaps), flagged), gaps=True
    )


def without_flagged(records: Records, given: Any) -> np.ndarray:
    """The samples of one record, with NaN for any that are flagged in the layout of `as_given`."""
    samples = np.array(records.samples)
    if given is not None:
        segment, sample = np.nonzero(np.atleast_2d(given))
        samples[segment, sample if records.grid is None else records.grid.places[sample]] = np.nan
    return samples


def has_gaps(records: Records) -> bool:
    """Whether there may be a gap. Traced records cannot be inspected, so they may have one."""
    return records.gaps and (not _on_host(records.samples) or bool(np.isnan(records.samples).any()))
