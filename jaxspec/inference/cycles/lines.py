"""The search for lines: sinusoids that stand out from a continuum that was fitted without them.

The statistic is the generalized least-squares periodogram (J.-B. Delisle, N. Hara and
D. Ségransan, A&A 635, 2020). Lines hide each other, and the continuum swallows any that is left in.
So all that may be lines are taken out together, and those that then look like noise are put back.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from jaxspec.inference.cycles import continuum, periodogram, sinusoids
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES, Sinusoids
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Segments, Whitener

MAX_LINES = 256  # the cost of a step grows as their cube
_OVERSAMPLING = 2
_SETTLING_ROUNDS = 2  # after the last that proposes lines
# The share that is spent in log frequency, from so many cycles on. Beneath slower lines the
# continuum is known from one side only.
_LOG_SHARE, _LOG_CYCLES = 0.25, 10
_LEAKAGE_MARGIN = 4.0
# A line of a lower false-alarm probability stays out of the continuum, even if it is not listed.
# With less, a comb of lines unravels; with more, the tops of noise lower a short continuum.
_LIKELY = 0.15


class Search(NamedTuple):
    """What is searched, and how strictly."""

    y: Segments  # with zeros in its gaps
    bandwidth: float  # the frequencies that count, in cycles per sample
    false_alarm: float
    highest: float = 0.5  # no line is proposed above this

    def looks(self, whitener: Whitener, freqs: Freqs) -> Freqs:
        """The bandwidth times the effective length, √(4π var t), over the weight of a frequency.

        Off a grid the top of the search is arbitrary, and one dense stretch can set it. So there
        the false alarms are spent evenly in log frequency: some of them throughout, and all of them
        above the model's Nyquist frequency (a weighted Bonferroni bound).
        """
        looks = self.bandwidth * math.sqrt(4 * math.pi) * whitener.spread(self.highest)
        if whitener.speed == 1:
            return np.full(len(freqs), looks)
        slowest, width = _LOG_CYCLES / whitener.length, self.bandwidth / (2 - whitener.real)
        knee = min(0.5 / whitener.speed, width)
        flat = np.minimum(knee / np.abs(freqs), 1) * width / (knee * (1 + math.log(width / knee)))
        tilted = (np.abs(freqs) > slowest) * width / (np.abs(freqs) * math.log1p(width / slowest))
        return looks / ((1 - _LOG_SHARE) * flat + _LOG_SHARE * tilted)


class Lines(NamedTuple):
    fitted: Sinusoids  # whose errors and statistics allow for the continuum
    false_alarm: Float[np.ndarray, " k"]
    whitener: Whitener  # of the record without them
    is_cut_short: bool = False  # whether more were proposed than are fitted at once

    def only(self, which: np.ndarray) -> "Lines":
        return self._replace(fitted=self.fitted.only(which), false_alarm=self.false_alarm[which])

    def residual(self, y: Segments) -> Segments:
        """The record without them, whitened."""
        return self.whitener.whiten(self.fitted.removed_from(y, self.whitener))


def false_alarm(
    statistic: np.ndarray, count: np.ndarray, segments: int, looks: np.ndarray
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


def _candidates(search: Search, found: Lines) -> Freqs:
    """Maxima that stand out from the running median, the highest first."""
    whitener, tried = found.whitener, found.fitted.freqs
    segments, length, size = len(search.y), whitener.length, _OVERSAMPLING * whitener.length
    power = np.mean(np.abs(whitener.coefficients(found.residual(search.y), size)) ** 2, 0)
    power = power[:, : int(search.highest * size) + 1]
    window = min(_OVERSAMPLING * NEIGHBOURS * whitener.stride, power.shape[1] // 2 * 2 - 2) + 1
    ratio = power / np.stack([ndimage.median_filter(x, window, mode="mirror") for x in power])
    ratio *= special.gammaincinv(segments, 0.5) / segments
    chance = whitener.proposing.noise / (power.size - len(power))
    least = special.fdtri(2 * segments, NEIGHBOURS * segments, 1 - _OVERSAMPLING * chance)
    tops = (power == ndimage.maximum_filter1d(power, 3, mode="mirror")) & (ratio > least)
    sides, bins = np.nonzero(tops & (np.arange(tops.shape[1]) >= _OVERSAMPLING * LEAST_CYCLES))
    best = np.argsort(-ratio[sides, bins], kind="stable")[: whitener.proposing.most]
    freqs, heights = ((1 - 2 * sides) * bins / size)[best], power[sides, bins][best]
    # A sidelobe is no line. What lies under one is found once its line is out.
    leaked = heights[:, None] < heights * np.minimum(_LEAKAGE_MARGIN * whitener.sidelobes(freqs), 1)
    # A wave that starts at the Nyquist frequency could not leave it.
    freqs = np.clip(freqs, 1 / size - 0.5, 0.5 - 1 / size)
    return freqs[~leaked.any(1) & np.all(np.abs(freqs[:, None] - tried) * length > 0.5, 1)]


def _without_excess(y: Segments, fitted: Sinusoids, whitener: Whitener) -> Segments:
    """The record with its lines cut down to the noise around them. A model would learn a hole."""
    left = fitted.removed_from(y, whitener)
    if not len(fitted.freqs):
        return left
    density = continuum.roughly(
        fitted.freqs, periodogram.of(whitener.whiten(left), whitener), whitener
    )
    noise = fitted.amplitudes.shape[1] * density / (whitener.exposure * fitted.observed**2)
    excess = 1 - np.sqrt(noise / np.maximum(fitted.power(), noise))
    return fitted._replace(amplitudes=excess * fitted.amplitudes).removed_from(y, whitener)


def tested(search: Search, whitener: Whitener, freqs: Freqs) -> Lines:
    """The sinusoids near these frequencies, each against the continuum that they all leave."""
    fitted = sinusoids.fit(search.y, whitener, freqs)
    whitener = whitener.refitted(_without_excess(search.y, fitted, whitener))
    found = Lines(fitted := sinusoids.fit(search.y, whitener, fitted.freqs), fitted.freqs, whitener)
    if not len(freqs := fitted.freqs):
        return found
    rest = periodogram.of(found.residual(search.y), whitener)
    density, count = continuum.beneath(freqs, rest, whitener, freqs)
    level = density / (whitener.density(freqs) * fitted.observed)
    fitted = fitted._replace(statistic=fitted.statistic / level, errors=fitted.errors * level**0.5)
    chance = false_alarm(fitted.statistic, count, len(search.y), search.looks(whitener, freqs))
    return Lines(fitted, chance, whitener)


def find(
    search: Search, whitener: Whitener, known: Freqs, settled: Callable[[Search, Lines], Lines]
) -> Lines:
    """The likely lines, significant or not: the fit's own, and any in what those leave.

    The `whitener` is that of the fit's continuum. `settled` may move the lines of each round.
    """
    fitted = sinusoids.fit(search.y, whitener, known[:MAX_LINES])
    found = Lines(fitted, np.full(len(fitted.freqs), _LIKELY), whitener)
    is_cut_short, rounds = False, whitener.proposing.rounds
    counts = [0, 0]  # of the significant lines, before each round
    for turn in range(rounds + _SETTLING_ROUNDS):
        likely = found.fitted.freqs[found.false_alarm <= max(search.false_alarm, _LIKELY)]
        counts, new = [*counts, np.sum(found.false_alarm <= search.false_alarm)], np.empty(0)
        if turn == 0 or (turn < rounds and counts[-1] > counts[-3]):  # the last two found more
            new = _candidates(search, found)
            is_cut_short = len(likely) + len(new) > MAX_LINES
        if turn and not len(new) and len(likely) == len(found.false_alarm):
            break
        found = tested(search, found.whitener, np.append(likely, new)[:MAX_LINES])
        found = settled(search, found) if len(new) or not turn else found
    return found._replace(is_cut_short=is_cut_short)


def least_amplitudes(search: Search, found: Lines, freqs: Freqs) -> Float[np.ndarray, " k"]:
    """The amplitude of a sinusoid at each frequency that would be found in half of all records."""
    segments, whitener = len(search.y), found.whitener
    rest = periodogram.of(found.residual(search.y), whitener)
    density, count = continuum.beneath(freqs, rest, whitener, found.fitted.freqs)
    excess = np.geomspace(1, 1e6, 1024)[:, None]
    chance = false_alarm(segments + excess, count, segments, search.looks(whitener, freqs))
    needed = excess[np.sum(chance[:-1] > search.false_alarm, 0), 0] + 0.5
    grams, observed = whitener.gram(freqs)
    information = segments * np.real(grams.diagonal(0, 1, 2)).mean(0)[: len(freqs)]
    level = density / (whitener.density(freqs) * observed)
    return np.sqrt(needed * level / information) * (2 if whitener.real else 1)
