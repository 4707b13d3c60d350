"""Whitening a record exactly, under an AR model of low order, across its gaps.

The matrix B has the model's prediction-error filter in its rows, and those of lower orders in the
first few, so the precision matrix is Q = Bᴴ B. With the missing samples m at their conditional
mean, |B y|² is the exact Gaussian misfit of the others, whose precision is Q − Qₘᴴ Qₘₘ⁻¹ Qₘ.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxspec.inference.cycles import waves
from jaxspec.inference.cycles.waves import Freqs

Segments = Inexact[np.ndarray, "segments N"]
_BROADENING = 2.0  # bins


def _filters(reflection: np.ndarray, length: int) -> Inexact[np.ndarray, "n+1 n+1"]:
    """Row m is the prediction-error filter of order m, for a process of about unit variance.

    The model's peaks are first broadened (bandwidth expansion). A filter that nulls a line would
    leave nothing to fit that line to.
    """
    a = np.ones(1, reflection.dtype)
    for k in reflection:
        a = np.append(a, 0) + k * np.append(0, a[::-1].conj())
    a = a * np.exp(-np.pi * _BROADENING / length * np.arange(len(a)))
    a, filters = a / np.sqrt(np.prod(1 - np.abs(reflection) ** 2)), np.zeros((len(a),) * 2, a.dtype)
    for m in range(len(reflection), 0, -1):
        filters[m, : m + 1], k = a, a[-1] / a[0]
        a = (a - k * a[::-1].conj())[:-1] / np.sqrt(1 - abs(k) ** 2)
    filters[0, 0] = a[0]
    return filters


def _filtered(y: Segments, b: np.ndarray) -> Segments:
    return np.stack([np.convolve(segment, b)[: len(segment)] for segment in y])


class _Gaps:
    """The rows Qₘ of one segment, at the samples that they reach, and the factors of Qₘₘ."""

    def __init__(self, filters: np.ndarray, seen: Bool[np.ndarray, " N"]) -> None:
        order, length = len(filters) - 1, len(seen)
        self.missing, lags = np.flatnonzero(~seen), np.arange(order + 1)
        before = np.cumsum(~seen)
        rows = np.flatnonzero(before > np.pad(before, (order + 1, 0))[:length])
        columns = np.maximum(rows[:, None] - lags, 0).ravel()
        starts = np.arange(len(rows) + 1) * (order + 1)
        taps = filters[np.minimum(rows, order)].ravel()
        b = sparse.csr_array((taps, columns, starts), (len(rows), length))
        q = (b[:, self.missing].conj().T @ b).tocsr()
        self.reached = np.flatnonzero(np.bincount(columns))
        self.rows = q[:, self.reached]
        self._factors = splu(q[:, self.missing].tocsc(), "NATURAL", diag_pivot_thresh=0)
        self._real = not np.iscomplexobj(filters)

    def _by_parts(self, function: Callable, x: np.ndarray) -> np.ndarray:
        """A real matrix acts on the real and the imaginary parts of x as on further columns."""
        if self._real and np.iscomplexobj(x):
            return np.ascontiguousarray(function(x.view(float))).view(complex)
        return function(x)

    def fill(self, y: Inexact[np.ndarray, " N"]) -> None:
        """Put the conditional mean in the gaps of y."""
        y[self.missing] -= self._factors.solve(self.rows @ y[self.reached])

    def lost(self, freqs: Freqs, length: int) -> Complex[np.ndarray, "2*k 2*k"]:
        """What the gaps take from `Whitener.gram`."""
        ramp = waves.ramp(self.reached, length)
        pulls = np.empty((len(self.missing), 2, len(freqs)), complex)
        for k, freq in enumerate(freqs):  # singly, to bound the memory
            wave = np.exp(2j * np.pi * freq * self.reached)
            pulls[..., k] = self._by_parts(self.rows.dot, np.stack([wave, ramp * wave], 1))
        pulls = pulls.reshape(len(pulls), -1)
        return pulls.conj().T @ self._by_parts(self._factors.solve, pulls)


class Whitener:
    """For the segments of one record, of which `seen` marks the observed samples."""

    def __init__(
        self, reflection: np.ndarray, variance: float, seen: Bool[np.ndarray, "segments N"]
    ) -> None:
        filters = _filters(reflection, seen.shape[1]) / np.sqrt(variance)
        self.b, self.seen, self.length = filters[-1], seen, seen.shape[1]
        self.order = len(reflection)
        self._head = np.zeros((self.order, self.order), filters.dtype)  # the first rows of B
        for m in range(self.order):
            self._head[m, : m + 1] = filters[m, m::-1]
        self._gaps = {i: _Gaps(filters, x) for i, x in enumerate(seen) if not x.all()}

    def whiten(self, y: Segments) -> Segments:
        """B y. Whatever y holds in its gaps is ignored."""
        y = np.where(self.seen, y, 0)
        for i, gaps in self._gaps.items():
            gaps.fill(y[i])
        white = _filtered(y, self.b)
        white[:, : self.order] = y[:, : self.order] @ self._head.T
        return white

    def precision(self, y: Segments) -> Segments:
        """The precision matrix of the observed samples, times y."""
        white = self.whiten(y)
        head = white[:, : self.order] @ self._head.conj()
        white[:, : self.order] = 0
        back = _filtered(white[:, ::-1], self.b.conj())[:, ::-1]
        back[:, : self.order] += head
        return back

    def response(self, freqs: Freqs) -> Complex[np.ndarray, " k"]:
        """b(f), by which B multiplies a wave."""
        return self.b @ waves.at(np.arange(self.order + 1), -freqs)

    def _whole_gram(self, freqs: Freqs) -> Complex[np.ndarray, "2*k 2*k"]:
        # Past the first rows, B e = b e and B τ e = (b τ − c) e.
        lags, b = np.arange(self.order + 1), self.response(freqs)
        c = (self.b * lags / self.length) @ waves.at(lags, -freqs)
        plain, linear, square = waves.inner_products(freqs, freqs, self.order, self.length)
        both, last = b * linear - c * plain, b * square - c * linear
        left = b.conj()[:, None]
        cross = left * both
        blocks = [left * b * plain, cross], [cross.conj().T, left * last - c.conj()[:, None] * both]
        first = waves.at(lags[:-1], freqs)
        head = self._head @ np.hstack([first, waves.ramp(lags[:-1, None], self.length) * first])
        return np.block(list(blocks)) + head.conj().T @ head

    def gram(
        self, freqs: Freqs
    ) -> tuple[Complex[np.ndarray, "segments 2*k 2*k"], Float[np.ndarray, " k"]]:
        """Φᴴ Q Φ, where Φ holds the waves e and then τ e; and the share of each that gaps leave.

        Without gaps all segments have the same matrix, which is then given once.
        """
        whole = self._whole_gram(freqs)
        grams = np.repeat(whole[None], len(self.seen) if self._gaps else 1, 0)
        for i, gaps in self._gaps.items():
            grams[i] -= gaps.lost(freqs, self.length)
        share = np.real(grams.diagonal(0, 1, 2).mean(0) / whole.diagonal())
        return grams, share[: len(freqs)]
