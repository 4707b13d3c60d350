"""A density and its band, drawn on one pair of axes."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def draw(
    ax: "Axes | None",
    freqs: Float[np.ndarray, " f"],
    curves: Float[np.ndarray, "rows f"],
    unit: str,
    log: bool,
    style: dict[str, Any],
) -> "Axes":
    """`curves` holds the density, and then the two edges of its band if there is one."""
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
