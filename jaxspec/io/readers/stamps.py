"""The times that a clock's columns stand for: dates, digits, fields, or a counter that wraps."""

from collections.abc import Iterator, Sequence

import numpy as np

_WRAPS = (7, 12, 24, 60, 100, 360, 1000, 3600, 10_000, 86_400, *(2**bits for bits in range(3, 33)))


def _calendar(fields: Sequence[np.ndarray], start: np.ndarray | None = None) -> np.ndarray | None:
    """Datetimes from the year, the month and so on; or from a date, the hour and so on."""
    if not all(np.all((x >= 0) & (x < 10_000)) for x in fields):
        return None
    if start is None:
        year, month, *fields = fields
        if not np.all((year > 0) & (month >= 1) & (month <= 12)):
            return None
        year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
        start = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]").astype("M8[us]")
        if fields and not np.all((fields[0] >= 1) & (fields[0] <= 31)):
            return None
        fields, units = [x - (i == 0) for i, x in enumerate(fields)], (86_400, 3600, 60, 1)
    else:
        units = (3600, 60, 1)
    seconds = sum((x * unit for x, unit in zip(fields, units, strict=False)), np.zeros(len(start)))
    return start + np.round(1e6 * seconds).astype(np.int64).astype("m8[us]")


def _unwrapped(x: np.ndarray) -> Iterator[np.ndarray]:
    """A counter, as if it went on past each usual place at which one starts again."""
    low, high, steps = x.min(), x.max(), np.diff(x, prepend=x[0])
    wraps = steps < (low - high) / 2
    if not wraps.any() or np.median(steps) < 0:
        return
    if low == 1 and high in (31, 365, 366):  # days of a month or a year
        yield np.cumsum(np.where(wraps & (x == 1), 1, steps))
    own = [high - low + np.median(steps)] * int(wraps.sum() > 1)
    yield from (x + size * np.cumsum(wraps) for size in (*_WRAPS, *own) if high <= size <= 2 * high)


def _of_numbers(x: np.ndarray) -> Iterator[np.ndarray]:
    yield x
    yield from _unwrapped(x)
    digits = len(f"{x.max():.0f}")
    if x.min() >= 0 and digits in (6, 8, 10, 12, 14) and np.all(x == np.round(x)):  # 20240131
        fields = [x // 10**place % 100 for place in range(digits - 6, -1, -2)]
        year = x // 10 ** (digits - 4)
        if (
            year.min() > 1500
            and year.max() < 2200
            and (found := _calendar([year, *fields])) is not None
        ):
            yield found
    if x.min() >= 0 and 100 <= x.max() < 240_000 and np.all(x % 100 < 60):  # 235959
        yield x % 100 + 60 * (x // 100 % 100) + 3600 * (x // 10_000)


def _of_fields(fields: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The possible dates, where the field after the year is a month, a quarter or a day."""
    year, second, *rest = fields
    found = [_calendar(fields), _calendar([year, 3 * second - 2, *rest])]
    if (january := _calendar([year, 1 + 0 * year])) is not None:
        found.append(_calendar([24 * (second - 1) + sum(rest[:1]), *rest[1:]], january))
    yield from (x for x in found if x is not None)


def _readings(parts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The times that these columns may stand for, the plainest first."""
    first, *rest = parts
    if first.dtype.kind == "M":
        for date in (x for x in np.atleast_2d(first.T) if not np.isnat(x).any()):
            joined = _calendar(rest, date) if rest else None
            yield date if joined is None else joined
    elif first.dtype.kind == "m":
        yield first
        for x in _unwrapped(first / np.timedelta64(1, "s")):
            yield np.round(1e6 * x).astype(np.int64).astype("m8[us]")
    elif rest:
        yield from _of_fields(parts)
    else:
        yield from _of_numbers(first.astype(float))


def spans(times: np.ndarray) -> np.ndarray:
    """Each step between the times, as a multiple of the median step."""
    steps = np.diff(times).astype(float)
    moves = steps[steps != 0]
    return steps / np.quantile(moves, 0.5, method="lower") if len(moves) else steps


def likeliest(parts: list[np.ndarray]) -> list[np.ndarray]:
    """The readings with the fewest odd steps. In a tie, a date beats its bare digits."""
    readings = list(_readings(parts))
    scores = [(np.sum(np.abs(spans(x) - 1) > 0.5), x.dtype.kind != "M") for x in readings]
    return [x for x, score in zip(readings, scores, strict=True) if score == min(scores)]
