"""A density on the grid of an FFT, as the average over each bin or as the value at its centre.

A line can be far narrower than a bin, so only averages add up to the power in a band. Simpson's
rule gives those of the cells across which b changes little, and the others are cut up until Gauss's
rule holds. All of it is NumPy, so a new grid compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxspec.inputs import checks
from jaxspec.numerics import polynomials
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import transforms
from jaxspec.numerics.quadrature import gauss, smooth_pieces

MAX_NFFT = 2**26
_CELLS_PER_LAG = 16
_MAX_CHANGE = 0.03  # of b over half a cell; Simpson's error is about its fourth power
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


def mirrored(half: np.ndarray, count: int) -> np.ndarray:
    """The whole circle, from the bins of a real FFT."""
    return np.concatenate([half, half[..., (count - 1) // 2 : 0 : -1].conj()], -1)


def on_half_cells(b: np.ndarray, count: int) -> np.ndarray:
    """Polynomials at the edges and the centres of the cells; if real, of half the circle."""
    real = not np.iscomplexobj(b)
    values = (np.fft.rfft if real else np.fft.fft)(b, 2 * count)
    if not real:
        return np.concatenate([values[..., -1:], values], -1)
    ends = [values[..., 1:2].conj(), values, values[..., -2:-1].conj()]
    return np.concatenate(ends[: 3 - count % 2], -1)


def simpson(x: np.ndarray) -> np.ndarray:
    return (x[..., :-2:2] + 4 * x[..., 1:-1:2] + x[..., 2::2]) / 6


def steep_cells(values: np.ndarray) -> np.ndarray:
    steep = abs2(np.diff(values)) > _MAX_CHANGE**2 * abs2(values[..., 1:])
    return steep[..., :-1:2] | steep[..., 1::2]


def _averages(b: Inexact[np.ndarray, "rows n+1"], count: int) -> Float[np.ndarray, "rows count"]:
    """Over `count` cells round the circle, the first of which is centred on zero."""
    values = on_half_cells(b, count)
    found, (rows, cells) = simpson(1 / abs2(values)), np.nonzero(steep_cells(values))
    if len(rows):
        needed, which = np.unique(rows, return_inverse=True)
        table = polynomials.expand(b[needed])._replace(rows=(which,))
        found[rows, cells] = 0
        for owner, *ends in smooth_pieces(table, (cells - 0.5) / count, (cells + 0.5) / count):
            areas = gauss(table.select(owner).density, *ends)
            found[rows, cells] += count * np.bincount(owner, areas, len(rows))
    return found if np.iscomplexobj(b) else mirrored(found, count)


def at_centres(b: Inexact[np.ndarray, "rows n+1"], count: int) -> np.ndarray:
    """Polynomials at the centres of the cells; if real, of half the circle."""
    if b.shape[1] > count:  # folding samples the same curve, where cutting b short would change it
        b = np.pad(b, [(0, 0), (0, -b.shape[1] % count)]).reshape(len(b), -1, count).sum(1)
    return transforms(b)[0](b, count)


def _samples(b: Inexact[np.ndarray, "rows n+1"], count: int) -> Float[np.ndarray, "rows count"]:
    found = 1 / abs2(at_centres(b, count))
    return found if np.iscomplexobj(b) else mirrored(found, count)


def default_nfft(order: int) -> int:
    return max(256, 1 << (_CELLS_PER_LAG * order - 1).bit_length())


class Cells(NamedTuple):
    """SciPy's bins, each cut into an odd number of cells, so that both share their centres."""

    nfft: int
    split: int
    onesided: bool

    @staticmethod
    def of(bins: Bins, order: int, real: bool) -> "Cells":
        nfft = bins.nfft or default_nfft(order)
        split = -(-_CELLS_PER_LAG * order // nfft) | 1 if bins.average else 1
        return Cells(nfft, split, bins.onesided and real)

    @property
    def total(self) -> int:
        return self.nfft * self.split

    def merged(self, x: np.ndarray) -> np.ndarray:
        """From the whole circle of cells to the mean in each bin."""
        x = np.roll(x, self.split // 2, -1).reshape(*x.shape[:-1], self.nfft, self.split).mean(-1)
        return x[..., : self.nfft // 2 + 1] if self.onesided else x

    def freqs(self, fs: float) -> np.ndarray:
        return (np.fft.rfftfreq if self.onesided else np.fft.fftfreq)(self.nfft, 1 / fs)

    def scaled(self, x: np.ndarray, fs: float) -> np.ndarray:
        """From the two-sided density at a rate of one to SciPy's."""
        scale = np.full(x.shape[-1], 1 / fs)
        scale[1 : (self.nfft + 1) // 2] *= 1 + self.onesided
        return scale * x


def on_grid(
    b: Inexact[np.ndarray, "*batch n+1"], fs: float, bins: Bins, half_width: Callable | None = None
) -> list[np.ndarray]:
    """SciPy's frequencies, and the density of b with SciPy's scaling.

    With `half_width(f)`, that of the credible band in log Φ, the band's edges follow. A bin gets
    the power-weighted mean of the half-width over it.
    """
    batch, order, real = b.shape[:-1], b.shape[-1] - 1, not np.iscomplexobj(b)
    grid = Cells.of(bins, order, real)
    rows, count = b.reshape(-1, order + 1).astype(float if real else complex), grid.total
    chunks = np.array_split(rows, min(len(rows), -(-len(rows) * count // _ENTRIES)))
    with np.errstate(all="ignore"):
        found = [(_averages if bins.average else _samples)(x, count) for x in chunks]
    cells = np.concatenate(found).reshape(*batch, count)
    curves = [density := grid.merged(cells)]
    if half_width is not None:
        logs = (
            mirrored(half_width(np.fft.rfftfreq(count)), count)
            if real
            else half_width(np.fft.fftfreq(count))
        )
        factor = np.exp(grid.merged(cells * logs.reshape(cells.shape)) / density)
        curves += [density / factor, density * factor]
    return [grid.freqs(fs), *(grid.scaled(x, fs) for x in curves)]
