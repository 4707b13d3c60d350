"""A tone that dies away, or wanders by a few bins, is one cycle, with all its power.

The tests find it as a line, as a narrow resonance, or as both, and perhaps with side lines. Neither
a sinusoid nor an oscillator fits it, and whitening hides the ringing that a record starts with. So
the power of any such peak that towers over its background is read from the default's curve.
"""

import numpy as np
from jaxtyping import Float

from jaxspec.inference.cycles import lines, oscillator, rows
from jaxspec.inference.cycles.lines import Lines, Search
from jaxspec.inference.cycles.rows import Row
from jaxspec.model import bins

# In bins: the widest resonance that may be such a tone, and how far its side lines lie from it.
_NARROW, _SIDE_LINES = 3.0, 4.0
_REACH, _WIDTHS = 64, 12  # a peak's power is summed over so many bins each way, or of its widths
_TOWERING = 2.0, 4.0  # that sum over the background's; the curve's weight rises from zero to one


def _as_line(row: Row, search: Search, likely: Lines) -> Row:
    """A resonance that is too narrow for the record to resolve is measured again, as a line."""
    length, known = likely.whitener.length, likely.fitted.freqs
    if row.width * length > 1.01 * oscillator.LEAST_WIDTH:
        return row
    others = known[np.abs(known - row.frequency) * length > 1]
    found = lines.tested(search, likely.whitener, np.append(row.frequency, others))
    distance = np.abs(found.fitted.freqs - row.frequency) * length
    return rows.of_lines(found)[distance.argmin()] if distance.min(initial=1) < 1 else row


def _from_curve(
    row: Row, found: list[Row], curve: Float[np.ndarray, " bins"], length: int, real: bool
) -> Row:
    """`curve` has the power in each bin round the circle. The sum runs from valley to valley."""
    centre, size, valleys = round(row.frequency * length), len(curve), []
    others = np.array([round(x.frequency * length) for x in found if x is not row])
    for side, end in (-1, centre), (1, size // 2 - centre):
        reach = min(max(_REACH, round(_WIDTHS * row.width * length)), end if real else size // 2)
        reach = np.min(side * (others - centre) % size, initial=max(reach, 0)).astype(int)
        places = centre + side * np.arange(reach + 1)
        valleys.append(places[curve[places % size].argmin()])
    peak = curve[np.arange(valleys[0], valleys[1] + 1) % size]
    background = np.geomspace(peak[0], peak[-1], len(peak))
    weight = np.interp(peak.sum() / background.sum(), _TOWERING, [0, 1])
    own = (1 + real) * np.sum(peak - peak.min())
    return row._replace(power=weight * own + (1 - weight) * row.power)


def joined(listed: list[Row], resonances: list[Row], search: Search, likely: Lines) -> list[Row]:
    """The `listed` lines and the `resonances`, with one row for each tone."""
    whitener, length, found = likely.whitener, likely.whitener.length, []
    for row in resonances:
        if row.width * length < _NARROW:
            own = [x for x in listed if abs(x.frequency - row.frequency) * length < _SIDE_LINES]
            listed = [x for x in listed if x not in own]
            head = max(own, key=lambda x: x.power) if own else _as_line(row, search, likely)
            power = sum(x.power for x in [row, *own]) if own else head.power
            row = head._replace(power=power, false_alarm=min(x.false_alarm for x in [row, *own]))
        found.append(row)
    steady = likely.fitted.only(np.isin(likely.fitted.freqs, [x.frequency for x in listed]))
    left, size = steady.removed_from(search.y, whitener), round(length / whitener.speed)
    b = np.asarray(whitener.refitted(left).model.b)
    curve = bins.on_grid(b, size, bins.Bins(size, onesided=False))[1]
    # A model of the exact likelihood need not have the record's variance.
    curve *= min(np.mean(np.abs(left) ** 2, where=whitener.seen) / curve.sum(), 1)
    return listed + [_from_curve(x, found, curve, length, whitener.real) for x in found]
