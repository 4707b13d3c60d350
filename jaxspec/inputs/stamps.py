"""From times of any type to the numbers that have elapsed, and the resolution of their stamps."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from jaxspec.inputs.clock import DAY, SECONDS

_HOUR = np.timedelta64(1, "h")


class Elapsed(NamedTuple):
    times: Float[np.ndarray, " samples"]  # since the earliest; in seconds if they were dates
    resolution: float


def _plain(item: Any, first: Any) -> Any:
    """A time object of Python, pandas or cftime, converted to NumPy's."""
    item = item.to_timestamp() if hasattr(item, "to_timestamp") else item
    if item is None or item != item:
        return np.datetime64("NaT", "us") if isinstance(first, datetime.date) else None
    if hasattr(item, "calendar"):  # only its own arithmetic knows the length of its years
        item = item - first
    if isinstance(item, datetime.datetime) and item.tzinfo:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item, "us")
    return np.timedelta64(item, "us") if isinstance(item, datetime.timedelta) else item


def as_array(times: Any) -> np.ndarray:
    """Numbers, datetimes or timedeltas, of which those that are unknown are NaN or NaT."""
    if isinstance(times, Tracer):
        raise TypeError("times sets a shape, so it cannot be traced; close over a NumPy array")
    if hasattr(times, "jd1") and times.ndim:  # astropy's, whose differences count leap seconds
        times = np.round((times - times.min()).to_value("us"), 0).astype("m8[us]")
    values = np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)
    if values.ndim != 1:
        raise ValueError(f"times must be one-dimensional, not {values.shape}: all rows share it")
    if values.dtype.kind == "O" and not any(isinstance(x, tuple | list) for x in values):
        first = next((x for x in values if x is not None and x == x), None)
        items = [_plain(item, first) for item in values]
        known = np.array([x for x in items if x is not None]).dtype
        values = np.array(items, float if known.kind in "iu" and None in items else known)
    if values.dtype.kind not in "iufmM":
        raise TypeError(
            f"times must be numbers, datetimes or timedeltas, not {values.dtype}; "
            "parse text first, as with pandas.to_datetime"
        )
    return values


def _decimal_place(counts: np.ndarray) -> float:
    """The highest power of ten that divides them all."""
    digits = str(np.gcd.reduce(counts))
    return 10.0 ** (len(digits) - len(digits.rstrip("0")))


def _of_floats(values: np.ndarray) -> Elapsed:
    """They were rounded to their type, and perhaps before that to some decimal place."""
    times, spacing = values.astype(float) - float(values.min()), np.spacing(np.abs(values).max())
    shortest = np.abs(np.diff(times))[np.diff(times) != 0].min(initial=np.ptp(times) + spacing)
    for unit in 10.0 ** (np.floor(np.log10(1.5 * shortest)) - np.arange(4)):
        counts = np.round(times / unit)
        if unit > 8 * spacing and np.abs(times - counts * unit).max() <= 2 * spacing:
            return Elapsed(counts * unit, unit * _decimal_place(counts.astype(np.int64)))
    return Elapsed(times, float(spacing))


def _of_integers(values: np.ndarray, unit: float) -> Elapsed:
    counts = values.astype(np.uint64) - values.min().astype(np.uint64)  # which cannot overflow
    return Elapsed(counts * unit, _decimal_place(counts) * unit)


def elapsed(values: np.ndarray) -> Elapsed:
    """Calendar months all get the mean month's length. No clock is coarser than a minute."""
    if values.dtype.kind not in "mM":
        return _of_floats(values) if values.dtype.kind == "f" else _of_integers(values, 1.0)
    if np.datetime_data(values.dtype)[0] in "YM":
        values = values.astype(f"{values.dtype.kind}8[s]")
    name, count = np.datetime_data(values.dtype)
    second = np.timedelta64(1, "s")
    times, resolution = _of_integers(values.astype(np.int64), np.timedelta64(count, name) / second)
    if values.dtype.kind == "M" and np.abs(np.diff(times)).min() > 27 * DAY:
        months = values.astype("M8[M]")
        edges = months, months + np.timedelta64(1, "M")
        if any(np.ptp((values - edge) / second) < DAY for edge in edges):
            return Elapsed((months - months.min()).astype(float) * SECONDS["month"], 0.0)
    in_minutes = resolution > 0.5 and not np.any(np.round(times) % 60)
    return Elapsed(times, 60.0 if in_minutes else min(resolution, 1.0))


def clock_change(before: Any, after: Any, step: float) -> str:
    """A known cause of this step between local times, where one of `step` seconds was due."""
    if not isinstance(before, np.datetime64):
        return ""
    before, after = before.astype("M8[ms]"), after.astype("M8[ms]")
    shift = (after - before) / np.timedelta64(1, "s") - step
    now = (max(before, after) + np.timedelta64(1, "s")).item()
    if not isinstance(now, datetime.datetime):
        return ""
    if abs(shift + 1) < step / 2 <= 0.5 and now.month in (1, 7) and now.day == 1 and not now.hour:
        return "a leap second; use a time scale that has none, such as TAI or elapsed seconds"
    in_season = now.month in (3, 4, 9, 10, 11) and now.weekday() == 6
    night = (after - after.astype("M8[D]")) / _HOUR < 4.01
    if abs(abs(shift) - 3600) < step / 2 <= 1800 and in_season and night:
        return "a change to or from summer time; give the times their zone, or use UTC"
    return ""
