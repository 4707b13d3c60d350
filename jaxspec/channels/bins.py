"""The cross-spectrum and the coherence of two channels, on the bins of an FFT. All is NumPy.

S = adj b adj bᴴ / |det b|², so it is smooth wherever det b is.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxspec.channels import frequency
from jaxspec.channels.model import ChannelFit
from jaxspec.model import bins
from jaxspec.numerics import polynomials
from jaxspec.numerics.elementwise import abs2
from jaxspec.numerics.fourier import convolve
from jaxspec.numerics.quadrature import gauss, smooth_pieces


def _entries(values: Complex[np.ndarray, "4 ..."]) -> Complex[np.ndarray, "3 ..."]:
    """S₀₀, S₁₁ and S₁₀, from the entries of b(z)."""
    p, q, r, s = values
    cross = -r * s.conj() - p * q.conj()
    return np.stack([abs2(s) + abs2(q), abs2(r) + abs2(p), cross]) / abs2(p * s - q * r)


def _cells(b: Float[np.ndarray, "n+1 2 2"], count: int, average: bool) -> np.ndarray:
    rows = b.reshape(-1, 4).T
    if not average:
        return _entries(bins.at_centres(rows, count))
    p, q, r, s = values = bins.on_half_cells(rows, count)
    found, (cells,) = bins.simpson(_entries(values)), np.nonzero(bins.steep_cells(p * s - q * r))
    if not len(cells):
        return found
    p, q, r, s = np.pad(rows, [(0, 0), (0, len(b) - 1)])
    entries = polynomials.expand(rows)._replace(rows=(np.arange(4)[:, None, None],))
    determinant = polynomials.expand(np.asarray(convolve(p, s) - convolve(q, r)))

    def at(f: np.ndarray) -> np.ndarray:  # the four share a factor of modulus one
        return _entries(entries.derivatives(f[None], 1)[0])

    found[:, cells] = 0
    for owner, *ends in smooth_pieces(determinant, (cells - 0.5) / count, (cells + 0.5) / count):
        np.add.at(found.T, cells[owner], count * gauss(at, *ends).T)
    return found


def _circle(b: Float[np.ndarray, "*batch n+1 2 2"], grid: bins.Cells, average: bool) -> np.ndarray:
    """The three entries lead, and the cells come last."""
    with np.errstate(all="ignore"):
        found = [_cells(x, grid.total, average) for x in b.reshape(-1, *b.shape[-3:])]
    return bins.mirrored(np.stack(found, 1), grid.total).reshape(3, *b.shape[:-3], -1)


class Binned:
    """The spectra of two channels, on the cells of SciPy's bins."""

    def __init__(self, model: ChannelFit, fs: float, options: bins.Bins) -> None:
        b, scale, self._model = np.asarray(model.b), np.asarray(model._posterior.scale), model
        self._grid = bins.Cells.of(options, 2 * (b.shape[-3] - 1), True)  # the degree of det b
        self._cells = _circle(b * scale[..., None, None, :], self._grid, options.average)
        self._unit, self._fs = scale.prod(-1, keepdims=True), fs
        self.freqs = self._grid.freqs(fs)

    def cross_spectrum(self) -> np.ndarray:
        """SciPy's `csd` of the first channel and the second."""
        return self._grid.scaled(self._grid.merged(self._cells[2]), self._fs) * self._unit

    def coherence(self, level: float | None) -> list[np.ndarray]:
        """The coherence; and with a `level`, the edges of its credible band.

        A bin averages |S₁₀| and not S₁₀, so a delay that turns the phase within it loses nothing.
        """
        grid, sizes = self._grid, np.abs(self._cells)
        first, second, cross = grid.merged(sizes)
        found = np.minimum(cross**2 / (first * second), 1)
        if level is None:
            return [found]
        weights = np.sqrt(sizes[0] * sizes[1])
        half_widths = self._model._half_width(np.fft.rfftfreq(grid.total), level)[..., 0, 1]
        half_widths = bins.mirrored(half_widths, grid.total)
        mean = grid.merged(weights * half_widths) / grid.merged(weights)
        return [found, *frequency.band(found, mean)]
