"""Whitening a record at any times, or with known errors, block by block under its exact covariance.

Uneven times can show a wave that is faster than half their mean rate. So the tests count time in a
shorter step than the model's, whose own Nyquist frequency lies above all that is searched.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact
from scipy import fft

from jaxspec.burg import orders
from jaxspec.incomplete.uneven import blocks, cells, likelihood
from jaxspec.incomplete.uneven import fit as exact
from jaxspec.incomplete.uneven.posterior import UnevenPosterior
from jaxspec.inference.cycles import waves
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import (
    ORDER,
    Ordinates,
    Proposing,
    Segments,
    Whitener,
    broadened,
)
from jaxspec.inputs import times
from jaxspec.inputs.layout import Records
from jaxspec.model.fit import Fit

MAX_LENGTH = 2**22  # of the tests' steps
_SMOOTH_ORDER = 2
_PROBES = 16  # frequencies, over which the effective length is averaged
_WINDOW_BINS = 128  # the most that the main peak of the spectral window is taken to span
_MOST_FREQUENCIES, _MOST_TIMES = 2**15, 2**12  # of the default search above half the mean rate
_ALIAS = 0.96  # the spectral window at a frequency that the times can hardly tell from zero
_ACCURACY = 1e-10  # of `waves.on_bins`


class Design(NamedTuple):
    """The times and the errors of one record."""

    instants: Float[np.ndarray, " N"]  # in the model's steps, from zero
    errors: Float[np.ndarray, "segments N"]
    speed: float  # the tests' steps in one of the model's


@functools.partial(jax.jit, static_argnums=0)
def _inverse_factors(sizes: blocks.Sizes, b: jax.Array, fast: jax.Array, *record: Any) -> jax.Array:
    each = likelihood.of_blocks(*record)
    process, real = likelihood.consistent(cells.density(b, sizes), fast), not np.iscomplexobj(b)
    one = functools.partial(likelihood.whitening, process=process, real=real)
    return jax.lax.map(lambda segment: jax.lax.map(one, segment), each)


def _stride(instants: Float[np.ndarray, " N"]) -> int:
    """The area under one side of the spectral window's main peak, in bins.

    It is wide if most of the samples lie in a small part of the record.
    """
    count = min(len(instants) // 2, _WINDOW_BINS)
    window = np.abs(waves.at(instants, np.arange(1, count + 1) / (instants[-1] + 1)).mean(0)) ** 2
    return max(round(np.sum(window - 1 / len(instants))), 1)


def highest_frequency(instants: Float[np.ndarray, " N"]) -> float:
    """The top of a search that is as wide as these times allow, in cycles per step.

    A wave has an exact alias where the spectral window comes back to one, so the search ends at
    half that frequency (L. Eyer and P. Bartholdi, A&AS 135, 1999). Without one, its cost sets the
    end.
    """
    top = _MOST_FREQUENCIES / (span := instants[-1] + 1)
    if top < 1 or len(instants) > _MOST_TIMES:
        return 0.5
    # Eight points in a bin. The wave at each is the product of a coarse one and a fine one.
    freqs = np.arange(16 * _MOST_FREQUENCIES).reshape(-1, 1024) / (8 * span)
    window = np.abs(waves.at(instants, freqs[:, 0]).T @ waves.at(instants, freqs[0]))
    return max(
        freqs[(freqs > 0.9) & (window > _ALIAS * len(instants))].min(initial=2 * top) / 2, 0.5
    )


class Uneven(Whitener):
    # A line's aliases crowd out all other tops, so each round finds only a few. And to take out a
    # top of noise lowers every ordinate, not just its own, so few of those are proposed.
    proposing = Proposing(noise=0.2, most=128, rounds=8)

    def __init__(
        self,
        model: Fit,
        design: Design,
        seen: Bool[np.ndarray, "segments N"],
        size: float = 1.0,
        order: int = ORDER,
    ) -> None:
        """The `model` is of the record times this `size`. Its first `order` lags whiten."""
        posterior = model._posterior
        assert isinstance(posterior, UnevenPosterior)
        self.model, self.seen, self.real = model, seen, not np.iscomplexobj(model.b)
        self._size = size
        self._design, (instants, errors, self.speed) = design, design
        self.length = fft.next_fast_len(math.ceil(self.speed * (instants[-1] + 1)), True) or 0
        self.exposure = self.speed * seen.sum(1).mean()
        self.stride = _stride(instants)
        b = broadened(model, instants[-1] + 1, order)
        std = math.sqrt(float(model.innovation_variance) / model._innovation_share()) / size
        self._b, self._noise = b / std, float(np.median(errors[seen])) ** 2
        self._blocks, sizes = blocks.cut(instants, model.order, np.dtype(float))
        record = self._blocks, seen, (errors / std) ** 2
        self._factors = np.asarray(_inverse_factors(sizes, b, posterior.fast, *record)) / std

    def refitted(self, y: Segments) -> "Uneven":
        instants, errors, _ = self._design
        sampling = times.unbroken(len(instants))._replace(instants=instants)
        gaps, order = not self.seen.all(), orders.lattice_order(y.size, y.shape[1])
        records = Records(
            np.where(self.seen, y, np.nan), y.size, gaps, True, sampling, errors=errors
        )
        return Uneven(exact.fit(records, order, "constant").model, self._design, self.seen)

    def smoothed(self) -> "Uneven":
        """With the model's broad colour, and none of its peaks."""
        return Uneven(self.model, self._design, self.seen, self._size, _SMOOTH_ORDER)

    @property
    def times(self) -> np.ndarray:
        return self.speed * self._design.instants

    def analyse(self, x: np.ndarray, freqs: Freqs) -> np.ndarray:
        return x @ waves.at(self.times, -freqs)

    def synthesize(self, amplitudes: np.ndarray, freqs: Freqs) -> Segments:
        return amplitudes @ waves.at(self.times, freqs).T

    def transform(self, x: np.ndarray, size: int) -> Ordinates:
        return np.stack([waves.on_bins([(self.times, row)], size) for row in x])

    def whiten(self, y: Segments) -> Segments:
        return self._blocks.joined(self._factors @ y[:, self._blocks.samples, None])

    def _adjoint(self, white: Segments) -> Segments:
        samples, found = self._blocks.samples, np.zeros_like(white)
        parts = (white[:, samples].conj()[..., None, :] @ self._factors)[..., 0, :].conj()
        np.add.at(found.T, samples, np.moveaxis(parts, 0, -1))
        return found

    def precision(self, y: Segments) -> Segments:
        return self._adjoint(self.whiten(y))

    def _products(self, freqs: Freqs, slopes: bool = False) -> Inexact[np.ndarray, "segments k k"]:
        """Φᴴ Q Φ, for the waves and perhaps τ times them."""
        found = np.zeros((len(self.seen), *(len(freqs) * (1 + slopes),) * 2), complex)
        for own, factors in zip(
            self.times[self._blocks.samples], self._factors.swapaxes(0, 1), strict=True
        ):
            e = waves.at(own, freqs)
            e = np.hstack([e, waves.ramp(own[:, None], self.length) * e]) if slopes else e
            white = (factors @ e.view(float)).view(complex) if self.real else factors @ e
            found += white.conj().mT @ white
        return found

    def gram(self, freqs: Freqs) -> tuple[np.ndarray, np.ndarray]:
        return self._products(freqs, slopes=True), np.ones(len(freqs))

    def spread(self, highest: float) -> float:
        gram = self.gram(highest * (np.arange(_PROBES) + 0.5) / _PROBES)[0].sum(0)
        (plain, square), cross = np.split(np.real(gram.diagonal()), 2), gram.diagonal(_PROBES)
        return self.length * float(np.mean(np.sqrt(square * plain - np.abs(cross) ** 2) / plain))

    def leverages(self, freqs: Freqs) -> Iterator[np.ndarray]:
        for wave in waves.at(self.times, freqs).T:
            yield np.abs(self.whiten(np.broadcast_to(wave, self.seen.shape))) ** 2

    def _in_model(self, freqs: Freqs) -> Freqs:
        """The model's spectrum is taken to stay level above its Nyquist frequency."""
        return np.clip(self.speed * freqs, -0.5, 0.5)

    def density(self, freqs: Freqs) -> Freqs:
        response = np.polyval(self._b[::-1], np.exp(-2j * np.pi * self._in_model(freqs)))
        return self.speed * (np.abs(response) ** -2 + self._noise)

    @functools.cached_property
    def _on_half_bins(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots of eᴴ Q e, which is a sum over pairs of samples, and of the density."""
        size, (i, j) = 2 * self.length, np.tril_indices(self._factors.shape[-1], -1)
        information, each = [], self.times[self._blocks.samples]
        for factors in self._factors:
            pairs = (
                (t[i] - t[j], (x.conj().T @ x)[i, j]) for t, x in zip(each, factors, strict=True)
            )
            trace = np.sum(np.abs(factors) ** 2)
            information.append(
                np.maximum(trace + 2 * np.real(waves.on_bins(pairs, size)), _ACCURACY * trace)
            )
        freqs = np.outer([1] if self.real else [1, -1], np.arange(self.length + 1) / size)
        return np.sqrt(information), np.sqrt(self.density(freqs))

    def standardized(self, white: Segments, size: int) -> Ordinates:
        root = self._on_half_bins[0][..., :: 2 * self.length // size]
        return self.transform(self._adjoint(white), size) / root

    def coefficients(self, white: Segments, size: int) -> Ordinates:
        return self.standardized(white, size) * self._on_half_bins[1][:, :: 2 * self.length // size]

    def leakage(self, freqs: Freqs, lines: Freqs) -> np.ndarray:
        products = self._products(np.append(freqs, lines)).mean(0)[: len(freqs)]
        gain = np.sqrt(self.density(freqs) / np.real(products.diagonal()))
        return gain[:, None] * products[:, len(freqs) :]

    def sidelobes(self, freqs: Freqs) -> np.ndarray:
        signs = [1, -1] if self.real else [1]
        leakage = np.abs(self.leakage(freqs, np.outer(signs, freqs).ravel()))
        return (
            leakage.reshape(len(freqs), len(signs), len(freqs)).sum(1) / leakage.diagonal()
        ) ** 2

    def curve(self, bins: np.ndarray) -> np.ndarray:
        return self._curve(self._in_model(bins.ravel() / self.length))[0].reshape(bins.shape)

    def curve_at(self, freqs: Freqs) -> tuple[Freqs, Freqs]:
        curve, share = self._curve(own := self._in_model(freqs))
        return curve, share**2 * super().curve_at(own)[1]

    def _curve(self, own: Freqs) -> tuple[Freqs, Freqs]:
        """The model's spectrum with the errors, and the share of that which is not theirs."""
        density = np.abs(waves.analyse(np.asarray(self.model.b), own)) ** -2
        return density + self._noise, density / (density + self._noise)
