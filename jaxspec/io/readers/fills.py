"""Values that stand for "no reading", such as −999."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxspec.io.readers import cells
from jaxspec.io.readers.table import NONE
from jaxspec.runtime.warning import warn

_USUAL = re.compile(r"-?(0\.)?9\.?9\.?9[9.]*0*(e\+\d+)?|-?3276[78]|65535|-?[\d.]+e\+[23]\d")
# How far a value must lie outside all the others, as a multiple of their range.
_FAR, _FAR_IF_USUAL = 2.0, 0.25
_KINDS = 3  # of fill value at either end of a column's range
_RARE = 0.1  # of the samples; a value that is commoner is a state, as of a switch


def _lowest(x: np.ndarray, sign: int) -> Iterator[tuple[float, int, bool]]:
    """The likely fill values at one end; their counts; and whether each is a usual one.

    A fill is one exact value. So it is a usual one like −999, or repeats and has no neighbour.
    """
    rest, values, counts = sign * x, [], []
    while len(values) < _KINDS and len(rest):
        values.append(float(rest.min()))
        counts.append(len(rest) - len(rest := rest[rest > values[-1]]))
    if len(np.unique(few := rest[:: len(rest) // 2**16 + 1])) < 3:
        return
    spread, nearest = np.ptp(np.quantile(few, [0.02, 0.98])), rest.min()
    steps = np.diff([-np.inf, *values, nearest])
    for value, count, apart in zip(values, counts, np.minimum(steps[:-1], steps[1:]), strict=True):
        usual = bool(_USUAL.fullmatch(f"{sign * value:.6g}"))
        alone = apart > _FAR * spread and 1 < count < _RARE * len(x)
        if spread and (alone or (usual and nearest - value > _FAR_IF_USUAL * spread)):
            yield sign * value, count, usual or value == 0


def as_gaps(x: np.ndarray, given: Sequence[str]) -> np.ndarray:
    """x in floats, with NaN for the `given` values, and for the usual ones unless that is NONE."""
    x = x if x.dtype.kind in "fc" else x.astype(float)
    with np.errstate(all="ignore"):
        for text in given:
            value = cells.number(text, ".")
            if (value := cells.number(text, ",") if value is None else value) is not None:
                x = np.where(x == x.dtype.type(value), np.nan, x)
        known = x[np.isfinite(x)]
        if np.iscomplexobj(x) or NONE in given:
            return x
        likely = [*_lowest(known, 1), *_lowest(known, -1)]
    for value, count, usual in likely:
        shown = str(x.dtype.type(value)).removesuffix(".0")
        verb = "is" if count == 1 else "are"
        seen = f"{count} of the samples {verb} {shown}, far from all the others"
        if not usual:
            raise ValueError(
                f"{seen}; to make them gaps pass --fill {shown}; to keep them pass --fill {NONE}"
            )
        warn(f"{seen}, and taken as missing; to keep that value, pass --fill {NONE}")
        x = np.where(x == value, np.nan, x)
    return x
