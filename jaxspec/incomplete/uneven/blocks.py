"""Cutting a record into blocks of consecutive samples, since the exact likelihood costs their cube.

The likelihood of a long record is the product of those of its blocks, each given the samples just
before it (A. V. Vecchia, JRSS B 50, 1988). Times are in steps of the model's rate. This sets
shapes, so it is NumPy.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.inputs.padding import next_rung

# The samples of a record that is one block; of each block of a longer one; and of the past that
# such a block is given. Each may span twice as many steps.
MAX_SAMPLES, _BLOCK, _PAST = 512, 256, 32
FACTOR = 32  # divides the number of cells, so that a wave is the outer product of two short ones


class Blocks(NamedTuple):
    """Each block lies in the middle of a frame of `cells` steps, at least twice its span."""

    samples: Int[Any, "blocks n"]  # their indices
    used: Bool[Any, "blocks n"]  # false in the padding
    own: Bool[Any, "blocks n"]  # false in the past too
    slots: Int[Any, " N"]  # of each sample in its own block, among the entries of all
    whole: Int[Any, "blocks n"]  # the time in the frame, as a whole number and a fraction
    fraction: Float[Any, "blocks n"]
    starts: Int[Any, " blocks"]  # of the frames, with gaps longer than any lag cut short

    def joined(self, x: Any) -> Any:
        """From (segments, blocks, n) back to (segments, N)."""
        return x.reshape(len(x), -1)[:, self.slots]


class Sizes(NamedTuple):
    cells: int  # the frequencies at which a block sees the spectrum
    length: int  # of the record of all frames; a multiple of `cells`


def _edges(times: Float[np.ndarray, " N"]) -> Int[np.ndarray, "3 blocks 1"]:
    """Where each block's past starts, where its own samples start, and where they end."""
    if len(times) <= MAX_SAMPLES and times[-1] < 2 * MAX_SAMPLES:
        return np.array([0, 0, len(times)]).reshape(3, 1, 1)
    edges, end = [], 0
    while (first := end) < len(times):
        past = max(first - _PAST, np.searchsorted(times, times[first] - 2 * _PAST))
        end = min(past + _BLOCK, np.searchsorted(times, times[past] + 2 * _BLOCK))
        edges.append((past, first, end))
    return np.array(edges).T[..., None]


def cut(times: Float[np.ndarray, " N"], order: int, dtype: np.dtype) -> tuple[Blocks, Sizes]:
    past, first, end = _edges(times)
    samples = past + np.arange(-(-np.max(end - past) // FACTOR) * FACTOR)
    used, own = samples < end, (samples >= first) & (samples < end)
    times = times[samples := np.minimum(samples, end - 1)]
    cells = next_rung(int(max(2 * np.ptp(times, axis=1).max(), 4 * FACTOR)))
    starts = np.round((times[:, 0] + times[:, -1] - cells) / 2)
    times -= starts[:, None]
    starts = np.cumsum(np.minimum(np.diff(starts, prepend=starts[0]), cells + order))
    # The frames are already half empty, which keeps the lags from wrapping round.
    frames = next_rung(int(-(-(starts[-1] + max(cells, 2 * order + cells // 2)) // cells)))
    indices = samples, np.flatnonzero(own), np.floor(times), starts
    samples, slots, whole, starts = (x.astype(np.int32) for x in indices)
    found = Blocks(samples, used, own, slots, whole, (times - whole).astype(dtype), starts)
    return found, Sizes(cells, frames * cells)
