"""The search for lines: sinusoids that stand out from a continuum that was fitted without them.

The statistic is the generalized least-squares periodogram (J.-B. Delisle, N. Hara and
D. Ségransan, A&A 635, 2020). Lines hide each other, and the continuum swallows any that is left in.
So all that may be lines are taken out together, and those that then look like noise are put back.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from jaxspec.burg import orders
from jaxspec.incomplete import fit as incomplete
from jaxspec.inference.cycles import continuum, periodogram, sinusoids
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES, Sinusoids
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Segments, Whitener
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.model.fit import Fit
from jaxspec.runtime.status import lacks_estimate

MAX_LINES = 256  # the cost of a step grows as their cube
_WHITENING_ORDER = 32
_OVERSAMPLING = 2
_PROPOSING_ROUNDS, _ROUNDS = 3, 5
_LEAKAGE_MARGIN = 4.0
# A line of a lower false-alarm probability stays out of the continuum, even if it is not listed.
# With less, a comb of lines unravels; with more, the tops of noise lower a short continuum.
_LIKELY = 0.15


class Search(NamedTuple):
    """What is searched, and how strictly."""

    y: Segments  # with zeros in its gaps
    seen: np.ndarray
    bandwidth: float  # the frequencies that count, in cycles per sample
    false_alarm: float

    def looks(self) -> float:
        """The bandwidth, times the effective length of the record, √(4π var t)."""
        counts, times = self.seen.sum(0), np.arange(self.seen.shape[1])
        variance = np.average((times - np.average(times, weights=counts)) ** 2, weights=counts)
        return self.bandwidth * math.sqrt(4 * math.pi * variance)


class Lines(NamedTuple):
    fitted: Sinusoids  # whose errors and statistics allow for the continuum
    false_alarm: Float[np.ndarray, " k"]
    whitener: Whitener
    model: Fit  # of the record without them

    def only(self, kept: np.ndarray) -> "Lines":
        return self._replace(fitted=self.fitted.only(kept), false_alarm=self.false_alarm[kept])

    def residual(self, y: Segments) -> Segments:
        """The record without them, whitened."""
        return self.whitener.whiten(self.fitted.removed_from(y))


def false_alarm(
    statistic: np.ndarray, count: np.ndarray, segments: int, looks: float
) -> np.ndarray:
    """The chance that noise reaches this statistic at any frequency.

    It is the chance at one frequency, plus Rice's expected number of upcrossings (R. B. Davies,
    Biometrika 74, 1987; R. V. Baluev, MNRAS 385, 2008). Both are averaged over the doubt about the
    continuum, as if that were the mean of `count` ordinates.
    """
    ratio, shape = np.maximum(statistic, segments) / count, segments - 0.5
    log_rate = shape * np.log(ratio) - (count + shape) * np.log1p(ratio)
    log_rate += special.gammaln(count + shape) - special.gammaln(count) - special.gammaln(segments)
    single = special.betainc(count, segments, 1 / (1 + ratio))
    return single - (1 - single) * np.expm1(-looks * np.exp(log_rate))


def _whitener(model: Fit, y: Segments, seen: np.ndarray) -> Whitener:
    k = np.asarray(model.reflection)[: min(_WHITENING_ORDER, y.shape[1] // 4)]
    return Whitener(k, float(np.mean(np.abs(y) ** 2, where=seen)), seen)


def _refit(rest: Segments, seen: np.ndarray) -> Fit:
    length = rest.shape[1]
    order, expected = (x(rest.size, length) for x in (orders.lattice_order, orders.default_order))
    options = RecordOptions(order, "burg", "constant", not seen.all(), expected)
    model = incomplete.fit(options, np.where(seen, rest, np.nan))
    if lacks_estimate(int(model.status)):
        raise ValueError(f"the record has no continuum to test a cycle against: {model.status}")
    return model


def _candidates(white: Segments, whitener: Whitener, tried: Freqs) -> Freqs:
    """Maxima that stand out from the running median, the highest first. Noise has about three."""
    (segments, length), size = white.shape, _OVERSAMPLING * white.shape[1]
    power = np.mean(np.abs(periodogram.coefficients(white, whitener, size)) ** 2, 0)
    window = min(_OVERSAMPLING * NEIGHBOURS, power.shape[1] // 2 * 2 - 2) + 1
    ratio = power / np.stack([ndimage.median_filter(x, window, mode="mirror") for x in power])
    ratio *= special.gammaincinv(segments, 0.5) / segments
    least = special.fdtri(2 * segments, NEIGHBOURS * segments, 1 - 2 / (len(power) * length))
    tops = (power == ndimage.maximum_filter1d(power, 3, mode="mirror")) & (ratio > least)
    sides, bins = np.nonzero(tops & (np.arange(tops.shape[1]) >= _OVERSAMPLING * LEAST_CYCLES))
    best = np.argsort(-ratio[sides, bins], kind="stable")[: 8 * MAX_LINES]
    freqs, heights = ((1 - 2 * sides) * bins / size)[best], power[sides, bins][best]
    # A sidelobe is no line. What lies under one is found once its line is out.
    squares = (np.pi * length * (freqs[:, None] - freqs)) ** 2
    leaked = heights[:, None] * np.maximum(squares / _LEAKAGE_MARGIN, 1) < heights
    # A wave that starts at the Nyquist frequency could not leave it.
    freqs = np.clip(freqs, 1 / size - 0.5, 0.5 - 1 / size)
    return freqs[~leaked.any(1) & np.all(np.abs(freqs[:, None] - tried) * length > 0.5, 1)]


def _without_excess(y: Segments, fitted: Sinusoids, whitener: Whitener) -> Segments:
    """The record with its lines cut down to the noise around them. A model would learn a hole."""
    left = fitted.removed_from(y)
    if not len(fitted.freqs):
        return left
    density = continuum.roughly(fitted.freqs, periodogram.of(whitener.whiten(left), whitener))
    noise = fitted.amplitudes.shape[1] * density / (y.shape[1] * fitted.observed**2)
    excess = 1 - np.sqrt(noise / np.maximum(fitted.power(), noise))
    return fitted._replace(amplitudes=excess * fitted.amplitudes).removed_from(y)


def tested(search: Search, whitener: Whitener, freqs: Freqs) -> Lines:
    """The sinusoids near these frequencies, each against the continuum that they all leave."""
    fitted = sinusoids.fit(search.y, whitener, freqs)
    left = _without_excess(search.y, fitted, whitener)
    model = _refit(left, search.seen)
    whitener = _whitener(model, left, search.seen)
    fitted = sinusoids.fit(search.y, whitener, fitted.freqs)
    if not len(freqs := fitted.freqs):
        return Lines(fitted, freqs, whitener, model)
    rest = periodogram.of(whitener.whiten(fitted.removed_from(search.y)), whitener)
    density, count = continuum.beneath(freqs, rest, model, freqs)
    level = density * np.abs(whitener.response(freqs)) ** 2 / fitted.observed
    fitted = fitted._replace(statistic=fitted.statistic / level, errors=fitted.errors * level**0.5)
    chance = false_alarm(fitted.statistic, count, len(search.y), search.looks())
    return Lines(fitted, chance, whitener, model)


def find(search: Search, first: Fit) -> Lines:
    """The likely lines, significant or not. `first` is a model of the whole record."""
    whitener, tried = _whitener(first, search.y, search.seen), np.empty(0)
    found = Lines(sinusoids.fit(search.y, whitener, tried), tried, whitener, first)
    for turn in range(_ROUNDS):
        kept = found.fitted.freqs[found.false_alarm <= max(search.false_alarm, _LIKELY)]
        any_found, new = np.any(found.false_alarm <= search.false_alarm), np.empty(0)
        if turn == 0 or (any_found and turn < _PROPOSING_ROUNDS):
            white = found.residual(search.y)
            new = _candidates(white, found.whitener, found.fitted.freqs)[: MAX_LINES - len(kept)]
        if turn and not len(new) and len(kept) == len(found.false_alarm):
            break
        found = tested(search, found.whitener, np.append(kept, new))
    return found


def least_amplitudes(search: Search, found: Lines, freqs: Freqs) -> Float[np.ndarray, " k"]:
    """The amplitude of a sinusoid at each frequency that would be found in half of all records."""
    (segments, length), whitener = search.y.shape, found.whitener
    rest = periodogram.of(found.residual(search.y), whitener)
    density, count = continuum.beneath(freqs, rest, found.model, found.fitted.freqs)
    excess = np.geomspace(1, 1e6, 1024)[:, None]
    chance = false_alarm(segments + excess, count, segments, search.looks())
    needed = excess[np.sum(chance[:-1] > search.false_alarm, 0), 0] + 0.5
    squares = needed * density / (whitener.gram(freqs)[1] ** 2 * segments * length)
    return np.sqrt(squares) * (1 if np.iscomplexobj(search.y) else 2)
