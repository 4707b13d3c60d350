"""From the times of the samples to a regular grid with holes. This sets shapes, so it is NumPy."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float, Int

from jaxspec.runtime.warning import warn

_JITTER = 0.3  # the farthest that a time may lie from the grid, in steps
_MAX_PLACES = 100  # of the grid, for each sample
_DAY = 86_400.0
_MONTH = 365.2425 / 12 * _DAY


class Clock(NamedTuple):
    """The sampling rate, and whether it is in hertz, as it is for dates and durations."""

    fs: float = 1.0
    seconds: bool = False


class Grid(NamedTuple):
    places: Int[np.ndarray, " samples"]  # of each sample, with zero for the earliest
    size: int
    clock: Clock

    @property
    def has_holes(self) -> bool:
        return self.size > len(self.places)


def _plain(item: Any) -> Any:
    """A time object of Python or pandas, converted to NumPy's."""
    item = item.to_timestamp() if hasattr(item, "to_timestamp") else item
    if item is None or item != item:
        return np.datetime64("NaT", "us")
    if isinstance(item, datetime.datetime) and item.tzinfo:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item, "us")
    return np.timedelta64(item, "us") if isinstance(item, datetime.timedelta) else item


def _as_array(times: Any) -> np.ndarray:
    if isinstance(times, Tracer):
        raise TypeError("times sets a shape, so it cannot be traced; close over a NumPy array")
    values = np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)
    if values.ndim != 1:
        raise ValueError(f"times must be one-dimensional, not {values.shape}: all rows share it")
    if values.dtype.kind == "O":
        values = np.array([_plain(item) for item in values])
    if values.dtype.kind not in "iufmM":
        raise TypeError(
            f"times must be numbers, datetimes or timedeltas, not {values.dtype}; "
            "parse text first, as with pandas.to_datetime"
        )
    if (unknown := ~np.isfinite(values)).any():
        raise ValueError(f"times[{unknown.argmax()}] is {values[unknown][0]}; drop that sample")
    return values


def _elapsed(values: np.ndarray) -> Float[np.ndarray, " samples"]:
    """The time since the earliest sample. Calendar months all get the mean month's length."""
    if values.dtype.kind not in "mM":
        return (values - values.min()).astype(float)
    if np.datetime_data(values.dtype)[0] in "YM":
        values = values.astype(f"{values.dtype.kind}8[s]")
    second = np.timedelta64(1, "s")
    elapsed = (values - values.min()) / second
    if values.dtype.kind == "M" and np.abs(np.diff(elapsed)).min() > 27 * _DAY:
        months = values.astype("M8[M]")
        edges = months, months + np.timedelta64(1, "M")
        if any(np.ptp((values - edge) / second) < _DAY for edge in edges):
            return (months - months.min()).astype(float) * _MONTH
    return elapsed


def _step(spans: Float[np.ndarray, " samples-1"]) -> float:
    """The sampling interval: the mean of the shortest common spans, refined by longer ones."""
    step = np.quantile(spans, 0.1, method="lower")
    for most in (1, 1, 1, 4, 32, 256):
        counts = np.round(spans / step)
        used = (counts >= 1) & (counts <= most)
        step = spans[used].sum() / counts[used].sum()
    return float(step)


def regular(times: Any, length: int, label: Callable[[int], str] = "times[{}]".format) -> Grid:
    """The grid that the times of `length` samples lie on, oldest or newest first.

    An error names a time by its `label`.
    """
    values = _as_array(times)
    if len(values) != length:
        raise ValueError(f"times has {len(values)} entries, but the record has {length} samples")

    def named(index: Any) -> str:
        return f"{label(index)}, {values[index]},"

    elapsed = _elapsed(values)
    direction = 1 if np.median(np.sign(np.diff(elapsed))) >= 0 else -1
    spans = direction * np.diff(elapsed)
    if (spans <= 0).any():
        first = np.argmax(spans <= 0)
        if spans[first] == 0:
            remedy = "average or drop the samples that share a time"
            raise ValueError(f"{named(first + 1)} repeats the time before it; {remedy}")
        raise ValueError(f"{named(first + 1)} is out of order; sort the record by time")

    step = _step(spans)
    counts = np.round(spans / step)
    if counts.sum() > _MAX_PLACES * length:
        raise ValueError(
            f"{named(counts.argmax() + 1)} follows a hole of {counts.max():.0f} steps, which "
            "leaves the grid almost empty; correct that time, or pass the stretches with pool=True"
        )
    places = np.append(0, np.cumsum(counts))
    x, y = places - places.mean(), direction * (elapsed - elapsed.mean())
    fitted = x @ y / (x @ x)
    stray = (np.abs(y / fitted - x) > _JITTER) | np.append(False, counts == 0)
    if stray.any():
        # One odd span says more than the drift from the grid that it causes.
        odd = np.append(False, (np.abs(spans / step - counts) > _JITTER) | (counts == 0))
        raise ValueError(
            f"{named((odd if odd.any() else stray).argmax())} is off the regular grid, whose step "
            f"is {step:.6g}{' s' * (values.dtype.kind in 'mM')}; resample the record, or use "
            "scipy.signal.lombscargle, which takes uneven times"
        )
    places = places.astype(np.int64)
    clock = Clock(float(f"{1 / fitted:.13g}"), values.dtype.kind in "mM")
    return Grid(places if direction > 0 else places[-1] - places, int(places[-1]) + 1, clock)


def check_index(x: Any, axis: int) -> None:
    """Warn if the pandas or xarray index along this axis holds times that are not evenly spaced."""
    if hasattr(x, "iloc"):
        index = x.axes[axis]
    elif hasattr(x, "dims") and hasattr(x, "indexes"):
        index = x.indexes.get(x.dims[axis])
    else:
        return
    if index is None or len(index) < 3 or hasattr(index, "step"):
        return
    if index.dtype.kind not in "iufmM" and not hasattr(index, "to_timestamp"):
        return
    try:
        grid = regular(index, len(index))
    except ValueError as error:
        cause = f"as times, it would be refused: {error}"
    else:
        if not grid.has_holes:
            return
        cause = f"pass it as times= to turn its {grid.size - len(index)} missing steps into gaps"
    warn(f"the index is not evenly spaced, but the samples are taken to be; {cause}")
