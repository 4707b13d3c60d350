"""What the tests for cycles ask of the noise and of the times at which it was sampled.

`even.py` answers for a record on a grid, and `uneven.py` for any times.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxspec.inference.cycles import waves
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.model.fit import Fit
from jaxspec.numerics import levinson
from jaxspec.runtime.status import lacks_estimate

Segments = Inexact[np.ndarray, "segments N"]
Ordinates = Complex[np.ndarray, "*rows sides bins"]  # at j / size; a complex record's at −j / size

ORDER = 32  # of the model that whitens
_BROADENING = 2.0  # bins
_unit_polynomial = jax.jit(levinson.unit_polynomial)


def broadened(model: Fit, length: float, order: int = ORDER) -> Inexact[np.ndarray, " n+1"]:
    """The model's b at a low order and about unit variance, after bandwidth expansion.

    That broadens its peaks. A filter that nulls a line would leave nothing to fit that line to.
    """
    if lacks_estimate(int(model.status)):
        raise ValueError(f"the record has no continuum to test a cycle against: {model.status}")
    reflection = np.asarray(model.reflection)[: min(ORDER, int(length) // 4)]
    b = np.asarray(_unit_polynomial(reflection * (np.arange(len(reflection)) < order)))
    return b * np.exp(-np.pi * _BROADENING / length * np.arange(len(b)))


class Proposing(NamedTuple):
    """How the tops of the periodogram are proposed as lines."""

    noise: float  # the bins of pure noise that are high enough, on average
    most: int  # in a round
    rounds: int


class Whitener(abc.ABC):
    """A smooth model of the noise, with the precision matrix Q = Bᴴ B, for one record's segments.

    Attributes:
        model: The fit that it was taken from.
        seen: Which samples were observed.
        length: The duration of a segment. Its inverse is a bin.
        exposure: The time that its samples cover, but for gaps that `gram` accounts for.
        speed: The steps of time in one of the model's.
        stride: The bins between ordinates that are about independent.
        real: Whether the record is real.
    """

    model: Fit
    seen: Bool[np.ndarray, "segments N"]
    length: int
    exposure: float
    speed: float = 1.0
    stride: int = 1
    real: bool
    proposing: ClassVar[Proposing]

    @property
    @abc.abstractmethod
    def times(self) -> np.ndarray:
        """Those of the samples, from zero."""

    @abc.abstractmethod
    def analyse(self, x: np.ndarray, freqs: Freqs) -> Complex[np.ndarray, "*rows k"]:
        """Σₜ x[t] eₖ[t]*."""

    @abc.abstractmethod
    def synthesize(self, amplitudes: np.ndarray, freqs: Freqs) -> Segments:
        """Σₖ aₖ eₖ[t]."""

    @abc.abstractmethod
    def transform(self, x: np.ndarray, size: int) -> Ordinates:
        """`analyse`, at the multiples of 1 / size."""

    @abc.abstractmethod
    def whiten(self, y: Segments) -> Segments:
        """B y. Whatever y holds in its gaps is ignored."""

    @abc.abstractmethod
    def precision(self, y: Segments) -> Segments:
        """The precision matrix of the observed samples, times y."""

    @abc.abstractmethod
    def gram(
        self, freqs: Freqs
    ) -> tuple[Complex[np.ndarray, "segments 2*k 2*k"], Float[np.ndarray, " k"]]:
        """Φᴴ Q Φ, where Φ holds the waves e and then τ e; and the share of each that gaps leave.

        A matrix that all segments share is given once.
        """

    @abc.abstractmethod
    def spread(self, highest: float) -> float:
        """The standard deviation of the times that inform on a wave, averaged up to `highest`."""

    @abc.abstractmethod
    def density(self, freqs: Freqs) -> Float[np.ndarray, " k"]:
        """The two-sided density of the noise."""

    @abc.abstractmethod
    def standardized(self, white: Segments, size: int) -> Ordinates:
        """The transform of a whitened record, with unit variance where the model is right."""

    @abc.abstractmethod
    def coefficients(self, white: Segments, size: int) -> Ordinates:
        """The same, recoloured, so that its square is a density."""

    @abc.abstractmethod
    def leakage(self, freqs: Freqs, lines: Freqs) -> Complex[np.ndarray, "k lines"]:
        """What each line of unit amplitude adds to the `coefficients` at these frequencies."""

    @abc.abstractmethod
    def sidelobes(self, freqs: Freqs) -> Float[np.ndarray, "k k"]:
        """The most that a line at each column's frequency gives at each row's, over its own top."""

    @abc.abstractmethod
    def curve(self, bins: np.ndarray) -> np.ndarray:
        """The shape of the model's own spectrum, at these signed and whole numbers of bins."""

    def leverages(self, freqs: Freqs) -> Iterator[Float[np.ndarray, "segments N"]] | None:
        """|B e|² for each wave; or None if all samples weigh the same."""
        return None

    def curve_at(self, freqs: Freqs) -> tuple[Freqs, Freqs]:
        """The same at any frequencies, and the variance of its logarithm."""
        std = self.model._half_width(math.erf(math.sqrt(0.5)))(freqs)
        return np.abs(waves.analyse(np.asarray(self.model.b), freqs)) ** -2, std**2

    @abc.abstractmethod
    def refitted(self, y: Segments) -> Self:
        """The whitener of another record at the same times."""

    @functools.cached_property
    def left_by_trend(self) -> Float[np.ndarray, "sides bins"]:
        """The share of each ordinate's noise that the fit of a straight line leaves."""
        basis, ones = [], np.ones(self.seen.shape, float if self.real else complex)
        for term in ones, ones * waves.ramp(self.times, self.length):
            white = self.whiten(term)
            for unit in basis:
                white -= unit * np.vecdot(unit, white)[:, None]
            size = np.linalg.norm(white, axis=1, keepdims=True)
            basis.append(white / (size + np.finfo(float).tiny))
        taken = sum(np.mean(np.abs(self.standardized(x, self.length)) ** 2, 0) for x in basis)
        return np.maximum(1 - taken, np.finfo(float).eps)
