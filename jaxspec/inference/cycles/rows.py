"""The measurements of a cycle that was found, with their standard errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.inference.cycles import lines, oscillator, periodogram
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.periodogram import Periodogram
from jaxspec.inference.cycles.resonances import Band
from jaxspec.inference.cycles.whitening import Whitener

_WIDTHS = 8.0  # a resonance is fitted over this many of its widths on each side


class Row(NamedTuple):
    frequency: float
    frequency_error: float
    width: float
    width_error: float
    power: float
    power_error: float
    false_alarm: float


def of_line(found: Lines, index: int) -> Row:
    """Its statistic is a noncentral χ², which gives the bias and the variance of its power."""
    fitted, segments = found.fitted, len(found.fitted.trend)
    z = fitted.statistic[index]
    noise = fitted.power()[index] / z
    power = noise * max(z - segments, 0), noise * math.sqrt(max(2 * z - segments, segments))
    return Row(fitted.freqs[index], fitted.errors[index], 0, 0, *power, found.false_alarm[index])


def of_resonance(band: Band, others: list[Band], rest: Periodogram, whitener: Whitener) -> Row:
    """Its fit reaches at most halfway to the next one."""
    halves = np.array([(x.centre + band.centre) / 2 for x in others if x.side == band.side])
    low = halves[halves < band.centre].max(initial=0)
    high = halves[halves > band.centre].min(initial=rest.length)

    def fit(centre: float, width: float, *_: float) -> oscillator.Oscillator:
        reach = max(_WIDTHS * width, NEIGHBOURS / 2)
        bins = periodogram.bins_between(
            max(low, centre - reach), min(high, centre + reach), rest.length
        )
        options = {"length": rest.length, "real": len(rest.power) == 1}
        worth = rest.worth(int(max(2 * width, 2)))
        return oscillator.fit(
            bins, rest.power[band.side, bins], centre, width, **options, worth=worth
        )

    fitted = fit(band.centre, band.width)
    for _ in range(2):  # the bins that are fitted follow the width
        fitted = fit(*fitted.values)
    centre = fitted.values[0]
    sign = 1 - 2 * band.side
    observed = whitener.gram(np.array([sign * centre / rest.length]))[1][0]
    values, errors = np.stack([fitted.values, fitted.errors]) / [rest.length, rest.length, observed]
    return Row(
        sign * values[0], errors[0], values[1], errors[1], values[2], errors[2], band.false_alarm
    )


def unresolved_as_lines(rows: list[Row], search: Search, likely: Lines) -> list[Row]:
    """A resonance that is too narrow for the record to resolve is measured again, as a line."""
    length, known = search.y.shape[1], likely.fitted.freqs
    narrow = [x for x in rows if x.width * length < 1.01 * oscillator.LEAST_WIDTH]
    if not narrow:
        return rows
    freqs = np.array([x.frequency for x in narrow])
    others = known[np.abs(known[:, None] - freqs).min(1) * length > 1]
    found = lines.tested(search, likely.whitener, np.append(freqs, others))

    def measured(row: Row) -> Row:
        distance = np.abs(found.fitted.freqs - row.frequency) * length
        if row not in narrow or distance.min(initial=1) >= 1:
            return row
        return of_line(found, int(distance.argmin()))._replace(false_alarm=row.false_alarm)

    return list(map(measured, rows))
