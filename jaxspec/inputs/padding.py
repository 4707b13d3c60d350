"""Padding records to a few standard lengths, so that a new length seldom compiles.

NaN at the end of a record only makes it shorter. Every step gives the same numbers, to rounding,
with that padding and without: its shapes come from `standard_length`, and all else from the samples
that are there. So traced records, which are not padded, get the same estimate.
"""

from typing import Any

import numpy as np

from jaxspec.runtime.threads import is_on_host, runs_on_host

LONGEST = 2**20  # samples; for a longer record, compiling is a small part of the time
_MAX_SAMPLES = 2**22  # likewise, of a batch


def next_rung(least: int) -> int:
    """The smallest 2ʲ or 3 · 2ʲ that is at least this. Few sizes mean few compilations."""
    return min(x << (-(-least // x) - 1).bit_length() for x in (1, 3))


def standard_length(segments: int, length: int) -> int:
    """Pooled segments keep their length."""
    return next_rung(length) if segments == 1 else length


def standard_batch(size: int) -> int:
    """On the CPU a batch runs in chunks. Elsewhere each size is a program of its own."""
    return size if runs_on_host(()) else next_rung(size)


def applies(samples: Any) -> bool:
    """Whether to pad these records, which are shaped (..., segments, N)."""
    segments, length = samples.shape[-2:]
    small = length <= LONGEST and samples.size <= _MAX_SAMPLES
    return segments == 1 and small and is_on_host(samples)


def padded(samples: Any, gaps: bool = True) -> Any:
    """The records, padded if that `applies`. Unless they have `gaps`, a NaN of theirs turns inf."""
    if not applies(samples):
        return samples
    samples, length = np.asarray(samples), samples.shape[-1]
    found = np.full((*samples.shape[:-1], next_rung(length)), np.nan, samples.dtype)
    found[..., :length] = samples if gaps else np.where(np.isnan(samples), np.inf, samples)
    return found
