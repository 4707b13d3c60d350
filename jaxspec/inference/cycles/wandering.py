"""A tone that dies away, or wanders by a few bins, is one cycle, with all its power.

The tests find it as a line, as a narrow resonance, or as both, and perhaps with side lines. Neither
a sinusoid nor an oscillator fits it, so its power is summed from the periodogram.
"""

import numpy as np
from scipy.signal import windows

from jaxspec.inference.cycles import lines, oscillator, rows
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.rows import Row
from jaxspec.inference.cycles.whitening import Segments, Whitener

# In bins: the widest resonance that may be such a tone; how far its side lines lie from it; and how
# far its power may be summed.
_NARROW, _SIDE_LINES, _REACHES = 3.0, 4.0, (12, 24, 48, 96)
_NEGLIGIBLE, _LEAKAGE = 0.005, 0.1  # of that power


def _summed(
    y: Segments, whitener: Whitener, freq: float, others: list[Row], tapered: float
) -> tuple[float, float]:
    """The power near this frequency, as far out as it adds up; and the background's, in 24 bins.

    The first is less the background and the `others`. This share of the record is `tapered`.
    """
    ramp, times, length = windows.tukey(1025, tapered), whitener.times, whitener.length
    taper = whitener.seen * np.interp(times, np.linspace(-1, times[-1] + 1, len(ramp)), ramp)
    offsets = np.arange(-2 * _REACHES[-1], 2 * _REACHES[-1] + 1)
    if whitener.real:
        offsets = offsets[np.abs(freq + offsets / length - 0.25) <= 0.25]
    own, unit = (
        np.mean(np.abs(whitener.analyse(x, f + offsets / length)) ** 2, 0)
        for x, f in ((taper * y, freq), (taper, 0))
    )
    found, background = 0.0, 0.0
    gain = (1 + whitener.real) / unit[np.abs(offsets) <= _REACHES[0]].sum()
    # Another resonance's power is too uncertain to subtract, so the sum stops short of it.
    room = min([1 / 8] + [abs(x.frequency - freq) / 1.5 for x in others if x.width]) * length
    for reach in (x for x in _REACHES if x == _REACHES[0] or x < room):
        near = np.abs(offsets) <= reach
        flanks = own[~near & (np.abs(offsets) <= 2 * reach)]
        background = np.median(flanks) / np.log(2) if len(flanks) else 0
        found = gain * np.sum(own[near] - background)
        found -= sum(x.power for x in others if abs(x.frequency - freq) * length < reach)
        if gain * np.sum(flanks - np.median(own) * 3) < _NEGLIGIBLE * found:
            break
    return found, gain * 2 * _REACHES[0] * background


def _power(y: Segments, whitener: Whitener, freq: float, others: list[Row]) -> float:
    """A taper would hide the start of a tone that dies away, so there is none unless much leaks."""
    (plain, leaked), (tapered, clean) = (_summed(y, whitener, freq, others, x) for x in (0, 0.5))
    return plain if leaked - clean < _LEAKAGE * tapered else tapered


def _as_line(row: Row, search: Search, likely: Lines) -> Row:
    """A resonance that is too narrow for the record to resolve is measured again, as a line."""
    length, known = likely.whitener.length, likely.fitted.freqs
    if row.width * length > 1.01 * oscillator.LEAST_WIDTH:
        return row
    others = known[np.abs(known - row.frequency) * length > 1]
    found = lines.tested(search, likely.whitener, np.append(row.frequency, others))
    distance = np.abs(found.fitted.freqs - row.frequency) * length
    return rows.of_lines(found)[distance.argmin()] if distance.min(initial=1) < 1 else row


def _within(found: list[Row], variance: float) -> list[Row]:
    """Powers that were measured one by one may overlap. The largest give up any excess."""
    powers = np.array([x.power for x in found])
    excess = max(powers.sum() - variance, 0)
    powers -= np.minimum(excess * powers**2 / np.sum(powers**2), powers / 2)
    return [x._replace(power=power) for x, power in zip(found, powers, strict=True)]


def joined(listed: list[Row], resonances: list[Row], search: Search, likely: Lines) -> list[Row]:
    """The `listed` lines and the `resonances`, with one row for each tone."""
    whitener, length = likely.whitener, likely.whitener.length
    narrow = [x for x in resonances if x.width * length < _NARROW]
    found, y = [x for x in resonances if x not in narrow], likely.fitted.only(np.zeros(0, int))
    y = y.removed_from(search.y, whitener)  # which leaves out only the trend
    for row in narrow:
        own = [x for x in listed if abs(x.frequency - row.frequency) * length < _SIDE_LINES]
        listed, chance = (
            [x for x in listed if x not in own],
            min(x.false_alarm for x in [row, *own]),
        )
        head = max(own, key=lambda x: x.power) if own else _as_line(row, search, likely)
        others = [x for x in [*listed, *resonances] if x is not row]
        has_mirror = whitener.real and abs(head.frequency - 0.25) > 0.25 - _SIDE_LINES / length
        power = head.power if has_mirror else _power(y, whitener, head.frequency, others)
        found.append(head._replace(power=max(power, head.power / 2), false_alarm=chance))
    steady = likely.fitted.only(np.isin(likely.fitted.freqs, [x.frequency for x in listed]))
    left = np.mean(np.abs(steady.removed_from(search.y, whitener)) ** 2, where=whitener.seen)
    return listed + _within(found, float(left))
