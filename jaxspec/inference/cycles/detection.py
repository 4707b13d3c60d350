"""The cycles of one record: first its lines, and then the resonances in what they leave."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.inference.cycles import (
    continuum,
    harmonics,
    lines,
    oscillator,
    periodogram,
    resonances,
    waves,
)
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.periodogram import Periodogram
from jaxspec.inference.cycles.resonances import Band
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES
from jaxspec.inference.cycles.whitening import Segments, Whitener
from jaxspec.model.fit import Fit

LEAST_FALSE_ALARM = 1e-9  # the tests cannot rank smaller ones, so those are 0 and go by power
_LINES_SHARE = 0.75  # of the false alarms; the resonances have the rest
_DITHER = 1e-7  # white noise of this relative size gives a noise-free record a continuum
_CLUSTER = 8.0  # bins; lines that are closer may be the tops of one resonance
_PRICE = 4.0  # the prior log odds against an oscillator, and against each line on top of one
_WIDTHS = 8.0  # a resonance is fitted over this many of its widths on each side
_WANDER = 0.03  # bins; real cycles are not so steady that their harmonics agree to less


class Table(NamedTuple):
    """One row for each cycle, in cycles per sample."""

    frequency: Float[np.ndarray, " k"]
    frequency_error: Float[np.ndarray, " k"]
    width: Float[np.ndarray, " k"]
    width_error: Float[np.ndarray, " k"]
    power: Float[np.ndarray, " k"]
    power_error: Float[np.ndarray, " k"]
    false_alarm: Float[np.ndarray, " k"]
    fundamental: Float[np.ndarray, " k"]


class Detection(NamedTuple):
    table: Table
    least_amplitudes: dict[float, float]  # by frequency, if the table is empty
    is_cut_short: bool  # whether the record has more lines than are fitted at once


def _bins(low: float, high: float, length: int) -> np.ndarray:
    return np.arange(max(1, np.ceil(low)), min(length // 2, high) + 0.5, dtype=int)


def _clusters(places: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(places)
    breaks = (np.diff(places[order]) > _CLUSTER) | (np.diff(np.sign(places[order])) != 0)
    return np.split(order, np.flatnonzero(breaks) + 1) if len(order) else []


def _as_resonance(found: Lines, members: np.ndarray, rest: np.ndarray) -> Band | None:
    """The resonance that explains a cluster of lines better than they do, if there is one.

    The rivals are an oscillator alone, the lines alone, and the lines on top of an oscillator. Each
    line pays the Occam factor of its amplitudes and its frequency.
    """
    whitener, fitted, (segments, sides, _) = found.whitener, found.fitted.only(members), rest.shape
    length, side = whitener.length, periodogram.side_of(fitted.freqs[0])
    places = np.abs(fitted.freqs) * length
    bins = _bins(places.min() - NEIGHBOURS / 2, places.max() + NEIGHBOURS / 2, length)
    freqs, without = (1 - 2 * side) * bins / length, rest[:, side, bins]
    leakage = waves.inner_products(freqs, fitted.freqs, 0, length)[0] / np.sqrt(length)
    leakage *= fitted.observed * whitener.response(fitted.freqs) / whitener.response(freqs)[:, None]
    centre = min(np.average(places, weights=fitted.power()), bins[-1])
    both = without + fitted.amplitudes[:, 0] @ leakage.T, without
    powers, options = np.mean(np.abs(both) ** 2, 1), {"length": length, "real": sides == 1}
    whole, apart = (oscillator.fit(bins, x, centre, 2.0, **options, worth=segments) for x in powers)
    plain = segments * continuum.power_law(powers[1:], continuum.warped(freqs)[None])[1][0]
    z = fitted.statistic
    price = np.sum(segments * (np.log1p(z / segments) + 1) + np.log(z) / 2 + 1)
    as_lines = price + min(plain, apart.misfit + _PRICE * (1 + len(z)))
    if as_lines < whole.misfit + _PRICE:
        return None
    centre, width, _ = whole.values
    return Band(side, centre, max(width, 2), found.false_alarm[members].min() / _LINES_SHARE)


def _measured(band: Band, others: list[Band], rest: Periodogram, whitener: Whitener) -> list[float]:
    """The row of a resonance. Its fit reaches at most halfway to the next one."""
    halves = np.array([(x.centre + band.centre) / 2 for x in others if x.side == band.side])
    low = halves[halves < band.centre].max(initial=0)
    high = halves[halves > band.centre].min(initial=rest.length)
    (centre, width), real = band[1:3], len(rest.power) == 1
    for _ in range(3):
        reach = max(_WIDTHS * width, NEIGHBOURS / 2)
        bins = _bins(max(low, centre - reach), min(high, centre + reach), rest.length)
        worth = rest.worth(int(max(2 * width, 2)))
        fitted = oscillator.fit(
            bins,
            rest.power[band.side, bins],
            centre,
            width,
            length=rest.length,
            real=real,
            worth=worth,
        )
        centre, width, _ = fitted.values
    sign = 1 - 2 * band.side
    observed = whitener.gram(np.array([sign * centre / rest.length]))[1][0]
    values, errors = np.stack([fitted.values, fitted.errors]) / [rest.length, rest.length, observed]
    return [
        sign * values[0],
        errors[0],
        values[1],
        errors[1],
        values[2],
        errors[2],
        band.false_alarm,
    ]


def _line_rows(found: Lines) -> np.ndarray:
    fitted, segments = found.fitted, len(found.fitted.trend)
    z, zero = fitted.statistic, np.zeros_like(fitted.freqs)
    unit = fitted.power() / z  # what the noise adds to the power, for each segment
    power = (
        unit * np.maximum(z - segments, 0),
        unit * np.sqrt(np.maximum(2 * z - segments, segments)),
    )
    return np.stack(
        [fitted.freqs, fitted.errors, zero, zero, *power, found.false_alarm / _LINES_SHARE], 1
    )


def _as_lines(search: Search, likely: Lines, rows: np.ndarray) -> np.ndarray:
    """New rows for these resonances, which are too narrow to be anything but lines."""
    apart = np.abs(likely.fitted.freqs[:, None] - rows[:, 0]).min(1) * search.y.shape[1] > 1
    found = lines.tested(search, likely.whitener, np.append(rows[:, 0], likely.fitted.freqs[apart]))
    distance = np.abs(found.fitted.freqs[:, None] - rows[:, 0]) * search.y.shape[1]
    line, row = np.nonzero((distance < 1) & (distance == distance.min(0, initial=np.inf)))
    return _line_rows(found.only(line)._replace(false_alarm=_LINES_SHARE * rows[row, -1]))


def _rows(search: Search, likely: Lines, false_alarm: float) -> np.ndarray:
    found = likely.only(likely.false_alarm <= search.false_alarm)
    whitener, length = found.whitener, search.y.shape[1]
    rest = periodogram.coefficients(found.residual(search.y), whitener, length)
    bands, kept = [], np.ones(len(found.false_alarm), bool)
    for members in _clusters(found.fitted.freqs * length):
        if band := _as_resonance(found, members, rest):
            bands.append(band)
            kept[members] = False
    found, share = found.only(kept), 1 - _LINES_SHARE

    left = periodogram.of(found.residual(search.y), whitener)
    tested = resonances.find(left, search.bandwidth, share * false_alarm)
    bands += [x._replace(false_alarm=x.false_alarm / share) for x in tested]
    bands = resonances.distinct(bands)
    rows = np.reshape([_measured(x, bands, left, whitener) for x in bands], (-1, 7))
    unresolved = rows[:, 2] * length < 1.01 * oscillator.LEAST_WIDTH
    narrow = [_as_lines(search, likely, rows[unresolved])] if unresolved.any() else []
    return np.vstack([_line_rows(found), *narrow, rows[~unresolved]])


def _normalized(samples: Segments) -> tuple[Segments, np.ndarray, float]:
    """Without its mean, at unit size, and with zeros in its gaps; what was seen; and that size."""
    samples = samples[np.isfinite(samples).any(1)]
    seen = np.isfinite(samples)
    y = np.where(seen, samples - np.mean(samples, 1, where=seen, keepdims=True), 0)
    size = float(np.abs(y).max())
    if not 1e-140 < size < 1e140:
        raise ValueError(
            f"float64 cannot hold the powers of a record of size {size:.0e}; rescale it"
        )
    noise = np.random.default_rng(0).standard_normal(y.shape)
    return seen * (y / size + _DITHER * noise), seen, size


def detect(samples: Segments, model: Fit, false_alarm: float, fmax: float) -> Detection:
    """The cycles up to `fmax`, the most significant first. `model` is the record's own fit."""
    (y, seen, size), length = _normalized(samples), samples.shape[1]
    slowest = LEAST_CYCLES / length
    bandwidth = (fmax - slowest) * (2 if np.iscomplexobj(y) else 1)
    search = Search(y, seen, bandwidth, _LINES_SHARE * false_alarm)
    found = lines.find(search, model)
    rows = _rows(search, found, false_alarm)
    rows = rows[(np.abs(rows[:, 0]) <= fmax) & (np.abs(rows[:, 0]) >= slowest)]
    rows[rows[:, 6] < LEAST_FALSE_ALARM, 6] = 0
    rows = rows[np.lexsort((-rows[:, 4], rows[:, 6]))]
    rows[:, 4:6] *= size**2
    fundamental = harmonics.fundamentals(
        rows[:, 0], rows[:, 1] + rows[:, 2] / 10 + _WANDER / length
    )
    least = {}
    if not len(rows):
        freqs = np.geomspace(min(5 * slowest, fmax / 4), 0.8 * fmax, 3)
        least = dict(zip(freqs, size * lines.least_amplitudes(search, found, freqs), strict=True))
    return Detection(
        Table(*rows.T, fundamental), least, len(found.false_alarm) > 0.9 * lines.MAX_LINES
    )
