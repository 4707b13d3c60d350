"""The NumPy front door for two channels: SciPy's names, sign, grids and scaling, in float64."""

from collections.abc import Callable
from typing import Any, Literal, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxspec import density, reporting, welch
from jaxspec.core import checks
from jaxspec.core.checks import OWN_RATE, Detrend
from jaxspec.core.warning import warn
from jaxspec.model import bins as binning
from jaxspec.model.channels import ChannelFit
from jaxspec.model.cross_bins import Binned
from jaxspec.multichannel import fit_channels, fit_given
from jaxspec.records import given, orders


def _pairs(x: Any, y: Any, axis: int, options: dict[str, Any]) -> given.Given:
    """x and y as the channels of records. This takes the options that describe them out."""
    both = []
    for name, z in {"x": x, "y": y}.items():
        both.append(checks.real(density.finite_samples(z, axis, options, name), name))
        checks.length(both[-1].shape, name)
    lengths = [z.shape[-1] for z in both]
    if lengths[0] != lengths[1]:
        message = f"x has {lengths[0]} samples and y has {lengths[1]}, so the longer is cut short"
        warn(message)
    try:
        both = np.broadcast_arrays(*(z[..., : min(lengths)] for z in both))
    except ValueError:
        shapes = f"{np.shape(x)} and {np.shape(y)}"
        raise ValueError(
            f"x and y cannot be broadcast together: their shapes are {shapes}"
        ) from None
    if options["pool"] and both[0].ndim < 2:
        raise ValueError("pool=True needs an axis of trials in x and y")
    density.check_axis(x, both[0].shape, axis, options)
    return density.laid_out(np.stack(both, -3 if options["pool"] else -2), options)


def _fitted(
    x: Any,
    y: Any,
    fs: Any,
    axis: int,
    options: dict[str, Any],
    sizes: tuple,
    onesided: Any,
    bins: Any,
) -> tuple[ChannelFit | None, float, binning.Bins, int]:
    """The model, unless the batch is empty; the rate; the bins; and the place of their axis."""
    records, (window, nperseg, nfft) = _pairs(x, y, axis, options), sizes
    *batch, _, _, length = records.samples.shape
    fs, size = density.rate_of(fs, records), welch.segment(window, nperseg, length, 1)
    grid = binning.checked(size if nfft is None else welch.count(nfft), onesided, bins)
    place = min(axis % (len(batch) + 1 + records.pool), len(batch))
    if not records.samples.size:
        return None, fs, grid, place
    with jax.enable_x64(True):
        model = fit_given(records, **options)
    reporting.report_pairs(model)
    return model, fs, grid_of(grid, options["order"], records.total, length), place


def grid_of(asked: binning.Bins, order: int | None, total: int, length: int) -> binning.Bins:
    """By default that of `psd`, so that the two can be divided."""
    nfft = binning.default_nfft(order or orders.lattice_order(total, length))
    return asked._replace(nfft=asked.nfft or nfft)


def binned(model: ChannelFit, fs: float, grid: binning.Bins) -> Binned:
    return Binned(np.asarray(model.b), np.asarray(model._basis.scale), fs, grid)


def reach_of(model: ChannelFit, level: float | None) -> Callable | None:
    """How far the band of the pair's coherence reaches at each frequency, if one is asked for."""

    def reach(freqs: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(model._reach(freqs, cast(float, level)))[..., 0, 1]

    return None if level is None else reach


def csd(
    x: ArrayLike,
    y: ArrayLike,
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
    **fit_options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the cross-spectral density E X* Y, in place of `scipy.signal.csd`.

    x and y are real, and are broadcast together. Each pair gets a model of its own. The other
    arguments and the grid are those of `psd`, and `fit_options` go to `fit_channels`.

    >>> import jaxspec, numpy as np
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 500))
    >>> f, Pxy = jaxspec.csd(x, np.roll(x, 1) + 0.1 * noise, nperseg=8)
    >>> (np.angle(Pxy[1:4]) / (2 * np.pi * f[1:4])).round().tolist()  # y is one sample late
    [-1.0, -1.0, -1.0]
    """
    welch.check_output(scaling)
    options = density.options_of(fit_channels, fit_options, detrend, average)
    welch.ignore(window=window, noverlap=noverlap)
    welch.ignore(average=None if average in ("mean", "median") else average)
    sizes = window, nperseg, nfft
    model, fs, grid, place = _fitted(x, y, fs, axis, options, sizes, return_onesided, bins)
    if model is None:
        return np.empty(np.shape(x)), np.empty(np.shape(x), complex)
    spectra = binned(model, fs, grid)
    return spectra.freqs, np.moveaxis(spectra.cross_spectrum(), -1, place)


def coherence(
    x: ArrayLike,
    y: ArrayLike,
    fs: float = OWN_RATE,
    window: Any = None,
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend | None = "constant",
    axis: int = -1,
    *,
    bins: Literal["average", "sample"] = "average",
    level: float | None = None,
    **fit_options: Any,
) -> tuple[np.ndarray, ...]:
    """Estimate the squared coherence, in place of `scipy.signal.coherence`.

    The arguments are those of `csd`. With `level`, a probability such as 0.9, the low and the high
    edge of a credible band follow the frequencies and the coherence.

    >>> import jaxspec, numpy as np
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 500))
    >>> f, Cxy = jaxspec.coherence(x, x + noise)
    >>> round(float(Cxy.mean()), 1), float(jaxspec.coherence(x, noise)[1].max())
    (0.5, 0.0)
    """
    options = density.options_of(fit_channels, fit_options, detrend, None)
    if level is not None:
        checks.between("level", level, 0, 1)
    welch.ignore(window=window, noverlap=noverlap)
    model, fs, grid, place = _fitted(x, y, fs, axis, options, (window, nperseg, nfft), True, bins)
    if model is None:
        return tuple(np.empty(np.shape(x)) for _ in range(2 if level is None else 4))
    spectra = binned(model, fs, grid)
    curves = spectra.coherence(reach_of(model, level))
    return spectra.freqs, *(np.moveaxis(curve, -1, place) for curve in curves)
