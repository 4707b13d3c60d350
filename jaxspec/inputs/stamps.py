"""From times of any type to the numbers that have elapsed, and the resolution of their stamps."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Bool, Float

from jaxspec.inputs import checks
from jaxspec.inputs.clock import DAY, SECONDS, YEAR

_HOUR = np.timedelta64(1, "h")
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}  # in days
_MONTHLY = 3  # days; dates that are no farther apart in their months stand for those months


class Stamps(NamedTuple):
    values: np.ndarray  # numbers, datetimes or timedeltas; those that are unknown are NaN or NaT
    masked: Bool[np.ndarray, " samples"]
    scale: float  # the seconds in a unit of what has `elapsed`; zero for plain numbers
    year: float  # the seconds in a year of their calendar


class Elapsed(NamedTuple):
    times: Float[np.ndarray, " samples"]  # since the earliest; in seconds if they were dates
    resolution: float


def _from_objects(items: np.ndarray) -> tuple[np.ndarray, float, float]:
    """From the types of Python, pandas or cftime, with the `scale` and the `year` of `Stamps`."""
    import pandas as pd

    known = pd.notna(items)
    kind, first = pd.api.types.infer_dtype(items[known]), items[known.argmax()]
    scale, year = 1.0, DAY * _YEARS.get(getattr(first, "calendar", ""), YEAR / DAY)
    if hasattr(first, "calendar"):  # only its own arithmetic knows the length of its months
        months, days = np.transpose([(12 * x.year + x.month, x.day) for x in items[known]])
        if np.ptp(days) <= _MONTHLY and np.diff(months).all():
            found, scale = months.astype("m8[M]").astype("m8[s]"), year / YEAR
        else:
            found = pd.to_timedelta(items[known] - first)
    elif kind in ("date", "datetime", "datetime64"):
        found = pd.to_datetime(items[known], utc=True).tz_convert(None)
    elif kind == "period":
        found = pd.PeriodIndex(items[known]).to_timestamp()
    else:
        found = pd.Index(list(items[known]), tupleize_cols=False)
    return (
        pd.Series(found, np.flatnonzero(known)).reindex(range(len(items))).to_numpy(),
        scale,
        year,
    )


def read(times: Any) -> Stamps:
    """Times of any type, in NumPy's."""
    if isinstance(times, Tracer):
        raise TypeError("times sets a shape, so it cannot be traced; close over a NumPy array")
    mask = mask if isinstance(mask := getattr(times, "mask", None), np.ndarray) else False
    times = times.to_index() if hasattr(times, "to_index") and times.ndim == 1 else times  # xarray
    if hasattr(times, "jd1") and times.ndim:  # astropy's, whose differences count leap seconds
        seconds = np.asarray((times - times.min()).to_value("s"))
        unit, count = ("ns", 1e9) if np.median(np.abs(np.diff(seconds))) < 1e-3 else ("us", 1e6)
        times = np.round(count * seconds).astype(f"m8[{unit}]")
    times, scale = checks.magnitude(times, "s")
    zoned, year = getattr(getattr(times, "dtype", None), "tz", None), YEAR
    values = np.asarray(times, times.dtype.base if zoned else None)
    if values.ndim != 1:
        raise ValueError(f"times must be one-dimensional, not {values.shape}: all rows share it")
    if values.dtype.kind == "O" and len(values):
        values, scale, year = _from_objects(values)
        scale *= values.dtype.kind in "mM"
    if values.dtype.kind not in "iufmM":
        raise TypeError(
            f"times must be numbers, datetimes or timedeltas, not {values.dtype}; "
            "parse text first, as with pandas.to_datetime"
        )
    scale = scale or float(values.dtype.kind in "mM")
    return Stamps(values, np.broadcast_to(mask, values.shape), scale, year)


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
        if np.ptp((values - months) / second) < (_MONTHLY + 1) * DAY:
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
