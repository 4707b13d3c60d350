"""Whether a few samples dominate a fit that was not asked to look for outliers.

A quick screen in NumPy comes first, so that a clean record compiles nothing. Only a record that
fails it gets the full search of `incomplete.outliers`, which confirms and locates the glitches.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Inexact

from jaxspec.burg import coefficients
from jaxspec.incomplete import outliers
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.model.ar import ARModel
from jaxspec.model.base import Model
from jaxspec.numerics import levinson
from jaxspec.runtime.batching import map_records

_SUSPECT_SHARE = 0.25  # of the squared interpolation errors, in those over the threshold
_MIN_INFLATION = 1.5  # the factor by which glitches must raise the prediction error
_MAX_SHARE = 0.05  # of the samples; more are part of the signal
_SAMPLES_AT_ONCE = 120_000  # so that the screen's FFTs stay in the cache


class Glitches(NamedTuple):
    flagged: Bool[np.ndarray, "*batch segments N"]
    decibels: float  # by which they raise the prediction error, in the worst record


def _burg_polynomial(order: int, y: Inexact[Array, "segments N"]) -> Inexact[Array, " n+1"]:
    options = RecordOptions(order, "burg", False, False)
    return levinson.unit_polynomial(coefficients.estimate(options, y).reflection)


def _polynomials(model: Model, y: Inexact[np.ndarray, "rows segments N"]) -> np.ndarray:
    """An AR model of each row. Channels are taken singly, since a shared spike fits as a link."""
    if isinstance(model, ARModel):
        return np.asarray(model.b).reshape(len(y), -1)
    return np.asarray(
        map_records(_burg_polynomial, model.order, y, batch=(len(y),), entries=y[0].size)
    )


def _screen(
    b: Inexact[np.ndarray, "rows n+1"], y: Inexact[np.ndarray, "rows segments N"]
) -> Bool[np.ndarray, " rows"]:
    """Whether a few samples hold much of the interpolation error of a detrended record.

    Events that the whole model predicts, such as heartbeats, pass.
    """
    size, count = y[0].size, -(-y.shape[-1] // max(_SAMPLES_AT_ONCE, 8 * b.shape[-1]))
    length = -(-y.shape[-1] // count)  # a long record goes in pieces, of which the last overlaps
    starts = np.minimum(length * np.arange(count), y.shape[-1] - length)
    statistic = outliers.interpolation_errors(b, length)
    errors = np.concatenate([statistic(y[..., i : i + length]) for i in starts], -1)
    total = errors.sum((1, 2))
    large = errors > outliers.threshold(y[0]) * total[:, None, None] / size
    return errors.sum((1, 2), where=large) > _SUSPECT_SHARE * total


def dominant(model: Model, samples: np.ndarray, detrend: Detrend) -> Glitches:
    """The glitches in the records of a model, if they are few and raise its prediction error."""
    rows = samples.reshape(-1, *samples.shape[-2:])
    seen = ~np.isnan(rows)
    with np.errstate(all="ignore"):
        y = seen * remove_trend(np.where(seen, rows, 0), seen, detrend)[0]
        suspects = _screen(_polynomials(model, y), y)
    flagged, worst = np.zeros(rows.shape, bool), 0.0
    for i in np.flatnonzero(suspects):
        found = map_records(outliers.find, detrend, rows[i], batch=(), entries=rows[i].size)
        few = np.sum(found.flagged) <= max(1, _MAX_SHARE * seen[i].sum())
        if few and found.log_inflation > np.log(_MIN_INFLATION):
            flagged[i], worst = found.flagged, max(worst, float(found.log_inflation))
    return Glitches(flagged.reshape(samples.shape), 10 * worst / np.log(10))
