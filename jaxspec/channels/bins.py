"""The spectral matrix on the bins of an FFT, and what follows from it. All is NumPy.

S = adj b adj bᴴ / |det b|², so it is smooth wherever det b is.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float

from jaxspec.channels import bands, direct
from jaxspec.model import bins
from jaxspec.numerics import polynomials
from jaxspec.numerics.polynomials import TaylorTable
from jaxspec.numerics.quadrature import gauss, smooth_pieces

if TYPE_CHECKING:
    from jaxspec.channels.model import ChannelFit

Matrices = Complex[np.ndarray, "c c ..."]

_MAX_REACH = 16  # cells
_MAX_BEND = (
    0.05  # between two nodes of a band: in a log spectrum, in atanh |γ|, or in the uncertainty
)
_AT_ONCE = 512  # nodes, so that one compiled size serves every record


def _inverse(x: Matrices) -> tuple[Matrices, np.ndarray]:
    """The inverses, and the determinants over their geometric mean size."""
    if len(x) == 2:  # many times quicker than LAPACK
        (p, q), (r, s) = x
        determinant = p * s - q * r  # which can cancel to the last bit in a steep filter's band
        determinant = np.where(determinant == 0, np.finfo(float).eps * p * s, determinant)
        return np.array([[s, -q], [-r, p]]) / determinant, determinant
    x = np.moveaxis(x, (0, 1), (-2, -1))
    sign, log = np.linalg.slogdet(x)
    return np.moveaxis(np.linalg.inv(x), (-2, -1), (0, 1)), sign * np.exp(log - log.mean())


def _product(x: Matrices, y: Matrices) -> Matrices:
    return np.einsum("ik...,kj...->ij...", x, y)


def _spectra(response: Matrices, channels: Sequence[int]) -> Matrices:
    rows = response[list(channels)]
    return _product(rows, rows.conj().swapaxes(0, 1))


class _Determinant(NamedTuple):
    """det b, as far as `smooth_pieces` asks about it, by Jacobi's formula."""

    entries: TaylorTable

    @property
    def cells(self) -> int:
        return self.entries.cells

    def select(self, _: np.ndarray) -> "_Determinant":
        return self

    def derivatives(self, freqs: np.ndarray, count: int) -> list[Any]:
        value, *later = self.entries.derivatives(freqs, count)
        inverse = _inverse(value)[0]
        first, second = (_product(inverse, x) for x in later)
        slope, square = np.trace(first), np.einsum("ij...,ji...->...", first, first)
        return [1, slope, np.trace(second) + (slope**2 - square) / 2]


def _cells(
    b: Float[np.ndarray, "n+1 c c"], channels: Sequence[int], count: int, average: bool
) -> Matrices:
    size, entries = b.shape[-1], np.moveaxis(b, 0, -1)
    if not average:
        values = bins.at_centres(entries.reshape(size**2, -1), count).reshape(size, size, -1)
        return _spectra(_inverse(values)[0], channels)
    response, determinant = _inverse(bins.on_half_cells(entries, count))
    found = bins.simpson(_spectra(response, channels))
    if not len(cells := np.flatnonzero(bins.steep_cells(determinant))):
        return found
    table = polynomials.expand(entries)._replace(rows=(slice(None), slice(None)))

    def at(f: np.ndarray) -> Matrices:  # the entries share a factor of modulus one
        return _spectra(_inverse(table.derivatives(f, 1)[0])[0], channels)

    found[..., cells] = 0
    edges = (cells - 0.5) / count, (cells + 0.5) / count
    for owner, *ends in smooth_pieces(cast(TaylorTable, _Determinant(table)), *edges):
        np.add.at(found.T, cells[owner], count * gauss(at, *ends).T)
    return found


def _interpolated(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """At every cell up to the last node."""
    return np.apply_along_axis(lambda x: np.interp(np.arange(nodes[-1] + 1), nodes, x), -1, values)


class Binned:
    """The spectra of some of a model's channels, on SciPy's bins.

    A result has the model's batch, and then the bins. The matrix `spectra` has two axes for the
    channels before those. All else is from the first channel to the second.
    """

    def __init__(
        self, model: "ChannelFit", fs: float, options: bins.Bins, channels: Sequence[int] = (0, 1)
    ) -> None:
        b, scale = np.asarray(model.b, float), np.asarray(model._posterior.scale, float)
        self._model, self._pair, self._fs = model, (..., *channels[1::-1]), fs
        self._average = options.average
        self._grid = grid = bins.Cells.of(options, 2 * model.order, True)
        lines = model._posterior.lines if options.average else None
        b = b * scale[..., None, None, :] if lines is None else np.asarray(lines.continuum, float)
        b = b.reshape(-1, *b.shape[-3:])
        with np.errstate(all="ignore"):
            found = np.stack([_cells(x, channels, grid.total, options.average) for x in b], 2)
        self._cells = bins.mirrored(found, grid.total).reshape(*found.shape[:2], *model.shape, -1)
        if lines is not None and np.any(np.asarray(lines.covariance)):
            self._cells += lines.on_cells(list(channels), grid.total)
        self._scale = np.moveaxis(scale, -1, 0)[list(channels), ..., None]
        self._powers = np.einsum("ii...->i...", self._cells).real
        self.freqs = grid.freqs(fs)
        delays = 0 if model._delay is None else np.asarray(model._delay)[..., None]
        self._turn = np.exp(-2j * np.pi * delays * self.freqs / fs)

    def spectra(self) -> Matrices:
        """[i, j] is SciPy's `csd` of j and i."""
        unit = self._scale[:, None] * self._scale[None]
        found = self._grid.scaled(self._grid.merged(self._cells), self._fs) * unit
        if len(found) == 2:
            found[1, 0] *= self._turn
            found[0, 1] /= self._turn
        return found

    @cached_property
    def _coherence(self) -> np.ndarray:
        """A bin averages |Sᵢⱼ|, not Sᵢⱼ, so a delay that turns the phase in it loses nothing."""
        cross, powers = (self._grid.merged(x) for x in (np.abs(self._cells[1, 0]), self._powers))
        return np.minimum(cross**2 / (powers[0] * powers[1]), 1)

    def _by_power(self, x: np.ndarray) -> np.ndarray:
        """In each bin, the mean over its cells by their power."""
        weights = np.sqrt(self._powers[0] * self._powers[1])
        return self._grid.merged(weights * x) / self._grid.merged(weights)

    def _nodes(self) -> np.ndarray:
        """The cells between which the uncertainty is nearly linear.

        They are two to a bin of the direct estimate, and wherever the spectra bend more than that.
        """
        count, stored = self._grid.total, self._model._posterior.direct
        cells = np.arange(count // 2 + 1)
        if stored is None or not self._average:
            return cells
        spaced = np.linspace(0, cells[-1], 2 * stored.looks.shape[-3] - 1)
        nodes = np.unique(np.rint(spaced).astype(int))
        own = np.abs(self._cells[1, 0]) ** 2 / (self._powers[0] * self._powers[1])
        curves = np.stack([*np.log(self._powers), direct.fisher_z(own)])[..., cells]
        bent = np.abs(_interpolated(curves[..., nodes], nodes) - curves) > _MAX_BEND
        return np.union1d(nodes, np.nonzero(bent)[-1])

    def _uncertainty(self, level: float) -> bands.Uncertainty:
        """At the nodes, and then at every cell between two of them that differ much."""
        count, nodes = self._grid.total, self._nodes()

        def at(cells: np.ndarray) -> np.ndarray:
            pieces = np.resize(cells / count, (-(-len(cells) // _AT_ONCE), _AT_ONCE))
            found = [
                [x[self._pair] for x in self._model._uncertainty(each, level)] for each in pieces
            ]
            return np.concatenate(found, -1)[..., : len(cells)]

        found = _interpolated(first := at(nodes), nodes)
        steep = np.any(np.abs(np.diff(first)) > _MAX_BEND, tuple(range(first.ndim - 1)))
        if len(cells := np.setdiff1d(np.flatnonzero(np.repeat(steep, np.diff(nodes))), nodes)):
            found[..., cells] = at(cells)
        return bands.Uncertainty(*self._by_power(bins.mirrored(found, count)))

    def coherence(self, level: float | None) -> list[np.ndarray]:
        """The coherence; and with a `level`, the edges of its band."""
        found = self._coherence
        return [
            found,
            *(() if level is None else bands.of_coherence(found, self._uncertainty(level))),
        ]

    def transfer(self, level: float | None, samples: int) -> list[np.ndarray]:
        """H1; and with a `level`, the edges of a band for its size.

        An average spans at least what this many `samples` resolve. The response at a line of the
        input lies in the model's needle alone, which may be that far from the line.
        """
        unit, grid = self._scale[1] / self._scale[0], self._grid
        reach = min(grid.total // (2 * samples), _MAX_REACH) * self._average
        (given, _), (cross, answer) = grid.merged(
            reduce(np.add, (np.roll(self._cells, x, -1) for x in range(-reach, reach + 1)))
        )
        found = cross / given.real * unit * self._turn
        if level is None:
            return [found]
        radius = bands.radius(self._coherence, self._uncertainty(level))
        radius *= np.sqrt(answer.real / given.real) * unit
        return [found, np.maximum(np.abs(found) - radius, 0), np.abs(found) + radius]
