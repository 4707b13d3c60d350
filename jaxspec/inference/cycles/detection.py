"""The cycles of one record: first its lines, and then the resonances in what they leave."""

from typing import NamedTuple

import numpy as np

from jaxspec.inference.cycles import clusters, harmonics, lines, periodogram, resonances, rows
from jaxspec.inference.cycles.even import Even
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.rows import Row
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES
from jaxspec.inference.cycles.whitening import Segments
from jaxspec.model.fit import Fit

LEAST_FALSE_ALARM = 1e-9  # the tests cannot rank smaller ones, so those are 0 and go by power
_LINES_SHARE = 0.75  # of the false alarms; the resonances have the rest
_DITHER = 1e-7  # white noise of this relative size gives a noise-free record a continuum
_WANDER = 0.03  # bins; real cycles are not so steady that their harmonics agree to less


class Detection(NamedTuple):
    columns: dict[str, np.ndarray]  # the fields of `Row`, and "fundamental"
    least_amplitudes: dict[float, float]  # by frequency, if there is no cycle
    is_cut_short: bool  # whether the record may have more lines than are fitted at once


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


def _significant(search: Search, likely: Lines, false_alarm: float) -> list[Row]:
    """Each test's probability is divided by its share, which is a weighted Bonferroni bound."""
    found = likely._replace(false_alarm=likely.false_alarm / _LINES_SHARE)
    found, bands = clusters.resolved(found.only(found.false_alarm <= false_alarm), search.y)
    listed, whitener = rows.of_lines(found), found.whitener

    left = found.fitted.removed_from(search.y, whitener)
    rest = periodogram.of(whitener.whiten(left), whitener)
    tested = resonances.find(rest, search.bandwidth, 1 - _LINES_SHARE, false_alarm)
    if bands := resonances.distinct(bands + tested):
        extended = whitener.extended(left, 2 * whitener.length)
        broad = [rows.of_resonance(x, bands, rest, extended, whitener) for x in bands]
        listed += rows.unresolved_as_lines(broad, search, likely)
    return listed


def _columns(listed: list[Row], size: float, length: int) -> dict[str, np.ndarray]:
    """In the record's unit, the most significant first."""
    found = dict(zip(Row._fields, np.reshape(listed, (-1, len(Row._fields))).T, strict=True))
    found["false_alarm"] *= found["false_alarm"] >= LEAST_FALSE_ALARM
    order = np.lexsort((-found["power"], found["false_alarm"]))
    found = {name: x[order] * (size**2 if "power" in name else 1) for name, x in found.items()}
    doubt = found["frequency_error"] + found["width"] / 10 + _WANDER / length
    return found | {"fundamental": harmonics.fundamentals(found["frequency"], doubt)}


def detect(samples: Segments, model: Fit, false_alarm: float, fmax: float) -> Detection:
    """The cycles up to `fmax`. `model` is the record's own fit."""
    (y, seen, size), length = _normalized(samples), samples.shape[1]
    slowest = LEAST_CYCLES / length
    bandwidth = (fmax - slowest) * (2 if np.iscomplexobj(y) else 1)
    search = Search(y, bandwidth, _LINES_SHARE * false_alarm)
    likely, least = lines.find(search, Even(model, y, seen)), {}
    found = _significant(search, likely, false_alarm)
    listed = [x for x in found if slowest <= abs(x.frequency) <= fmax]
    if not listed:
        freqs = np.geomspace(min(5 * slowest, fmax / 4), 0.8 * fmax, 3)
        least = dict(zip(freqs, size * lines.least_amplitudes(search, likely, freqs), strict=True))
    return Detection(_columns(listed, size, length), least, likely.is_cut_short)
