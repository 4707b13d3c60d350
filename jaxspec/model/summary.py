"""A model's facts and peaks, in plain words."""

import numpy as np
from jaxtyping import Float

from jaxspec.model.peaks import Peaks

_MOST_PEAKS = 8
_LISTED = 5
_UNITS = {"years": 365.2425 * 86_400, "days": 86_400, "hours": 3600, "min": 60}


def listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def places(flags: np.ndarray) -> str:
    """The flagged samples of a record, or of its segments."""
    found = np.argwhere(flags)
    names = [f"{x[-1]}" + (f" of segment {x[0]}" if len(x) > 1 else "") for x in found]
    return f"sample{'s' * (len(names) > 1)} {listing(names)}"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def period(frequency: float, seconds: bool) -> str:
    time = 1 / abs(frequency)
    if not seconds:
        return f"{time:.6g}"
    unit, size = next(((name, x) for name, x in _UNITS.items() if time >= 2 * x), ("s", 1))
    return f"{time / size:.5g} {unit}"


def describe(
    rows: dict[str, str],
    found: Peaks,
    prominence: Float[np.ndarray, " peaks"],
    variance: float,
    seconds: bool,
) -> str:
    """`seconds` tells that the frequencies are in hertz, so that the periods can have units."""
    rows, cycles = dict(rows), np.flatnonzero(found.frequency)
    for power in found.power[found.frequency == 0]:
        share = percent(power / variance)
        rows["slow change"] = f"a peak at zero frequency holds {share} of the variance"
    count = f"{len(cycles)}" + (", those that stand out most first" if len(cycles) > 1 else "")
    rows["peaks"] = count if len(cycles) else "none: no cycle stands out"
    table = [("frequency" + " (Hz)" * seconds, "period", "stands out", "width", "power", "share")]
    for i in cycles[np.argsort(-prominence[cycles], kind="stable")][:_MOST_PEAKS]:
        frequency, width, power = (float(x[i]) for x in found)
        where = f"{frequency:.6g}", period(frequency, seconds), f"{prominence[i]:.0f} dB"
        table.append((*where, f"{width:.3g}", f"{power:.4g}", percent(power / variance)))
    lines = [f"{name:<12} {value}" for name, value in rows.items()]
    if len(cycles):
        lines += ["{:>14}{:>15}{:>12}{:>11}{:>11}{:>11}".format(*cells) for cells in table]
    if len(cycles) > _MOST_PEAKS:
        lines.append(f"{'':<12} and {len(cycles) - _MOST_PEAKS} that stand out less")
    return "\n".join(lines)
