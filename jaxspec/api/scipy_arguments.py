"""What the arguments of `scipy.signal.welch` and `spectrogram` mean where nothing is averaged."""

import math
from typing import Any

import numpy as np

from jaxspec.inputs import checks
from jaxspec.inputs.checks import Detrend
from jaxspec.runtime.warning import warn


def count(value: Any) -> Any:
    """SciPy cuts a count such as n / 2 down to a whole number."""
    return int(value) if isinstance(value, float | np.floating) and math.isfinite(value) else value


def detrend(value: Any) -> Detrend:
    if callable(value):
        raise TypeError("detrend cannot be a function; apply it to x first, and pass detrend=False")
    if value is None or (isinstance(value, int) and not value):
        return False
    short = {"c": "constant", "l": "linear"}
    return checks.detrend(short.get(value, value) if isinstance(value, str) else value)


def check_scaling(scaling: Any) -> None:
    if scaling != "density":
        raise ValueError(
            "scaling must be 'density': there is no window to scale by. For the power in each bin, "
            "multiply the density by f[1] - f[0]; for that of a line, use jaxspec.fit(x).peaks()"
        )


def check_mode(mode: Any) -> None:
    if mode != "psd":
        raise ValueError(
            f"mode must be 'psd', not {mode!r}: a spectrum has no phase. For a magnitude, take the "
            "root of the density; for phases, use scipy.signal.ShortTimeFFT"
        )


def ignore(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            message = f"{name} has no effect: jaxspec averages no periodograms"
            warn(message)


def segment(window: Any, nperseg: Any, length: int, least: int) -> int | None:
    """The samples in a segment, if `nperseg` or an array of weights gives them."""
    size = None if nperseg is None else checks.integer("nperseg", count(nperseg), least)
    if isinstance(window, str | tuple | None):
        if size is None or size <= length:
            return size
        message = f"nperseg = {size} is greater than the length of x, so it is {length}"
        warn(message)
        return length
    if np.ndim(window) != 1:
        raise ValueError(f"window must be a name, a tuple or a row of weights, not {window!r:.40}")
    if size not in (None, len(window)):
        raise ValueError(f"nperseg is {size}, but the window has {len(window)} weights; drop one")
    return checks.integer("the length of the window", len(window), least, length, ", that of x")
