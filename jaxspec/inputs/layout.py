"""From the user's input to an array of segments, in which NaN marks the missing samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.inputs import checks
from jaxspec.inputs.clock import UNEVEN, Clock
from jaxspec.inputs.times import Hints, Sampling, check_index, place, unbroken
from jaxspec.runtime.batching import on_device
from jaxspec.runtime.threads import is_concrete, is_on_host


class Records(NamedTuple):
    samples: Any  # shaped (..., segments, N)
    total: int  # the samples in each record, gaps included
    gaps: bool  # whether NaN marks gaps
    pool: bool
    sampling: Sampling | None = None
    ragged: bool = False  # whether the only gaps are the padding of short segments
    errors: Any = None  # the standard error of each sample, if known

    @property
    def clock(self) -> Clock:
        return Clock() if self.sampling is None else self.sampling.clock

    @property
    def timing(self) -> Sampling:
        """The `sampling`, or that of an even record."""
        return self.sampling or unbroken(self.samples.shape[-1])

    def check_on_grid(self, who: str, remedy: str) -> None:
        """Refuse what only the exact likelihood can take."""
        if self.errors is not None:
            raise ValueError(f"{who} takes no errors; {remedy}")
        if self.clock.kind == UNEVEN:
            raise ValueError(f"{who} needs times on a regular grid, but these are uneven; {remedy}")


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def _on_host(*arrays: Any) -> bool:
    return _namespace(*arrays) is np or is_on_host(arrays)


def _numpy_or_jit(function: Callable) -> Callable:
    """Run a function in NumPy if its samples are in the host's memory, and compiled if not.

    So records that came as NumPy's stay so beside a GPU, and can be padded at each step.
    """
    compiled = jax.jit(function)

    def run(*arrays: Any) -> Any:
        if _on_host(*arrays) or (isinstance(arrays[0], np.ndarray) and is_concrete(arrays)):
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


@_numpy_or_jit
def less(y: Any, wave: Any) -> Any:
    """y − wave. On the host, its padding then passes through no program that `debug_nans` sees."""
    return y - wave


def without_false_gaps(y: Any, gaps: bool) -> Any:
    """Unless gaps were asked for, a NaN of the user's becomes an infinity, and so still fails."""
    return y if gaps else _nan_to_inf(y)


@_numpy_or_jit
def _flags_at(flags: Any, places: Any) -> Any:
    return flags[..., places] & (places >= 0).reshape((1,) * (flags.ndim - 1) + (-1,))


def _placed(y: Any, sampling: Sampling) -> Any:
    """The samples at their places, oldest first, with NaN in the holes."""
    source = sampling.sources()
    found = _with_nan(_taken_at(y, source), source < 0)
    return found.reshape(*y.shape[:-2], y.shape[-2] * len(source), sampling.size)


def marks_gaps(missing: Any) -> bool:
    return checks.one_of("missing", missing, ("raise", "gaps")) == "gaps"


def ragged(y: Any, missing: Any, times: Any, leading: tuple[int, ...] = ()) -> Records:
    """Segments of any lengths, each with these `leading` axes."""
    if times is not None:
        raise ValueError("times needs segments of one length, since they all share it")
    gaps = marks_gaps(missing)
    parts = [without_false_gaps(checks.inexact(part, "a segment"), gaps) for part in y]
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


def _errors(errors: Any, samples: Any) -> Any:
    """Shaped and typed as the samples. Traced ones that are bad give the status NON_FINITE."""
    errors = checks.numeric(errors, "errors")
    if jnp.iscomplexobj(errors):
        raise TypeError("errors must be real: each is the root mean square of a sample's error")
    xp = np if _on_host(errors) else jnp
    try:
        errors = xp.broadcast_to(xp.asarray(errors, np.finfo(samples.dtype).dtype), samples.shape)
    except ValueError:
        shapes = f"{np.shape(errors)}, which does not match the samples', {samples.shape}"
        raise ValueError(f"errors has the shape {shapes}") from None
    if _on_host(errors, samples):
        bad = ~((errors >= 0) & (errors < np.inf)) & np.isfinite(np.asarray(samples))
        if bad.any():
            where = ", ".join(map(str, np.argwhere(bad)[0]))
            raise ValueError(
                f"errors[{where}] is {errors[bad][0]}; it must be finite and not negative"
            )
    return errors


def segments(
    y: Any,
    pool: Any,
    missing: Any,
    times: Any,
    unit: Any = None,
    errors: Any = None,
    hints: Hints = Hints(),  # noqa: B008
) -> Records:
    """The records of `fit`, from those of its arguments."""
    gaps = marks_gaps(missing)
    if not isinstance(pool, bool | np.bool_):
        raise TypeError(f"pool must be True or False, not {pool!r}")
    if times is None:
        Clock().in_unit(unit)
    if pool and checks.is_ragged(y):
        if errors is not None:
            raise ValueError('errors needs segments of one length; pad them, with missing="gaps"')
        return ragged(y, missing, times)
    samples, sampling = checks.records(y), None
    errors = None if errors is None else _errors(checks.in_unit_of(y, errors), samples)
    if pool and (samples.ndim < 2 or samples.shape[-2] == 0):
        raise ValueError(f"pool=True needs y shaped (..., segments, N), not {samples.shape}")
    if times is None:
        check_index(y, -1)
        if hasattr(y, "columns") and not pool:
            checks.warn_if_transposed(samples.shape, True)
    if not pool:
        samples, errors = jax.tree.map(lambda x: x[..., None, :], (samples, errors))
    if times is not None:
        hints = hints._replace(samples=samples, pool=hints.pool and errors is None)
        length = samples.shape[-1]
        sampling = times if isinstance(times, Sampling) else place(times, length, gaps, hints)
        sampling = sampling._replace(clock=sampling.clock.in_unit(unit))
        samples = _placed(without_false_gaps(samples, gaps or not sampling.has_holes), sampling)
        errors = None if errors is None else _placed(errors, sampling)
        gaps = gaps or sampling.has_holes
    total = samples.shape[-2] * samples.shape[-1]
    return Records(samples, total, gaps, bool(pool), sampling, errors=errors)


def as_given(records: Records, flags: Any) -> Any:
    """Flags on the samples, back in the shape and order in which the user gave those."""
    if (sampling := records.sampling) is not None:
        *batch, segments, size = flags.shape
        joined = flags.reshape(*batch, segments // sampling.stretches, sampling.stretches * size)
        flags = _flags_at(joined, sampling.places)
    return flags if records.pool else flags.squeeze(-2)


def without(records: Records, flagged: Any) -> Records:
    """The same records, with gaps in place of the flagged samples."""
    return records._replace(
        samples=_with_nan(without_false_gaps(records.samples, records.gaps), flagged), gaps=True
    )


def without_flagged(records: Records, given: Any) -> np.ndarray:
    """The samples of one record, with NaN for any that are flagged in the layout of `as_given`."""
    samples = np.array(records.samples, order="C")  # so that `reshape` below is a view
    if given is not None:
        segment, sample = np.nonzero(np.atleast_2d(given))
        places = sample if records.sampling is None else records.sampling.places[sample]
        samples.reshape(len(np.atleast_2d(given)), -1)[segment, places] = np.nan
    return samples


def has_gaps(records: Records) -> bool:
    """Whether there may be a gap. Traced records cannot be inspected, so they may have one."""
    return records.gaps and (not _on_host(records.samples) or bool(np.isnan(records.samples).any()))
