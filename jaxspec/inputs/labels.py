"""The labels of pandas and xarray inputs: whether their times agree, and their channels' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxspec.runtime.warning import warn


def index(x: Any, axis: int) -> Any:
    """The pandas index along this axis, or None."""
    if hasattr(x, "iloc"):
        return x.axes[axis]
    if hasattr(x, "dims") and hasattr(x, "indexes"):
        return x.indexes.get(x.dims[axis])
    return None


def _axes(x: Any) -> int:
    return 1 + _axes(x[0]) if isinstance(x, list | tuple) else getattr(x, "ndim", 0)


def names(y: Any) -> tuple[str, ...]:
    """Of the channels of y, shaped (..., channels, N), if each has its own; or else nothing."""
    found = index(y, -2)
    if isinstance(y, list | tuple):
        if _axes(y) > 2:
            return names(y[0])
        found = [getattr(x, "name", None) for x in y]
    found = [] if found is None else list(found)
    if None in found or len(set(found)) < len(found) or found == list(range(len(found))):
        return ()
    return tuple(map(str, found))


def check_aligned(channels: Sequence[Any], axis: int, timed: bool) -> None:
    """Samples are paired by position, oldest first. Refuse an index that says otherwise.

    If the times were given, they set the direction.
    """
    found = [x for x in (index(x, axis) for x in channels) if x is not None]
    if not found:
        return
    first = found[0]
    for other in found[1:]:
        count = min(len(first), len(other))
        if len(apart := _differences(first[:count], other[:count])):
            raise ValueError(
                f"the channels have different indexes: at position {apart[0]}, one has "
                f"{first[apart[0]]} and another {other[apart[0]]}; align them, as with "
                'x.align(y, join="inner"), or pass their values to pair them by position'
            )
    if (
        timed
        or len(first) < 2
        or first.is_monotonic_increasing
        or not first.is_monotonic_decreasing
    ):
        return
    message = (
        "the index runs newest first, which reverses every delay and influence; sort by it, or "
        "pass it as times=; if the rows are in the order of time, pass their values"
    )
    if getattr(first.dtype, "kind", "") not in "iu":
        raise ValueError(message)
    warn(message)  # whole numbers may be the row numbers of a table that was turned round


def check_channels(y: Any, timed: bool) -> None:
    """`check_aligned`, for each record or trial of y, shaped (..., channels, N)."""
    listed = isinstance(y, list | tuple)
    if not listed or _axes(y) == 2:
        return check_aligned(y if listed else [y], -1, timed)
    for part in y:
        check_channels(part, timed)


def _differences(first: Any, other: Any) -> np.ndarray:
    """The positions at which two indexes differ, by more than rounding."""
    if first.equals(other):
        return np.empty(0, int)
    a, b = np.asarray(first), np.asarray(other)
    if a.dtype.kind in "iuf" and b.dtype.kind in "iuf":
        return np.flatnonzero(~np.isclose(a, b, 0, 0.01 * np.median(np.abs(np.diff(a * 1.0)))))
    return np.flatnonzero(np.asarray(first, object) != np.asarray(other, object))
