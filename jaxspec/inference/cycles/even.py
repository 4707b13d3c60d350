"""Whitening a record on a grid exactly, under an AR model of low order, across its gaps.

The matrix B has the model's prediction-error filter in its rows, and those of lower orders in the
first few, so the precision matrix is Q = Bᴴ B. With the missing samples m at their conditional
mean, |B y|² is the exact Gaussian misfit of the others, whose precision is Q − Qₘᴴ Qₘₘ⁻¹ Qₘ.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Inexact
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from jaxspec.burg import orders
from jaxspec.incomplete import conditional
from jaxspec.incomplete import fit as incomplete
from jaxspec.inference.cycles import sinusoids, waves
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Ordinates, Proposing, Segments, Whitener, broadened
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.model import time_domain
from jaxspec.model.fit import Fit
from jaxspec.numerics import levinson

_WILD = 1.0  # the square of a prediction error, over the sum of those in the middle


@jax.jit
def _first_rows(b: Inexact[Any, " n+1"]) -> Inexact[Any, "n n"]:
    """The first n rows and columns of B."""
    k, pulses = levinson.reflection_from_polynomial(b / b[0]), jnp.eye(len(b) - 1, dtype=b.dtype)
    return jax.vmap(lambda y: time_domain.innovations(b, k, y)[0], out_axes=1)(pulses)


def _filtered(y: Segments, b: np.ndarray) -> Segments:
    return np.stack([np.convolve(segment, b)[: len(segment)] for segment in y])


class _Gaps:
    """The rows Qₘ of one segment, at the samples that they reach, and the factors of Qₘₘ."""

    def __init__(self, b: Inexact[np.ndarray, " n+1"], seen: Bool[np.ndarray, " N"]) -> None:
        self.missing, self._real = np.flatnonzero(~seen), not np.iscomplexobj(b)
        near = self.missing[:, None] + np.arange(1 - len(b), len(b))
        inside = (near >= 0) & (near < len(seen))
        rows, columns = np.nonzero(inside)[0], near[inside]
        values = conditional.entries(b, self.missing[rows], columns, len(seen))
        q = sparse.csr_array((values, (rows, columns)), (len(near), len(seen)))
        self.reached = np.flatnonzero(np.bincount(columns))
        self.rows = q[:, self.reached]
        self._factors = splu(q[:, self.missing].tocsc(), "NATURAL", diag_pivot_thresh=0)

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


class Even(Whitener):
    proposing = Proposing(noise=1.0, most=2048, rounds=3)

    def __init__(self, model: Fit, y: Segments, seen: Bool[np.ndarray, "segments N"]) -> None:
        self.model, self.seen, self.length, self.real = model, seen, y.shape[1], np.isrealobj(y)
        self.b = broadened(model, self.length) / np.sqrt(np.mean(np.abs(y) ** 2, where=seen))
        self.exposure, self.order = self.length, len(self.b) - 1
        self._head = np.asarray(_first_rows(self.b))
        self._gaps = {i: _Gaps(self.b, x) for i, x in enumerate(seen) if not x.all()}

    def refitted(self, y: Segments) -> "Even":
        order, least = (
            x(y.size, self.length) for x in (orders.lattice_order, orders.default_order)
        )
        options = RecordOptions(order, "burg", "constant", bool(self._gaps), least)
        return Even(incomplete.fit(options, np.where(self.seen, y, np.nan)), y, self.seen)

    def without_wild_ends(self, y: Segments, lines: Freqs) -> "Even":
        """With gaps for a glitch at either end, which the model's taper has hidden from it.

        Whitened, one such error can outweigh all the others, and would pass for noise everywhere.
        """
        rest, seen = sinusoids.fit(y, self, lines).removed_from(y, self), self.seen.copy()
        rest = np.where(self.seen, rest, np.nan)
        for x, kept in (rest, seen), (rest[:, ::-1].conj(), seen[:, ::-1]):
            power = np.nan_to_num(np.abs(_filtered(x, self.b)) ** 2)[:, self.order :]
            middle, end = np.split(power, [-self.order], 1)
            kept[:, -self.order :] &= ~np.logical_or.accumulate(end > _WILD * middle.sum(), 1)
        return self if np.all(seen == self.seen) else Even(self.model, y, seen)

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.length)

    def analyse(self, x: np.ndarray, freqs: Freqs) -> np.ndarray:
        return waves.analyse(x, freqs)

    def synthesize(self, amplitudes: np.ndarray, freqs: Freqs) -> Segments:
        return waves.synthesize(amplitudes, freqs, self.length)

    def transform(self, x: np.ndarray, size: int) -> Ordinates:
        if np.isrealobj(x):
            return np.asarray(fft.rfft(x, size))[..., None, :]
        bins = np.arange(size // 2 + 1)
        return np.asarray(fft.fft(x, size))[..., np.stack([bins, -bins])]

    def whiten(self, y: Segments) -> Segments:
        y = np.where(self.seen, y, 0)
        for i, gaps in self._gaps.items():
            gaps.fill(y[i])
        white = _filtered(y, self.b)
        white[:, : self.order] = y[:, : self.order] @ self._head.T
        return white

    def precision(self, y: Segments) -> Segments:
        white = self.whiten(y)
        head = white[:, : self.order] @ self._head.conj()
        white[:, : self.order] = 0
        back = _filtered(white[:, ::-1], self.b.conj())[:, ::-1]
        back[:, : self.order] += head
        return back

    def _response(self, freqs: Freqs) -> Complex[np.ndarray, " k"]:
        """b(f), by which B multiplies a wave."""
        return self.b @ waves.at(np.arange(self.order + 1), -freqs)

    def _whole_gram(self, freqs: Freqs) -> Complex[np.ndarray, "2*k 2*k"]:
        # Past the first rows, B e = b e and B τ e = (b τ − c) e.
        lags, b = np.arange(self.order + 1), self._response(freqs)
        c = (self.b * lags / self.length) @ waves.at(lags, -freqs)
        plain, linear, square = waves.inner_products(freqs, freqs, self.order, self.length)
        both, last = b * linear - c * plain, b * square - c * linear
        left = b.conj()[:, None]
        cross = left * both
        blocks = [left * b * plain, cross], [cross.conj().T, left * last - c.conj()[:, None] * both]
        first = waves.at(lags[:-1], freqs)
        head = self._head @ np.hstack([first, waves.ramp(lags[:-1, None], self.length) * first])
        return np.block(list(blocks)) + head.conj().T @ head

    def gram(self, freqs: Freqs) -> tuple[np.ndarray, np.ndarray]:
        whole = self._whole_gram(freqs)
        grams = np.repeat(whole[None], len(self.seen) if self._gaps else 1, 0)
        for i, gaps in self._gaps.items():
            grams[i] -= gaps.lost(freqs, self.length)
        share = np.real(grams.diagonal(0, 1, 2).mean(0) / whole.diagonal())
        return grams, share[: len(freqs)]

    def spread(self, highest: float) -> float:
        return float(np.sqrt(np.cov(self.times, aweights=self.seen.sum(0), ddof=0)))

    def density(self, freqs: Freqs) -> Freqs:
        return np.abs(self._response(freqs)) ** -2

    def standardized(self, white: Segments, size: int) -> Ordinates:
        return self.transform(white, size) / np.sqrt(self.length)

    def coefficients(self, white: Segments, size: int) -> Ordinates:
        return self.standardized(white, size) / self.transform(self.b, size)

    def leakage(self, freqs: Freqs, lines: Freqs) -> np.ndarray:
        leakage = waves.inner_products(freqs, lines, 0, self.length)[0] / np.sqrt(self.length)
        return leakage * self._response(lines) / self._response(freqs)[:, None]

    def sidelobes(self, freqs: Freqs) -> np.ndarray:
        return 1 / np.maximum((np.pi * self.length * (freqs[:, None] - freqs)) ** 2, 1)

    def curve(self, bins: np.ndarray) -> np.ndarray:
        b = self.transform(np.asarray(self.model.b), self.length)
        return np.abs(b[(bins < 0).astype(int), np.abs(bins)]) ** -2
