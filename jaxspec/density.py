"""The NumPy front door: SciPy's names, grids and scaling, always in float64."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspec import reporting, welch
from jaxspec.core import checks
from jaxspec.core.checks import OWN_RATE, Detrend
from jaxspec.core.status import Code
from jaxspec.estimator import fit, fit_given
from jaxspec.model import bins as binning
from jaxspec.model.ar import binned
from jaxspec.records import given
from jaxspec.records.times import check_index


def finite_samples(x: Any, axis: int, options: dict[str, Any], name: str = "x") -> np.ndarray:
    """Finite samples in double precision, gaps apart, with time along the last axis."""
    x = np.asarray(checks.numeric(x, name))
    if x.ndim == 0:
        raise ValueError(f"{name} must have a time axis, but it is a scalar")
    checks.integer("axis", axis, -x.ndim, x.ndim - 1, f" for {name} of shape {x.shape}")
    x = np.moveaxis(x, axis, -1).astype(complex if np.iscomplexobj(x) else float, copy=False)
    bad = np.isinf(x) if options["missing"] != "raise" else ~np.isfinite(x)
    if bad.any():
        *row, index = first = np.unravel_index(np.argmax(bad), x.shape)
        where = f"at index {index}" + (f" of {reporting.row(row)}" if row else "")
        if np.isinf(x[first]):
            raise ValueError(f"{name} is not finite: it has an infinity {where}")
        raise ValueError(
            f"{name} has a gap (NaN or masked) that starts {where}; "
            'pass missing="gaps" to estimate across gaps'
        )
    return x


def options_of(
    estimator: Callable, options: dict[str, Any], detrend: Any, average: Any
) -> dict[str, Any]:
    """All the options of the fit."""
    defaults = estimator.__kwdefaults__ or {}
    if unknown := sorted(set(options) - set(defaults)):
        known = ", ".join(sorted(defaults))
        raise TypeError(f"unexpected argument {unknown[0]!r}; the options of the fit are {known}")
    robust = {"outliers": "gaps"} if average == "median" else {}
    return defaults | robust | options | {"detrend": welch.detrend(detrend)}


def check_axis(x: Any, shape: tuple[int, ...], axis: int, options: dict[str, Any]) -> None:
    """Warn if the axis does not look like evenly spaced time. `shape` has that axis last."""
    if options["times"] is None:
        check_index(x, axis)
    if axis == -1 and not options["pool"]:
        checks.warn_if_transposed(shape, hasattr(x, "columns"))


def laid_out(samples: Any, options: dict[str, Any]) -> given.Given:
    """The samples as records. This takes the options that describe them out of `options`."""
    with jax.enable_x64(True):
        return given.segments(samples, *map(options.pop, ("pool", "missing", "times")))


def _records(x: Any, axis: int, options: dict[str, Any]) -> given.Given:
    if options["pool"] and checks.is_ragged(x):
        samples = [finite_samples(y, -1, options, f"segment {i}") for i, y in enumerate(x)]
    else:
        samples = finite_samples(x, axis, options)
        checks.length(samples.shape, "x")
        check_axis(x, samples.shape, axis, options)
    return laid_out(samples, options)


def rate_of(fs: Any, records: given.Given) -> float:
    checks.rate(fs)
    if records.grid is None:
        return float(fs)
    own = records.grid.clock.fs
    if fs is not OWN_RATE and abs(fs / own - 1) > 0.01:
        raise ValueError(f"times gives the rate {own:g}, but fs is {fs}; leave fs out")
    return own if fs is OWN_RATE else float(fs)


def psd(
    x: ArrayLike,
    fs: float = OWN_RATE,
    window: Any = None,
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend | None = "constant",
    return_onesided: bool = True,
    scaling: Literal["density"] = "density",
    axis: int = -1,
    average: Literal["mean", "median"] = "mean",
    *,
    bins: Literal["average", "sample"] = "average",
    level: float | None = None,
    **fit_options: Any,
) -> tuple[np.ndarray, ...]:
    """Estimate the power spectral density, in place of `scipy.signal.welch`.

    Args:
        x: The samples: an array, a list, a masked array or a pandas object.
        fs: The sampling rate. With `times`, leave it out.
        window, noverlap: Ignored with a warning, but an array of weights gives `nperseg`.
        nperseg: Stands in for `nfft`. The whole record is fitted at once.
        nfft: The size of the frequency grid. It sets the bins, never the model. By default the
            power of two at or above 16 times the order, and at least 256.
        detrend: "constant", "linear", or False or None.
        return_onesided: Fold the negative frequencies of a real record onto the positive ones.
            A complex record always gives a two-sided density.
        scaling: Only "density".
        axis: The time axis. With `pool=True`, the last of the other axes holds the segments.
        average: "median" stands in for `outliers="gaps"`.
        bins: "average" gives the mean density over each bin, so that a sum over bins, times their
            width, is the power in them. "sample" gives the density at their centres.
        level: A probability, such as 0.9, for a credible band to be returned too.
        **fit_options: Any option of `jaxspec.fit`, such as `missing`, `outliers` or `times`.

    Returns:
        The frequencies, and the density in (units of x)² per unit of frequency. With `level`, the
        low and the high edge of its band follow. With datetimes as `times`, the unit is hertz.

    Raises:
        ValueError: If x has a NaN or an infinity, or no record has an estimate. Where only some
            rows fail, those are NaN, and a warning names them. There is also a warning where a few
            samples dominate a fit, or the cap on the default order hides detail.

    >>> import jaxspec, numpy as np
    >>> x = 10 * np.sin(np.arange(500)) + np.random.default_rng(0).standard_normal(500)
    >>> f, density = jaxspec.psd(x, fs=4.0, nperseg=64)
    >>> float(f[-1]), bool(np.isclose(density.sum() * f[1], x.var()))
    (2.0, True)
    """
    welch.check_output(scaling)
    options = options_of(fit, fit_options, detrend, average)
    if level is not None:
        checks.between("level", level, 0, 1)
    records = _records(x, axis, options)
    fs, length = rate_of(fs, records), records.samples.shape[-1]
    size = welch.segment(window, nperseg, length, 1)
    grid = binning.checked(size if nfft is None else welch.count(nfft), return_onesided, bins)
    welch.ignore(window=window, noverlap=noverlap)
    welch.ignore(average=None if average in ("mean", "median") else average)
    if not records.samples.size:
        return tuple(np.empty(np.shape(x)) for _ in range(2 if level is None else 4))
    with jax.enable_x64(True):
        model = fit_given(records, **options)
    reporting.report(model, length, options["order"])
    reporting.report_dominant(model, records, options["detrend"])
    freqs, *curves = binned(model, fs, grid, level)
    place = min(axis % (len(model.shape) + 1 + records.pool), len(model.shape))
    return freqs, *(np.moveaxis(curve, -1, place) for curve in curves)


def spectrogram(
    x: ArrayLike,
    fs: float = OWN_RATE,
    window: Any = None,
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend | None = "constant",
    return_onesided: bool = True,
    scaling: Literal["density"] = "density",
    axis: int = -1,
    mode: Literal["psd"] = "psd",
    *,
    bins: Literal["average", "sample"] = "average",
    **fit_options: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`psd` in a sliding window, in place of `scipy.signal.spectrogram`.

    Args:
        nperseg: The samples in a window. By default 256, and at most the whole record.
        noverlap: The samples that neighbouring windows share. By default nperseg // 8.
        nfft: The size of the frequency grid. By default nperseg.
        mode: Only "psd".
        x, fs, window, detrend, return_onesided, scaling, axis, bins, **fit_options: As in `psd`.

    Returns:
        The frequencies, the times of the windows' centres from the earliest sample, and the
        density. Its frequency axis takes the place of the time axis of x, and its last axis runs
        over the windows. A silent window has zeros.
    """
    welch.check_output(scaling, mode)
    average = fit_options.pop("average", None)
    options = options_of(fit, fit_options, detrend, average)
    records = _records(x, axis, options)
    fs, length = rate_of(fs, records), records.samples.shape[-1]
    size = welch.segment(window, nperseg, length, checks.MIN_SAMPLES) or min(256, length)
    shared = size // 8 if noverlap is None else welch.count(noverlap)
    step = size - checks.integer("noverlap", shared, 0, size - 1, ", one less than nperseg")
    grid = binning.checked(size if nfft is None else welch.count(nfft), return_onesided, bins)
    welch.ignore(window=window, average=None if average in ("mean", "median") else average)
    if not records.samples.size:
        return np.empty(np.shape(x)), np.empty(np.shape(x)), np.empty(np.shape(x))
    windows = np.lib.stride_tricks.sliding_window_view(records.samples, size, -1)[..., ::step, :]
    windows = np.swapaxes(windows, -2, -3)
    with jax.enable_x64(True):
        total = windows.shape[-2] * size
        model = fit_given(records._replace(samples=windows, total=total, grid=None), **options)
    reporting.report(model, size, options["order"], reporting.window, Code.CONSTANT)
    freqs, density = binned(model, fs, grid, None)
    silent = np.asarray(model.status.code) == Code.CONSTANT
    density[silent] = 0
    if not options["detrend"]:  # a constant that stays is a line at zero
        density[silent, 0] = (
            np.nanmean(np.abs(windows[silent]) ** 2, (1, 2)) * (grid.nfft or size) / fs
        )
    times = (np.arange(density.shape[-2]) * step + size / 2) / fs
    place = min(axis % (len(model.shape) + records.pool), density.ndim - 2)
    return freqs, times, np.moveaxis(density, -1, place)
