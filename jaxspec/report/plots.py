"""The plot of a spectrum with its credible band, and what other plots share with it."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxspec.model import bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxspec.model.ar import ARModel

# Outside the axes, a legend can cover nothing.
LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
    "ncols": 3,
    "frameon": False,
    "fontsize": "small",
}


def require_matplotlib() -> ModuleType:
    try:
        import matplotlib
    except ImportError:
        raise ImportError(
            "plots need matplotlib: pip install matplotlib, or install jaxspec's extra `plot`"
        ) from None
    return matplotlib


def pyplot() -> ModuleType:
    require_matplotlib()
    return importlib.import_module("matplotlib.pyplot")


def frequency_label(unit: str) -> str:
    return "frequency" + (f" ({unit})" if unit else "")


def spectrum(
    model: "ARModel",
    ax: "Axes | None",
    fs: float,
    level: float | None,
    log: bool,
    nfft: int | None,
    style: dict[str, Any],
) -> "Axes":
    """`ARModel.plot`."""
    real = not np.iscomplexobj(model.b)
    if log and not real:
        raise ValueError("log=True would hide the negative frequencies of a complex record")
    fs, unit, _ = model._clock.shown(fs)
    columns = np.fft.fftshift(model._binned(fs, bins.checked(nfft, False, "average"), level), -1)
    freqs, curves = columns[0], columns[1:]
    if real:  # the lower half holds both zero and the Nyquist frequency
        half = slice(len(freqs) // 2, None, -1)
        freqs, curves = np.abs(freqs[half]), 2 * curves[:, half]
    ax = cast("Axes", pyplot().gca()) if ax is None else ax
    if log:
        freqs, curves = freqs[freqs > 0], curves[:, freqs > 0]
        ax.set_xscale("log")
    curve, *band = 10 * np.log10(curves)
    (line,) = ax.plot(freqs, curve, **style)
    if band:
        # At a very narrow peak the band is very wide. It must not set the scale of the axes.
        low, high = np.clip(band, curve.min() - 10, curve.max() + 10)
        ax.fill_between(freqs, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if not ax.get_xlabel():
        ax.set_xlabel(frequency_label(unit))
    if not ax.get_ylabel():
        ax.set_ylabel("power spectral density (dB)")
    return ax
