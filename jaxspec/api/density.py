"""`psd` and `spectrogram`: SciPy's arguments, grids and scaling, always in float64."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxspec.api import front_door, scipy_arguments
from jaxspec.inputs import checks, padding
from jaxspec.inputs.checks import OWN_RATE, Detrend
from jaxspec.report import notes
from jaxspec.runtime.status import Code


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
        window: Ignored with a warning, but an array of weights gives `nperseg`.
        nperseg: Stands in for `nfft`. The whole record is fitted at once.
        noverlap: Ignored with a warning.
        nfft: The size of the frequency grid. It sets the bins, never the model. By default the
            power of two at or above 16 times the order, and at least 256.
        detrend: "constant", "linear", or False or None.
        return_onesided: Fold the negative frequencies of a real record onto the positive ones.
            A complex record always gives a two-sided density.
        scaling: Only "density".
        axis: The time axis. With `pool=True`, the last of the other axes holds the segments.
        average: "median" leaves out glitches, as `outliers="gaps"` does, and short, loud events.
        bins: "average" gives the mean density over each bin, so that a sum over bins, times their
            width, is the power in them. "sample" gives the density at their centres.
        level: A probability, such as 0.9, for a credible band to be returned too.
        **fit_options: Any option of `jaxspec.fit`, such as `missing`, `times` or `errors`.

    Returns:
        The frequencies, and the density in (units of x)² per unit of frequency. With `level`, the
        low and the high edge of its band follow. Dates give hertz, or cycles per `unit`.

    Raises:
        ValueError: If x has a NaN or an infinity, or no record has an estimate. Where only some
            rows fail, those are NaN, and a warning names them. There is also a warning where the
            record has glitches, uneven loudness, a trend, or correlation that the model misses.

    Examples:
        >>> import jaxspec, numpy as np
        >>> x = 10 * np.sin(np.arange(500)) + np.random.default_rng(0).standard_normal(500)
        >>> f, density = jaxspec.psd(x, fs=4.0, nperseg=64)
        >>> float(f[-1]), bool(np.isclose(density.sum() * f[1], x.var()))
        (2.0, True)
    """
    scipys = fs, window, nperseg, noverlap, nfft, detrend, return_onesided, scaling, axis, average
    request = front_door.parse([("x", x)], fit_options, *scipys, bins=bins, level=level)
    if not request.records.samples.size:
        return tuple(np.empty(np.shape(x)) for _ in range(2 if level is None else 4))
    freqs, *curves = front_door.checked_fit(request)._binned(request.fs, request.bins, level)
    return freqs, *(np.moveaxis(curve, -1, request.frequency_axis) for curve in curves)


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

    The other arguments are those of `psd`.

    Returns:
        The frequencies, the times of the windows' centres from the earliest sample, and the
        density. Its frequency axis takes the place of the time axis of x, and its last axis runs
        over the windows. A silent window has zeros.
    """
    scipy_arguments.check_mode(mode)
    average = fit_options.pop("average", None)
    scipys = fs, window, nperseg, None, nfft, detrend, return_onesided, scaling, axis, average
    request = front_door.parse([("x", x)], fit_options, *scipys, bins=bins, windowed=True)
    records, fs = request.records, request.fs
    records.check_on_grid("spectrogram", "call psd on each stretch of the record")
    size = request.segment or min(256, records.samples.shape[-1])
    shared = size // 8 if noverlap is None else scipy_arguments.count(noverlap)
    step = size - checks.integer("noverlap", shared, 0, size - 1, ", one less than nperseg")
    if not records.samples.size:
        return np.empty(np.shape(x)), np.empty(np.shape(x)), np.empty(np.shape(x))

    windows = np.lib.stride_tricks.sliding_window_view(records.samples, size, -1)[..., ::step, :]
    windows = np.swapaxes(windows, -2, -3)
    filled, count = windows, windows.shape[-3]
    if (rows := padding.standard_batch(count)) > count:
        filled = windows.take(np.arange(rows), -3, mode="clip")
    records = records._replace(samples=filled, total=windows.shape[-2] * size, sampling=None)
    # Silence and a changing loudness are what a spectrogram is there to show.
    checking = notes.window, Code.CONSTANT, front_door.but_loudness
    model = front_door.checked_fit(request._replace(records=records), *checking, count)
    nfft = request.bins.nfft or size
    freqs, density = model._binned(fs, request.bins._replace(nfft=nfft), None)
    silent = np.asarray(model.status.code) == Code.CONSTANT
    density[silent] = 0
    if not request.options["detrend"]:  # a constant that stays is a line at zero
        density[silent, 0] = np.nanmean(np.abs(windows[silent]) ** 2, (1, 2)) * nfft / fs
    times = (np.arange(density.shape[-2]) * step + size / 2) / fs
    return freqs, times, np.moveaxis(density, -1, request.frequency_axis)
