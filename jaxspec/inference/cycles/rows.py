"""The measurements of a cycle that was found, with their standard errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.inference.cycles import oscillator, periodogram
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.lines import Lines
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
    phase: float = math.nan
    phase_error: float = math.nan


def of_lines(found: Lines) -> list[Row]:
    """A line's statistic is a noncentral χ², which gives the bias and the variance of its power."""
    fitted, segments, z = found.fitted, len(found.fitted.trend), found.fitted.statistic
    power = np.stack([np.maximum(z - segments, 0), np.sqrt(np.maximum(2 * z - segments, segments))])
    power *= fitted.power() / z
    phase = np.angle(fitted.amplitudes[0, 0]), fitted.phase_errors
    return list(
        map(Row, fitted.freqs, fitted.errors, 0 * z, 0 * z, *power, found.false_alarm, *phase)
    )


def of_resonance(band: Band, others: list[Band], rest: Periodogram, whitener: Whitener) -> Row:
    """Its fit reaches at most halfway to the next one."""
    halves = np.array([(x.centre + band.centre) / 2 for x in others if x.side == band.side])
    low = halves[halves < band.centre].max(initial=0)
    high = halves[halves > band.centre].min(initial=rest.length)

    options = {"length": rest.length, "real": whitener.real}

    def fit(centre: float, width: float) -> oscillator.Oscillator:
        reach, looks = max(_WIDTHS * width, NEIGHBOURS / 2), rest.looks(int(max(2 * width, 2)))
        ends = max(low, centre - reach), min(high, centre + reach)
        power = rest.power[band.side, bins := periodogram.bins_between(*ends, rest.length)]
        return oscillator.fit(bins, power, centre, width, **options, looks=looks)

    fitted = fit(band.centre, band.width)
    for _ in range(2):  # the bins that are fitted follow the width
        fitted = fit(*fitted.values[:2])
    centre = fitted.values[0]
    sign = 1 - 2 * band.side
    observed = whitener.gram(np.array([sign * centre / rest.length]))[1][0]
    units = [rest.length, rest.length, observed]
    values, errors = np.stack([fitted.values, fitted.errors]) / units
    return Row(
        sign * values[0], errors[0], values[1], errors[1], values[2], errors[2], band.false_alarm
    )
