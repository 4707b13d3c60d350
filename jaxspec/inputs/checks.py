"""Checks on what the user passes in. They read shapes and options only, so they work in a trace."""

import math
import numbers
from collections.abc import Collection
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxspec.runtime.warning import warn

Detrend = Literal["constant", "linear", False]
MIN_SAMPLES = 4
MAX_ORDER = 4096  # of whatever factorizes a matrix
MAX_LATTICE_ORDER = 65536
_TRANSPOSE = "if time runs down the columns, pass axis=0 to psd or spectrogram, or y.T to fit"
_FEW_COLUMNS = 32


class _Default(float):
    """A default that can be told from the same number when that is given."""


OWN_RATE = _Default(1.0)  # stands for the rate that `times` gave, if any


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def integer(name: str, value: Any, least: int, most: float = math.inf, why: str = "") -> int:
    if isinstance(value, Tracer):
        raise TypeError(f"{name} sets a shape, so it cannot be traced; mark it static under jit")
    if isinstance(value, bool) or np.ndim(value) or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if value > most:
        raise ValueError(f"{name} must be at most {most}{why}, not {value}")
    return int(value)


def order(value: Any, samples: int, name: str = "order", *, lattice: bool = False) -> int:
    if lattice:
        why = " (the limit: time grows as its square; decimate the record to see finer detail)"
    else:
        why = " (the limit: time grows as its cube, and memory as its square)"
    value = integer(name, value, 1, MAX_LATTICE_ORDER if lattice else MAX_ORDER, why)
    return integer(name, value, 1, samples - 1, f" for a record of {samples} samples")


def between(name: str, value: Any, low: float, high: float) -> None:
    """Check that a value is a real number strictly between two bounds. A traced value passes."""
    if isinstance(value, Tracer):
        return
    if hasattr(value, "unit") or hasattr(value, "units"):
        raise TypeError(f"{name} has a unit, {value}; pass a plain number, such as its magnitude")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not low < np.asarray(value) < high:
        above = f"above {low:g}" if low else "positive"
        wanted = f"{above} and finite" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {wanted}, not {value}")


def rate(fs: Any) -> None:
    between("the sampling rate fs", fs, 0, math.inf)


def detrend(value: Any) -> Detrend:
    if value is False or value is np.False_:
        return False
    if isinstance(value, str) and value in ("constant", "linear"):
        return value
    raise ValueError(f"detrend must be 'constant', 'linear' or False, not {value!r}")


def _from_objects(values: np.ndarray, name: str) -> np.ndarray:
    """Numbers held as Python objects, as in a list with None or a nullable pandas column."""
    items = [
        math.nan if x is None or x is np.ma.masked or type(x).__name__ == "NAType" else x
        for x in values.ravel()
    ]
    for index, item in enumerate(items):
        if not isinstance(item, numbers.Number):
            kind = "text" if isinstance(item, str | bytes) else type(item).__name__
            raise TypeError(f"{name} must be numeric, but item {index} is {kind}: {item!r:.40}")
    kind = complex if any(isinstance(x, complex | np.complexfloating) for x in items) else float
    return np.array(items, kind).reshape(values.shape)


def numeric(y: Any, name: str) -> Any:
    """An array of numbers, with NaN for masked entries. A JAX array stays one."""
    if isinstance(y, jax.Array):
        return y
    if isinstance(y, list | tuple) and y and not isinstance(y[0], numbers.Number | str | None):
        rows = [numeric(row, name) for row in y]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(
                f"the rows of {name} differ in length; pass pool=True if they are segments of one "
                'process, or else pad them with NaN and pass missing="gaps"'
            )
        traced = any(isinstance(row, Tracer) for row in rows)
        return jnp.stack(rows) if traced else np.stack(rows)
    values = np.asarray(y)
    if values.dtype.kind == "O":
        values = _from_objects(np.ma.filled(y, math.nan) if np.ma.isMA(y) else values, name)
    if values.dtype.kind not in "biufc":
        kind = "text" if values.dtype.kind in "SUT" else f"of type {values.dtype}"
        raise TypeError(f"{name} must be numeric, but it is {kind}")
    return np.where(np.ma.getmask(y), np.nan, values) if np.ma.is_masked(y) else values


def unit_of(x: Any) -> Any:
    """That of a quantity of astropy or Pint; or else None."""
    return getattr(x, "units", getattr(x, "unit", None)) if hasattr(x, "to") else None


def magnitude(x: Any, unit: Any) -> tuple[Any, float]:
    """x without a unit of its own; and its unit's size in the given one, or 0 if there is none."""
    if (own := unit_of(x)) is None:
        return x, 0.0
    try:
        size = (1.0 * own).to(unit)
    except (TypeError, ValueError):
        size = 0 * own
    x, size = (y.magnitude if hasattr(y, "magnitude") else y.value for y in (x, size))
    return x, float(size)


def in_unit_of(y: Any, errors: Any) -> Any:
    """The errors as numbers in the unit of the samples, if both have units."""
    if unit_of(y) is None or unit_of(errors) is None:
        return errors
    values, size = magnitude(errors, unit_of(y))
    if not size:
        raise ValueError(f"errors in {unit_of(errors)} do not suit samples in {unit_of(y)}")
    return size * values


def inexact(y: Any, name: str) -> Any:
    """`numeric`, in a floating type of 32 bits or more that JAX's precision allows."""
    y = numeric(y, name)
    if y.ndim == 0:
        raise ValueError(f"{name} must have a time axis, but it is a scalar")
    if jnp.issubdtype(y.dtype, jnp.complexfloating):
        dtype = np.complex64 if y.dtype.itemsize <= 8 else np.complex128
    else:
        narrow = jnp.issubdtype(y.dtype, jnp.floating) and y.dtype.itemsize <= 4
        dtype = np.float32 if narrow else np.float64
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    with np.errstate(over="ignore"):
        return y if y.dtype == dtype else y.astype(dtype)


def real(y: Any, name: str) -> Any:
    if jnp.iscomplexobj(y):
        raise TypeError(
            f"{name} must be real; give fit_channels its real and imaginary parts as two channels"
        )
    return y


def length(shape: tuple[int, ...], name: str) -> None:
    if (samples := shape[-1]) < MIN_SAMPLES:
        found = "is empty" if samples == 0 else f"is too short, at {samples} along its time axis"
        hint = f"; {_TRANSPOSE}" * (max(shape) >= MIN_SAMPLES)
        raise ValueError(f"{name} {found}: a fit needs at least {MIN_SAMPLES} samples{hint}")


def records(y: Any, name: str = "y") -> Any:
    """Records with time along the last axis."""
    y = inexact(y, name)
    length(y.shape, name)
    return y


def warn_if_transposed(shape: tuple[int, ...], table: bool) -> None:
    """Warn if a long `table`, or a long array of few columns, seems to have time down its rows."""
    rows, columns = shape if len(shape) == 2 else (0, 0)
    if rows > columns and (table or columns < min(_FEW_COLUMNS, rows / 10)):
        message = f"each of the {rows} rows is taken as a record of {columns} samples"
        warn(f"{message}; {_TRANSPOSE}; axis=1 keeps the rows")


def is_ragged(y: Any) -> bool:
    """Whether y is a list of segments of unequal length."""
    return (
        isinstance(y, list | tuple)
        and all(hasattr(part, "__len__") for part in y)
        and len({len(part) for part in y}) > 1
    )
