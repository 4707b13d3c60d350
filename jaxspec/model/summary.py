"""A model's facts and peaks, laid out as text."""

import math

from jaxspec.model.peaks import Peaks

_MOST_PEAKS = 8


def describe(rows: dict[str, str], found: Peaks) -> str:
    lines = [f"{name:<20} {value}" for name, value in rows.items()]
    peaks = list(zip(*found, strict=True))
    if not peaks:
        return "\n".join([*lines, f"{'peaks':<20} none"])
    lines.append(f"{'peaks':<8}{'frequency':>13}{'period':>13}{'width':>13}{'power':>13}")
    for frequency, width, power in peaks[:_MOST_PEAKS]:
        period = 1 / abs(frequency) if frequency else math.inf
        lines.append(f"{'':<8}{frequency:>13.6g}{period:>13.6g}{width:>13.3g}{power:>13.4g}")
    if len(peaks) > _MOST_PEAKS:
        lines.append(f"{'':<12}and {len(peaks) - _MOST_PEAKS} lower")
    return "\n".join(lines)
