"""The cycles of one record: first its lines, and then the resonances in what they leave."""

from typing import NamedTuple

import numpy as np

from jaxspec.inference.cycles import (
    aliases,
    clusters,
    harmonics,
    lines,
    periodogram,
    resonances,
    rows,
    uneven,
    wandering,
)
from jaxspec.inference.cycles.continuum import NEIGHBOURS
from jaxspec.inference.cycles.even import Even
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.rows import Row
from jaxspec.inference.cycles.sinusoids import LEAST_CYCLES
from jaxspec.inference.cycles.whitening import Segments, Whitener
from jaxspec.inputs.layout import Records, without_flagged
from jaxspec.lines.weighing import is_searched
from jaxspec.model.fit import Fit

LEAST_FALSE_ALARM = 1e-9  # the tests cannot rank smaller ones, so those are 0 and go by power
RATES = "frequency", "frequency_error", "width", "width_error", "fundamental"  # of the columns
_LINES_SHARE = 0.75  # of the false alarms; the resonances have the rest
_DITHER = 1e-7  # white noise of this relative size gives a noise-free record a continuum
_LEAST_SPEED = 4.0  # off a grid, aliases are looked for up to twice the mean rate
_WANDER = 0.03  # bins
_LEAST_SCATTER = 0.2  # of the whitened record, which should be one


class Detection(NamedTuple):
    columns: dict[str, np.ndarray]  # the fields of `Row`, the amplitude and the fundamental
    least_amplitudes: dict[float, float]  # by frequency, if there is no cycle
    is_cut_short: bool  # whether the record may have more lines than are fitted at once
    aliases: list[aliases.Alias]  # that fit nearly as well as a listed line
    beyond: list[float]  # lines above the search, whose aliases lie within it


def _normalized(samples: Segments) -> tuple[Segments, np.ndarray, float]:
    """Without its mean, at unit size, and with zeros in its gaps; what was seen; and that size."""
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

    rest = periodogram.of(found.residual(search.y), whitener)
    modelled = rest._replace(power=rest.power[:, : int(rest.length / whitener.speed) // 2 + 1])
    tested = resonances.find(modelled, search.bandwidth, 1 - _LINES_SHARE, false_alarm)
    if bands := resonances.distinct(bands + tested):
        broad = [rows.of_resonance(x, bands, rest, whitener) for x in bands]
        return wandering.joined(listed, broad, search, likely)
    return listed


def _columns(listed: list[Row], size: float, whitener: Whitener) -> dict[str, np.ndarray]:
    """In the record's unit, the most significant first."""
    found = dict(zip(Row._fields, np.reshape(listed, (-1, len(Row._fields))).T, strict=True))
    found["false_alarm"] *= found["false_alarm"] >= LEAST_FALSE_ALARM
    order = np.lexsort((-found["power"], found["false_alarm"]))
    found = {name: x[order] * (size**2 if "power" in name else 1) for name, x in found.items()}
    freqs, power, errors = (
        found["frequency"],
        found["power"],
        found["frequency_error"] + found["width"] / 10,
    )
    squares = np.where(whitener.real & (freqs < 0.5), 2, 1) * power
    return found | {
        "fundamental": harmonics.fundamentals(freqs, errors, power, _WANDER / whitener.length),
        "amplitude": np.sqrt(squares),
        "amplitude_error": np.sqrt(squares) * found["power_error"] / (2 * power),
    }


def search_speed(records: Records, fmax: float) -> float:
    """Twice the highest frequency that a search by the exact likelihood covers, if it may."""
    span = records.timing.instants[-1]
    speed = 1.0 if records.clock.on_grid else max(2 * (fmax + NEIGHBOURS / span), _LEAST_SPEED)
    if speed * span > uneven.MAX_LENGTH:
        raise ValueError(
            f"the search would cover {speed * span / 2:.2g} frequencies, and the limit is "
            f"{uneven.MAX_LENGTH // 2:,}; lower fmax, or split the record at its long gaps"
        )
    return speed


def _prepared(records: Records, model: Fit, fmax: float) -> tuple[Segments, float, Whitener]:
    """The record as `_normalized` gives it, and its first whitener."""
    samples, model = without_flagged(records, model.outliers), model._continuum()
    present = is_searched(np.isfinite(samples))
    if not model._posterior.is_exact:
        y, seen, size = _normalized(samples[present])
        return y, size, Even(model, y, seen)
    instants, observed = records.timing.instants, np.ix_(present, records.timing.columns)
    y, seen, size = _normalized(samples[observed])
    errors = 0.0 if records.errors is None else np.asarray(records.errors)[observed] / size
    speed = search_speed(records, fmax)
    design = uneven.Design(instants, np.where(seen, errors, 0), speed)
    return y, size, uneven.Uneven(model, design, seen, size)


def _check_scatter(white: Segments, seen: np.ndarray) -> None:
    """Errors that are far too large leave the model nothing of the noise's colour to fit."""
    if (scatter := np.sqrt(np.mean(np.abs(white) ** 2, where=seen))) < _LEAST_SCATTER:
        raise ValueError(
            f"the record scatters far less than its errors, by a factor of {1 / scatter:.0f}; "
            "check their unit, or leave errors out"
        )


def detect(records: Records, model: Fit, false_alarm: float, fmax: float) -> Detection:
    """The cycles up to `fmax`, in cycles per step of the `model`, which is the record's own fit."""
    y, size, whitener = _prepared(records, model, fmax)
    speed, slowest, top = whitener.speed, LEAST_CYCLES / whitener.length, fmax / whitener.speed
    bandwidth = (top - slowest) * (1 if whitener.real else 2)
    search = Search(y, bandwidth, _LINES_SHARE * false_alarm, max(top, 0.5 / speed))
    own = model._lines
    known = (
        np.empty(0) if own is None else np.asarray(own.frequency)[np.asarray(own.power) > 0] / speed
    )
    if isinstance(whitener, Even):
        whitener = whitener.without_wild_ends(y, known[: lines.MAX_LINES])
    likely, least, rivals = lines.find(search, whitener, known, aliases.settled), {}, []
    if records.errors is not None and np.any(records.errors):
        _check_scatter(likely.residual(y), whitener.seen)
    if speed > 1:
        likely, rivals = aliases.resolved(search, likely)
    found = _significant(search, likely, false_alarm)
    listed = [x for x in found if slowest <= abs(x.frequency) <= top]
    if not listed:
        freqs = np.geomspace(min(5 * slowest, top / 4), 0.8 * top, 3)
        amplitudes = size * lines.least_amplitudes(search, likely, freqs)
        least = dict(zip(speed * freqs, amplitudes, strict=True))
    columns = _columns(listed, size, whitener)
    columns |= {name: speed * columns[name] for name in RATES}
    lines_listed = [x.frequency for x in listed]
    rivals = [
        x._replace(line=speed * x.line, rival=speed * x.rival)
        for x in rivals
        if x.line in lines_listed
    ]
    beyond = [speed * x.frequency for x in found if abs(x.frequency) > search.highest]
    return Detection(columns, least, likely.is_cut_short, rivals, beyond)
