"""The one path from NumPy input to a checked model, for SciPy's names and for the commands.

`parse` checks the arguments, and `checked_fit` fits in float64 and gives every warning. A check or
a warning that is added here reaches `psd`, its kin, `cycles` and the commands.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jaxspec.api import multichannel, scipy_arguments, single
from jaxspec.incomplete.fit import AND_TRANSIENTS, is_robust
from jaxspec.inputs import checks, labels, layout
from jaxspec.inputs.checks import OWN_RATE
from jaxspec.inputs.layout import Records
from jaxspec.inputs.times import Hints, check_index
from jaxspec.model import bins as binning
from jaxspec.model.findings import Findings
from jaxspec.report import notes
from jaxspec.runtime.status import Code
from jaxspec.runtime.warning import warn

Signals = Sequence[tuple[str, Any]]  # one signal or a pair, each with its name for messages
_NOT_TRACED = (
    "psd, spectrogram, cycles, csd, coherence and transfer run in NumPy, so they cannot be traced; "
    "call jaxspec.fit(y) and its spectrum, lines or peaks(count=K), or for two channels "
    "jaxspec.fit_channels([x, y]) and its spectrum, coherence or transfer"
)


def _is_numbers(x: Any) -> bool:
    return isinstance(x, list) and bool(x) and type(x[-1]) in (int, float)


class Request(NamedTuple):
    """The checked arguments of one call."""

    names: list[str]
    records: Records
    options: dict[str, Any]  # for the estimator
    fs: float
    bins: binning.Bins
    segment: int | None  # SciPy's nperseg
    frequency_axis: int  # of the result


def finite_samples(x: Any, name: str, axis: int, gaps: bool) -> np.ndarray:
    """The samples in float64, with time last. Infinities are refused, and NaN unless `gaps`."""
    x = np.asarray(checks.numeric(x, name))
    if x.ndim == 0:
        raise ValueError(f"{name} must have a time axis, but it is a scalar")
    checks.integer("axis", axis, -x.ndim, x.ndim - 1, f" for {name} of shape {x.shape}")
    x = np.moveaxis(x, axis, -1).astype(complex if np.iscomplexobj(x) else float, copy=False)
    bad = np.isinf(x) if gaps else ~np.isfinite(x)
    if bad.any():
        *row, index = first = np.unravel_index(np.argmax(bad), x.shape)
        where = f"at index {index}" + (f" of {notes.row(row)}" if row else "")
        if np.isinf(x[first]):
            raise ValueError(f"{name} is not finite: it has an infinity {where}")
        raise ValueError(
            f"{name} has a gap (NaN or masked) that starts {where}; "
            'pass missing="gaps" to estimate across gaps'
        )
    return x


def _options(several: bool, given: dict[str, Any], detrend: Any, average: Any) -> dict[str, Any]:
    """Every option of `fit` or `fit_channels`, from those that were given and SciPy's."""
    defaults = (multichannel.fit_channels if several else single.fit).__kwdefaults__ or {}
    if unknown := sorted(set(given) - set(defaults)):
        known = ", ".join(sorted(defaults))
        raise TypeError(f"unexpected argument {unknown[0]!r}; the options of the fit are {known}")
    if average == "median" and is_robust(given.get("outliers", "gaps")):
        given = given | {"outliers": AND_TRANSIENTS}
    return defaults | given | {"detrend": scipy_arguments.detrend(detrend)}


def _broadcast_pair(signals: Signals, arrays: list[np.ndarray], pool: bool) -> list[np.ndarray]:
    arrays = [checks.real(x, name) for (name, _), x in zip(signals, arrays, strict=True)]
    lengths = [x.shape[-1] for x in arrays]
    if lengths[0] != lengths[1]:
        warn(f"x has {lengths[0]} samples and y has {lengths[1]}, so the longer is cut short")
    try:
        arrays = list(np.broadcast_arrays(*(x[..., : min(lengths)] for x in arrays)))
    except ValueError:
        shapes = " and ".join(str(np.shape(x)) for _, x in signals)
        raise ValueError(
            f"x and y cannot be broadcast together: their shapes are {shapes}"
        ) from None
    if pool and arrays[0].ndim < 2:
        raise ValueError("pool=True needs an axis of trials in x and y")
    return arrays


def _samples(signals: Signals, axis: int, pool: bool, gaps: bool, timed: bool) -> Any:
    """The signals as one array with time last, or as a list of segments of unequal length."""
    first, several = signals[0][1], len(signals) > 1
    if pool and not several and checks.is_ragged(first):
        return [finite_samples(x, f"segment {i}", -1, gaps) for i, x in enumerate(first)]
    arrays = []
    for name, x in signals:
        arrays.append(finite_samples(x, name, axis, gaps))
        checks.length(arrays[-1].shape, name)
    arrays = _broadcast_pair(signals, arrays, pool) if several else arrays
    if several:
        labels.check_aligned([x for _, x in signals], axis, timed)
    if not timed:
        check_index(first, axis)
    if axis == -1 and not pool:
        checks.warn_if_transposed(arrays[0].shape, hasattr(first, "columns"))
    return np.stack(arrays, -3 if pool else -2) if several else arrays[0]


def _rate(fs: Any, records: Records) -> float:
    if records.sampling is None:
        return float(fs)
    own = records.clock.fs
    if fs is not OWN_RATE and abs(fs / own - 1) > 0.01:
        raise ValueError(f"times gives the rate {own:g}, but fs is {fs}; leave fs out")
    return own if fs is OWN_RATE else float(fs)


def parse(
    signals: Signals,
    fit_options: dict[str, Any],
    fs: Any = OWN_RATE,
    window: Any = None,
    nperseg: Any = None,
    noverlap: Any = None,
    nfft: Any = None,
    detrend: Any = "constant",
    return_onesided: Any = True,
    scaling: Any = "density",
    axis: int = -1,
    average: Any = None,
    *,
    bins: Any = "average",
    level: Any = None,
    windowed: bool = False,
) -> Request:
    """Check the arguments of `psd` or its kin. They come in the order of `scipy.signal.welch`."""
    several = len(signals) > 1
    if any(
        isinstance(x, Tracer) for x in jax.tree.leaves([fs, *(x for _, x in signals)], _is_numbers)
    ):
        raise TypeError(_NOT_TRACED)
    scipy_arguments.check_scaling(scaling)
    options = _options(several, fit_options, detrend, average)
    if level is not None:
        checks.between("level", level, 0, 1)
    pool, missing, times, unit = map(options.pop, ("pool", "missing", "times", "unit"))
    samples = _samples(signals, axis, pool, missing != "raise", times is not None)
    if (errors := options.pop("errors", None)) is not None and not isinstance(samples, list):
        errors = checks.numeric(checks.in_unit_of(signals[0][1], errors), "errors")
        errors = np.moveaxis(errors, axis, -1) if errors.ndim == samples.ndim else errors
    checks.rate(fs)
    hints = Hints(rate=None if fs is OWN_RATE else float(fs), pool=not windowed)
    with jax.enable_x64(True):
        records = layout.segments(samples, pool, missing, times, unit, errors, hints)
    fs, length = _rate(fs, records), records.samples.shape[-1]
    segment = scipy_arguments.segment(
        window, nperseg, length, checks.MIN_SAMPLES if windowed else 1
    )
    nfft = segment if nfft is None else scipy_arguments.count(nfft)
    grid = binning.checked(nfft, return_onesided, bins)
    average = None if average in ("mean", "median") else average
    scipy_arguments.ignore(window=window, noverlap=noverlap, average=average)
    depth = records.samples.ndim - 2 - several  # of the batch
    frequency_axis = min(axis % (depth + 1 + records.pool), depth)
    return Request([x for x, _ in signals], records, options, fs, grid, segment, frequency_axis)


def but_loudness(model: Any) -> Findings:
    """The findings on a record that is not meant to be steady."""
    found = model._findings
    return found._replace(loudness_decibels=np.zeros(found.loudness_decibels.shape, np.int32))


def checked_fit(
    request: Request,
    label: notes.Label = notes.row,
    benign: Code = Code.OK,
    select_findings: Callable[[Any], Findings] | None = None,
    kept: int | None = None,
) -> Any:
    """The `Fit` or `ChannelFit`, in float64. It raises or warns of whatever is wrong with it.

    `label` names a record of the batch in messages. The status `benign` gets no warning.
    `select_findings` picks the model's findings that do. Along the last axis of the batch, the
    records after those `kept` are only padding.
    """
    names, records, options = request.names, request.records, request.options
    with jax.enable_x64(True):
        if len(names) > 1:
            # Spectra and coherence hold even for dependent channels.
            model, benign = multichannel.fit_records(records, align=True, **options), Code.DEPENDENT
        else:
            model = single.fit_records(records, **options)
        if kept is not None:
            rows = (*[slice(None)] * (len(model.shape) - 1), slice(kept))
            model = jax.tree.map(lambda x: np.asarray(x)[rows], model)
        notes.check_status(model, names, label, benign)
        notes.check_outliers(model, records.pool, names, label)
        length = records.samples.shape[-1]
        checked = (
            dataclasses.replace(model, _findings=select_findings(model))
            if select_findings
            else model
        )
        notes.check_findings(checked, length, options["order"], names, label)
    return model
