"""A long record with few gaps: they are filled on the host, and it is fitted as a whole one.

The rounds of `imputation` cost a dozen fits. Where so little is missing, its conditional mean will
do, with no draw. That is the least-squares AR interpolation of A. J. E. M. Janssen, R. N. J.
Veldhuis and L. B. Vries, IEEE Trans. ASSP 34 (1986), which alternates fills and fits. The first
model comes from an excerpt, so one fit of the whole record is usually enough. The gaps set shapes,
so the records must be on the host.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact, Int

from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import fit as lattice
from jaxspec.model.fit import Fit
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve

Series = Inexact[np.ndarray, " N"]
Places = Int[np.ndarray, " missing"]

_EXCERPT, _ORDER, _SHORTEST = 4096, 512, 16_384
_MAX_SHARE = 1e-3  # of the samples; fills have no innovations, so the spectrum falls by as much
_NEAR, _MAX_GROUP = 32, 256  # missing samples that lie so near are filled together, up to so many
# The share of the prediction error that bad fills may add. It can all lie in one deep valley, and
# then costs about 0.05 dB in RMS.
_MAX_MISFIT = 2e-4
_MAX_FITS = 4


def _groups(missing: np.ndarray) -> list[Places]:
    places = np.flatnonzero(missing)
    return np.split(places, np.flatnonzero(np.diff(places) > _NEAR) + 1)[: len(places)]


def _refill(y: Series, places: Places, b: Any, offset: Any, slope: Any) -> float:
    """Set these samples to their conditional mean, and return the whitened energy removed."""
    if 2 * places[0] < len(y):  # the samples before it may be too few, so predict backwards
        last = len(y) - 1
        y, places, b = y[::-1], last - places[::-1], b.conj()
        offset, slope = offset + slope * last, -slope
    time = np.arange(max(places[0] - len(b), 0), min(places[-1] + len(b), len(y)))
    later = time >= places[0]
    errors = convolve(y[time] - offset - slope * time, b)[later]
    lags = time[later, None] - places
    responses = np.where((lags >= 0) & (lags < len(b)), b.take(lags, mode="clip"), 0)
    change = np.linalg.lstsq(responses, errors)[0]
    y[places] -= change
    return float(abs2(responses @ change).sum())


def _refill_all(rows: np.ndarray, groups: list[list[Places]], model: Fit) -> float:
    """The most energy that was removed from any row; or infinity, if one has no model."""
    own = [x.reshape(len(rows), -1) for x in jax.device_get((model.b, model.offset, model.slope))]
    if not np.isfinite(own[0]).all():
        return np.inf
    return max(
        sum(_refill(y, places, *trend) for places in each)
        for y, each, *trend in zip(rows, groups, *own, strict=True)
    )


def _excerpt(y: Series, missing: np.ndarray) -> Series:
    """The block with the fewest gaps."""
    blocks = missing[: len(y) // _EXCERPT * _EXCERPT].reshape(-1, _EXCERPT)
    return y[blocks.sum(1).argmin() * _EXCERPT :][:_EXCERPT]


def fit(options: RecordOptions, samples: Any) -> Fit | None:
    """The fit of records shaped (..., 1, N); or None if any needs the rounds of `imputation`."""
    if samples.shape[-2] > 1 or (length := samples.shape[-1]) < _SHORTEST or not samples.size:
        return None
    missing = np.isnan(rows := np.array(samples).reshape(-1, length))
    if missing.sum(1).max() > _MAX_SHARE * length or np.isinf(rows).any():
        return None
    groups = list(map(_groups, missing))
    if any(len(places) > _MAX_GROUP for each in groups for places in each):
        return None
    for y, gaps in zip(rows, missing, strict=True):
        y[gaps] = y[gaps.argmin()]  # any sample will do to start from
    excerpts = np.stack(list(map(_excerpt, rows, missing))).reshape(*samples.shape[:-1], -1)
    pilot = lattice.fit(RecordOptions(_ORDER, "burg", "constant", False), excerpts)
    _refill_all(rows, groups, pilot)
    for _ in range(_MAX_FITS):
        model = lattice.fit(options._replace(gaps=False), rows.reshape(samples.shape))
        if _refill_all(rows, groups, model) < _MAX_MISFIT * length:
            return model
    return None
