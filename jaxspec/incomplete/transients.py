"""Finding short, loud events, such as a tone burst or a blink.

Their own samples predict each other, so the search for outliers passes them. They stand out in a
spectrogram from the median at each frequency, which is what Welch's method with a median rests on
(B. Allen and others, "FINDCHIRP", Physical Review D 85, 2012).
"""

import math

import numpy as np
from jaxtyping import Bool, Inexact

from jaxspec.incomplete import outliers
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms

_MAX_SHARE = 1 / 3  # of the record; events that fill more are the signal


def find(
    y: Inexact[np.ndarray, "segments N"], samples: Inexact[np.ndarray, "segments N"]
) -> Bool[np.ndarray, "segments N"]:
    """The samples in frames that are loud at any frequency. y is them, with the gaps filled."""
    seen = np.isfinite(samples)
    length, size = y.shape[1], min(2 * math.isqrt(y.size), y.shape[1])
    starts = np.unique(np.minimum(np.arange(0, length, size // 2), length - size))
    frames = starts[:, None] + np.arange(size)
    usable, flagged = seen[:, frames].mean(-1) > 0.5, np.zeros(y.shape, bool)
    if not usable.any():
        return flagged
    peak = np.abs(y).max() + np.finfo(y.dtype).tiny
    step = outliers.quantization_step(np.where(seen, samples, 0), seen) / peak
    power = abs2(transforms(y)[0](y[:, frames] / peak * np.hanning(size + 2)[1:-1]))
    # The power in a bin is exponential, so its median is log 2 of its mean.
    mean = np.median(power[usable], 0) / math.log(2) + size * step**2 / 4
    # The median of few frames is noisy, and the first and the last bin are real, with longer tails.
    limit = outliers.studentized(outliers.threshold(np.real(y)), usable.sum()) * mean
    segment, frame = np.nonzero(usable & (power > limit).any(-1))
    flagged[segment[:, None], frames[frame]] = True
    flagged &= seen
    return flagged & (flagged.sum() <= _MAX_SHARE * seen.sum())
