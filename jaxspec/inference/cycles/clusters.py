"""Telling a cluster of lines from one narrow resonance, whose periodogram has several tops."""

import numpy as np

from jaxspec.inference.cycles import continuum, oscillator, periodogram
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.lines import Lines
from jaxspec.inference.cycles.resonances import Band
from jaxspec.inference.cycles.whitening import Segments

_CLUSTER = 8.0  # bins; lines that are closer may be the tops of one resonance
_PRICE = 4.0  # the prior log odds against an oscillator, and against each line on top of one


def _clusters(places: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(places)
    breaks = (np.diff(places[order]) > _CLUSTER) | (np.diff(np.sign(places[order])) != 0)
    return np.split(order, np.flatnonzero(breaks) + 1)


def _as_resonance(found: Lines, members: np.ndarray, rest: np.ndarray) -> Band | None:
    """The resonance that explains a cluster of lines better than they do, if there is one.

    The rivals are an oscillator alone, the lines alone, and the lines on top of an oscillator. Each
    line pays the Occam factor of its amplitudes and its frequency.
    """
    whitener, fitted, (segments, sides, _) = found.whitener, found.fitted.only(members), rest.shape
    length, side = whitener.length, int(fitted.freqs[0] < 0)
    places = np.abs(fitted.freqs) * length
    bins = periodogram.bins_between(
        places.min() - NEIGHBOURS / 2, places.max() + NEIGHBOURS / 2, length
    )
    freqs, without = (1 - 2 * side) * bins / length, rest[:, side, bins]
    leakage = fitted.observed * whitener.leakage(freqs, fitted.freqs)
    centre = min(np.average(places, weights=fitted.power()), bins[-1])
    both = without + fitted.amplitudes[:, 0] @ leakage.T, without
    powers, options = np.mean(np.abs(both) ** 2, 1), {"length": length, "real": sides == 1}
    whole, apart = (oscillator.fit(bins, x, centre, 2.0, **options, looks=segments) for x in powers)
    plain = segments * continuum.power_law(powers[1:], continuum.warped(freqs)[None])[1][0]
    z = fitted.statistic
    price = np.sum(segments * (np.log1p(z / segments) + 1) + np.log(z) / 2 + 1)
    as_lines = price + min(plain, apart.misfit + _PRICE * (1 + len(z)))
    if as_lines < whole.misfit + _PRICE:
        return None
    centre, width, _ = whole.values
    return Band(side, centre, max(width, 2), found.false_alarm[members].min())


def resolved(found: Lines, y: Segments) -> tuple[Lines, list[Band]]:
    """The lines that are lines, and the resonances that the others make up."""
    length, is_line, bands = found.whitener.length, np.ones(len(found.false_alarm), bool), []
    if not len(is_line):
        return found, bands
    rest = found.whitener.coefficients(found.residual(y), length)
    for members in _clusters(found.fitted.freqs * length):
        if band := _as_resonance(found, members, rest):
            bands.append(band)
            is_line[members] = False
    return found.only(is_line), bands
