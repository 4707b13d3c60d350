"""Far jumps of the clock, which part a record into stretches that are pooled as trials are."""

import numpy as np
from jaxtyping import Int

from jaxspec.inputs.grids import Times

_LEAST_STEPS = 2**19  # from the first sample to the last; a shorter grid costs little
_LEAST_SAVING = 4
_LEAST_MEAN = 256  # samples in a stretch


def starts(times: Times) -> Int[np.ndarray, " stretches"]:
    """The first sample of each stretch, when the times are cut where that saves the most.

    Pooled stretches are all padded to the longest. Only [0] means that a cut would save little.
    """
    spans = np.diff(times)
    step, whole = np.median(spans[:: len(spans) // 4096 + 1]), np.zeros(1, int)
    if not 0 < step * _LEAST_STEPS < times[-1]:
        return whole
    best, least = whole, times[-1] / _LEAST_SAVING
    for hole in times[-1] / 2.0 ** np.arange(1, np.log2(times[-1] / step / _LEAST_MEAN)):
        first = np.append(0, np.flatnonzero(spans > hole) + 1)
        cost = len(first) * np.max(times[np.append(first[1:], 0) - 1] - times[first])
        if cost < least and len(first) * _LEAST_MEAN <= len(times):
            best, least = first, cost / 2  # a further cut must halve the cost
    return best
