"""Choosing among the aliases of a line, and telling where another fits nearly as well.

Times that are nearly regular, such as nightly ones, let a wave mimic others that lie a whole number
of cycles a day away. The line's own periodogram shows which those are. Each is then fitted in its
place, under a prior that is even in log frequency.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxspec.inference.cycles import lines, sinusoids
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.uneven import Uneven
from jaxspec.inference.cycles.waves import Freqs
from jaxspec.inference.cycles.whitening import Whitener

NEARLY = math.log(100)  # the log odds that rule a frequency out
_LIKENESS = 0.03  # the least share of a line's periodogram at an alias
_TRIED = 4  # the aliases that are fitted
_MOVES = 3  # of a line, in one round of the search


class Alias(NamedTuple):
    line: float
    rival: float
    log_odds: float  # against the rival


def _best(search: Search, found: Lines, index: int) -> Alias:
    whitener, fitted = found.whitener, found.fitted
    size, freq = 2 * whitener.length, fitted.freqs[index]
    own = np.arange(len(fitted.freqs)) == index
    y = fitted.only(~own).removed_from(search.y, whitener)
    window, power = (
        np.mean(np.abs(whitener.standardized(whitener.whiten(x), size)) ** 2, 0)
        for x in (y - fitted.removed_from(search.y, whitener), y)
    )
    tops = (power == ndimage.maximum_filter1d(power, 3)) & (window > _LIKENESS * window.max())
    sides, bins = np.nonzero(tops)
    freqs = ((1 - 2 * sides) * bins / size)[np.argsort(-power[sides, bins])]
    freqs = freqs[np.abs(freqs[:, None] - fitted.freqs).min(1) * whitener.length > 1]
    # The lowest is tried too, since on nearly even times it ties with very many.
    freqs = np.append(freqs[:_TRIED], freqs[np.argsort(np.abs(freqs))[:1]])
    line, *rivals = (sinusoids.fit(y, whitener, np.array([f])) for f in (freq, *freqs))

    def log_posterior(x: sinusoids.Sinusoids) -> float:
        outside = NEARLY * (abs(x.freqs[0]) > search.highest)
        level = line.statistic[0] / fitted.statistic[index]
        return x.statistic[0] / level - math.log(abs(x.freqs[0])) - outside

    rivals = [x for x in rivals if len(x.freqs) and abs(x.freqs[0] - freq) * whitener.length > 0.5]
    if not (rivals and len(line.freqs)):
        return Alias(freq, freq, math.inf)
    best = max(rivals, key=log_posterior)
    return Alias(freq, best.freqs[0], log_posterior(line) - log_posterior(best))


def _likeliest(search: Search, found: Lines, whitener: Whitener) -> Freqs:
    """The frequencies, with each significant line in turn moved to its best alias."""
    freqs, strongest = found.fitted.freqs.copy(), np.argsort(-found.fitted.statistic)
    for i in strongest[found.false_alarm[strongest] <= search.false_alarm]:
        fitted = sinusoids.fit(search.y, whitener, freqs)
        if len(fitted.freqs) < len(freqs):  # two have merged
            break
        alias = _best(search, found._replace(fitted=fitted, whitener=whitener), i)
        freqs[i] = alias.rival if alias.log_odds < 0 else freqs[i]
    return freqs


def settled(search: Search, found: Lines) -> Lines:
    """The significant lines at their likeliest aliases, before any more are looked for.

    A line at a wrong alias leaves a residue, which the continuum learns as a resonance and further
    lines take up. Both then favour that alias. So here the continuum keeps only its broad colour.
    """
    for _ in range(_MOVES):
        whitener, is_faint = found.whitener, np.all(found.false_alarm > search.false_alarm)
        if not isinstance(whitener, Uneven) or whitener.speed == 1 or is_faint:
            break
        freqs = _likeliest(search, found, whitener.smoothed())
        if np.array_equal(freqs, found.fitted.freqs):
            break
        found = lines.tested(search, whitener, freqs)
    return found


def resolved(search: Search, found: Lines) -> tuple[Lines, list[Alias]]:
    """The lines at their likeliest aliases; and the rivals of significant ones that stay likely."""

    def rivals(found: Lines) -> dict[int, Alias]:
        significant = np.flatnonzero(found.false_alarm <= search.false_alarm)
        return {i: _best(search, found, i) for i in significant.tolist()}

    aliases = rivals(found)
    if better := {i: x.rival for i, x in aliases.items() if x.log_odds < 0}:
        freqs = np.array([better.get(i, x) for i, x in enumerate(found.fitted.freqs)])
        moved = lines.tested(search, found.whitener, freqs)
        aliases = rivals(found := moved._replace(is_cut_short=found.is_cut_short))
    return found, [x for x in aliases.values() if x.log_odds < NEARLY]
