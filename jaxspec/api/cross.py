"""`csd`, `coherence` and `transfer`: SciPy's arguments, sign, grids and scaling, in float64."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxspec.api import front_door
from jaxspec.burg.orders import lattice_order
from jaxspec.channels.bins import Binned
from jaxspec.channels.model import ChannelFit
from jaxspec.inputs.checks import OWN_RATE, Detrend
from jaxspec.model.bins import default_nfft
from jaxspec.model.findings import Findings


def binned(model: ChannelFit, request: front_door.Request) -> Binned:
    """The pair's spectra on the bins that were asked for, which by default are those of `psd`."""
    records, grid = request.records, request.bins
    order = request.options["order"] or lattice_order(records.total, records.samples.shape[-1])
    return Binned(model, request.fs, grid._replace(nfft=grid.nfft or default_nfft(order)))


def _unexpected(model: ChannelFit) -> Findings:
    """A test's input need not be steady, and its pulses are no glitches if the output answers."""
    found = front_door.but_loudness(model)
    answered = np.mean(np.asarray(model.coherence(np.arange(32) / 64, 1))[..., 0, 1], -1) > 0.5
    glitches = np.where(answered[..., None] & (np.arange(2) == 0), 0, found.glitches)
    return found._replace(glitches=glitches)


def _fitted(request: front_door.Request, select_findings: Any = None) -> Binned:
    return binned(front_door.checked_fit(request, select_findings=select_findings), request)


def _for_pair(request: front_door.Request, curves: list[np.ndarray]) -> list[np.ndarray]:
    return [np.moveaxis(x, -1, request.frequency_axis) for x in curves]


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
    arguments and the grid are those of `psd`, and `fit_options` go to `fit_channels`. For a
    frequency response call `transfer`: `csd / psd` divides two models, whose peaks do not match.

    Examples:
        >>> import jaxspec, numpy as np
        >>> x, noise = np.random.default_rng(0).standard_normal((2, 600))
        >>> f, Pxy = jaxspec.csd(x, np.roll(x, 1) + 0.1 * noise, nperseg=8)
        >>> (np.angle(Pxy[1:4]) / (2 * np.pi * f[1:4])).round().tolist()  # y is one sample late
        [-1.0, -1.0, -1.0]
    """
    scipys = fs, window, nperseg, noverlap, nfft, detrend, return_onesided, scaling, axis, average
    request = front_door.parse([("x", x), ("y", y)], fit_options, *scipys, bins=bins)
    if not request.records.samples.size:
        return np.empty(np.shape(x)), np.empty(np.shape(x), complex)
    spectra = _fitted(request)
    return spectra.freqs, _for_pair(request, [spectra.spectra()[1, 0]])[0]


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
    edge of a band follow the frequencies and the coherence.

    Examples:
        >>> import jaxspec, numpy as np
        >>> x, noise = np.random.default_rng(0).standard_normal((2, 600))
        >>> f, Cxy = jaxspec.coherence(x, x + noise)
        >>> round(float(Cxy.mean()), 1), round(float(jaxspec.coherence(x, noise)[1].mean()), 2)
        (0.5, 0.0)
    """
    signals, scipys = [("x", x), ("y", y)], (fs, window, nperseg, noverlap, nfft, detrend)
    request = front_door.parse(signals, fit_options, *scipys, axis=axis, bins=bins, level=level)
    if not request.records.samples.size:
        return tuple(np.empty(np.shape(x)) for _ in range(2 if level is None else 4))
    spectra = _fitted(request)
    return spectra.freqs, *_for_pair(request, spectra.coherence(level))


def transfer(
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
    level: float | None = None,
    **fit_options: Any,
) -> tuple[np.ndarray, ...]:
    """Estimate the frequency response from the input x to the output y.

    It is the H1 estimate, Pxy / Pxx, with both spectra from one model. Noise on the output leaves
    it unbiased. Noise on the input makes it too small, by the share of Pxx that is noise; then
    `1 / transfer(y, x)[1]` is H2, which has no bias if the output is clean.

    The arguments are those of `csd`. With `level`, a probability such as 0.9, the low and the high
    edge of a band for |H| follow the frequencies and H.

    Examples:
        >>> import jaxspec, numpy as np
        >>> x, noise = np.random.default_rng(0).standard_normal((2, 600))
        >>> f, H = jaxspec.transfer(x, 2 * x + 0.1 * noise, nperseg=4)
        >>> np.abs(H).round(1).tolist()
        [2.0, 2.0, 2.0]
    """
    scipys = fs, window, nperseg, noverlap, nfft, detrend, return_onesided, scaling, axis, average
    request = front_door.parse([("x", x), ("y", y)], fit_options, *scipys, bins=bins, level=level)
    if not request.records.samples.size:
        types = (float, complex, float, float)[: 2 if level is None else 4]
        return tuple(np.empty(np.shape(x), dtype) for dtype in types)
    spectra = _fitted(request, _unexpected)
    return spectra.freqs, *_for_pair(request, spectra.transfer(level, request.records.total))
