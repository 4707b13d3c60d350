"""A long record with few gaps: each is imputed from the samples around it alone.

The rounds of `imputation` cost a dozen fits of whatever they are given, so here they get only short
excerpts, and the record is then fitted as a whole one. Its model tells whether that was enough.
The gaps set shapes, so the records must be on the host.
"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact, Int

from jaxspec.incomplete import imputation
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import fit as lattice
from jaxspec.model.fit import Fit
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve

Series = Inexact[np.ndarray, " N"]
Places = Int[np.ndarray, " missing"]

_EXCERPT, _ORDER = 2048, 256  # an excerpt fills gaps that lie within half its length
_MAX_MISSING = 8  # in an excerpt; with more, their own noise could hide a bad fill
_MAX_SHARE = 1 / 8  # of the record, in all its excerpts
# The share of the prediction error that bad fills may add. It can all lie in one deep valley, and
# then costs about 0.05 dB in RMS.
_MAX_MISFIT = 2e-4


def _groups(y: Series) -> list[Places]:
    places = np.flatnonzero(np.isnan(y))
    return np.split(places, np.flatnonzero(np.diff(places // (_EXCERPT // 2))) + 1)[: len(places)]


def _are_few(groups: list[Places], length: int) -> bool:
    short = all(len(x) <= _MAX_MISSING for x in groups)
    return short and len(groups) * _EXCERPT <= _MAX_SHARE * length


def _imputed(y: Series, places: Places) -> np.ndarray:
    """NaN where the excerpt cannot tell, as at an end of the record."""
    start = np.clip((places[0] + places[-1] - _EXCERPT) // 2, 0, len(y) - _EXCERPT)
    options = RecordOptions(_ORDER, "burg", "constant", True)
    found = imputation.each(imputation.impute, options, y[None, start : start + _EXCERPT])
    completed, (_, scaling) = jax.device_get(found)
    return scaling.offset + scaling.scale * completed[0, places - start]


def _misfit(y: Series, places: Places, b: Any, offset: Any, slope: Any) -> float:
    """The energy of the standardized prediction errors that the best fill would take away."""
    time = np.arange(max(places[0] - len(b), 0), min(places[-1] + len(b), len(y)))
    errors = convolve(y[time] - offset - slope * time, b)
    lags = time[:, None] - places
    responses = np.where((lags >= 0) & (lags < len(b)), b.take(lags, mode="clip"), 0)
    return float(abs2(np.linalg.qr(responses)[0].conj().T @ errors).sum())


def fit(options: RecordOptions, samples: Any) -> Fit | None:
    """The fit of records shaped (..., 1, N); or None if any needs the rounds on all of it."""
    if samples.shape[-2] > 1 or (length := samples.shape[-1]) < _EXCERPT / _MAX_SHARE:
        return None
    rows = np.array(samples).reshape(-1, length)
    groups = list(map(_groups, rows))
    if not all(_are_few(each, length) for each in groups):
        return None
    for y, each in zip(rows, groups, strict=True):
        for places in each:
            y[places] = _imputed(y, places)
    if not np.isfinite(rows).all():
        return None
    model = lattice.fit(options._replace(gaps=False), rows.reshape(samples.shape))
    b, *trend = (
        np.reshape(x, (len(rows), -1)) for x in jax.device_get((model.b, model.offset, model.slope))
    )
    for y, each, *own in zip(rows, groups, b, *trend, strict=True):
        count = sum(map(len, each))  # good draws give a χ² with so many degrees of freedom
        most = count + 3 * math.sqrt(2 * count) + _MAX_MISFIT * length
        if not sum(_misfit(y, places, *own) for places in each) < most:
            return None
    return model
