"""Values that stand for "no reading", such as −999."""

import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io.readers import cells
from jaxspec.runtime.warning import warn

_USUAL = re.compile(r"-?(0\.)?9\.?9\.?9[9.]*0*(e\+\d+)?|-?3276[78]|65535|-?[\d.]+e\+[23]\d")
# How far a value must lie outside all the others, as a multiple of their range.
_FAR, _FAR_IF_USUAL = 2.0, 0.25
_KINDS = 3  # of fill value in one column


def _likely(x: np.ndarray) -> list[tuple[float, int]]:
    """The likely fill values and their counts: extremes that repeat, or usual ones like −999."""
    x, found = x[np.isfinite(x)], []
    for sign in (1, -1):
        x, peeled = sign * x, []
        while len(peeled) < _KINDS and len(rest := x[x > x.min(initial=np.inf)]):
            peeled.append((x, rest))
            x = rest
        for whole, rest in peeled[::-1]:  # the innermost first, as it would hide the others
            value, count = float(whole.min()), len(whole) - len(rest)
            usual = _USUAL.fullmatch(f"{sign * value:.6g}")
            low, high = np.quantile(rest[:: len(rest) // 2**16 + 1], [0.02, 0.98])
            far = rest.min() - value > (_FAR_IF_USUAL if usual else _FAR) * (high - low) > 0
            if far and (usual or count > 1) and len(np.unique(rest[:: len(rest) // 999 + 1])) > 4:
                found.append((sign * value, count))
        x = peeled[0][0] if peeled else x
    return found


def as_gaps(x: np.ndarray, given: Sequence[str]) -> np.ndarray:
    """x in floats, with NaN for the `given` values. Warn of others that look like fill."""
    x = x if x.dtype.kind in "fc" else x.astype(float)
    with np.errstate(all="ignore"):
        for text in given:
            value = cells.number(text, ".")
            if (value := cells.number(text, ",") if value is None else value) is not None:
                x = np.where(x == x.dtype.type(value), np.nan, x)
        likely = [] if np.iscomplexobj(x) else _likely(x)
    for value, count in likely:
        shown = str(x.dtype.type(value)).removesuffix(".0")
        warn(
            f"{count} of the samples {'is' if count == 1 else 'are'} {shown}, far from all the "
            f"others; if that stands for a missing reading, pass --fill {shown}"
        )
    return x
