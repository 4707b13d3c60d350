"""A density on the grid of an FFT, as the average over each bin or as the value at its centre.

A line can be far narrower than a bin, so only averages add up to the power in a band. Simpson's
rule gives those of the cells across which b changes little, and the others are cut up until Gauss's
rule holds. All of it is NumPy, so a new grid compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxspec.core import checks
from jaxspec.core.linalg import abs2
from jaxspec.model import spectral

MAX_NFFT = 2**26
_CELLS_PER_LAG = 16
_MOST_CHANGE = 0.03  # of b over half a cell; Simpson's error is about its fourth power
_PIECES, _NARROWEST = 4, 1e-16
_ENTRIES = 2**18  # cells at a time


class Bins(NamedTuple):
    nfft: int | None = None
    onesided: bool = True  # if the record is real
    average: bool = True


def checked(nfft: Any, onesided: Any, bins: Any) -> Bins:
    nfft = None if nfft is None else checks.integer("nfft", nfft, 1, MAX_NFFT, ", the limit")
    return Bins(
        nfft, bool(onesided), checks.one_of("bins", bins, ("average", "sample")) != "sample"
    )


def _mirrored(half: np.ndarray, count: int) -> np.ndarray:
    """The whole circle of an even function, from the bins of a real FFT."""
    return np.concatenate([half, half[..., (count - 1) // 2 : 0 : -1]], -1)


def _integrals(series: spectral.Expansion, rows: np.ndarray, low: np.ndarray, width: float) -> Any:
    """Of the density of each row of `series`, from `low` over this width."""
    totals, owner = np.zeros(len(low)), np.arange(len(low))
    while len(owner):
        rough = series.of(rows[owner]).roughness(low, low + width) > 1
        rough &= width > _NARROWEST
        areas = series.of(rows[owner[~rough]]).areas(low[~rough], low[~rough] + width)
        totals += np.bincount(owner[~rough], areas, len(totals))
        width /= _PIECES
        low = (low[rough, None] + width * np.arange(_PIECES)).ravel()
        owner = np.repeat(owner[rough], _PIECES)
    return totals


def _averages(b: Inexact[np.ndarray, "rows n+1"], count: int) -> Float[np.ndarray, "rows count"]:
    """Over `count` cells round the circle, the first of which is centred on zero."""
    real = not np.iscomplexobj(b)
    values = (np.fft.rfft if real else np.fft.fft)(b, 2 * count)
    ends = (values[:, 1:2].conj(), values[:, -2:-1].conj()) if real else (values[:, -1:],) * 2
    values = np.concatenate([ends[0], values, ends[1]], 1)
    squares = abs2(values)
    density = 1 / squares
    found = (density[:, :-2:2] + 4 * density[:, 1:-1:2] + density[:, 2::2]) / 6
    steep = abs2(np.diff(values)) > _MOST_CHANGE**2 * squares[:, 1:]
    rows, cells = np.nonzero(steep[:, :-1:2] | steep[:, 1::2])
    if len(rows):
        needed, which = np.unique(rows, return_inverse=True)
        series = spectral.expand(b[needed])
        found[rows, cells] = count * _integrals(series, which, (cells - 0.5) / count, 1 / count)
    return _mirrored(found, count) if real else found


def _samples(b: Inexact[np.ndarray, "rows n+1"], count: int) -> Float[np.ndarray, "rows count"]:
    if b.shape[1] > count:  # folding samples the same curve, where cutting b short would change it
        b = np.pad(b, [(0, 0), (0, -b.shape[1] % count)]).reshape(len(b), -1, count).sum(1)
    if np.iscomplexobj(b):
        return 1 / abs2(np.fft.fft(b, count))
    return _mirrored(1 / abs2(np.fft.rfft(b, count)), count)


def on_grid(
    b: Inexact[np.ndarray, "*batch n+1"], fs: float, bins: Bins, reach: Callable | None = None
) -> list[np.ndarray]:
    """SciPy's frequencies, and the density of b with SciPy's scaling.

    With `reach(f)`, the log of the ratio of a band's top to the density, the band follows. A bin's
    reach is the mean over it, weighed by the power.
    """
    batch, order, real = b.shape[:-1], b.shape[-1] - 1, not np.iscomplexobj(b)
    nfft = bins.nfft or max(256, 1 << (_CELLS_PER_LAG * order - 1).bit_length())
    split = -(-_CELLS_PER_LAG * order // nfft) | 1 if bins.average else 1  # odd, to share centres
    count, onesided = split * nfft, bins.onesided and real
    rows = b.reshape(-1, order + 1).astype(float if real else complex)
    chunks = np.array_split(rows, min(len(rows), -(-len(rows) * count // _ENTRIES)))
    with np.errstate(all="ignore"):
        cells = np.concatenate(
            [(_averages if bins.average else _samples)(x, count) for x in chunks]
        )

    def merged(x: np.ndarray) -> np.ndarray:
        x = np.roll(x, split // 2, -1).reshape(*batch, nfft, split).mean(-1)
        return x[..., : nfft // 2 + 1] if onesided else x

    curves = [density := merged(cells)]
    if reach is not None:
        logs = (
            _mirrored(reach(np.fft.rfftfreq(count)), count)
            if real
            else reach(np.fft.fftfreq(count))
        )
        factor = np.exp(merged(cells * logs.reshape(cells.shape)) / density)
        curves += [density / factor, density * factor]
    scale = np.full(density.shape[-1], 1 / fs)
    scale[1 : (nfft + 1) // 2] *= 1 + onesided
    freqs = (np.fft.rfftfreq if onesided else np.fft.fftfreq)(nfft, 1 / fs)
    return [freqs, *(scale * x for x in curves)]
