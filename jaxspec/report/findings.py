"""The sentences for what the check of a model found. Summaries and warnings share them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Int

from jaxspec.model.findings import Findings

if TYPE_CHECKING:
    from jaxspec.channels.model import ChannelFit
    from jaxspec.model.fit import Fit

_MAX_LISTED = 5

Naming = Callable[[Any], str]  # the name of a series, from its index


def listing(items: list[str], count: int = 0) -> str:
    """The first few items. `count` is the number of all, if not all are given."""
    rest = max(count, len(items)) - len(items[:_MAX_LISTED])
    return ", ".join(items[:_MAX_LISTED]) + f" and {rest} more" * (rest > 0)


def _of_segment(segment: int) -> str:
    return f" of segment {segment}" * (segment >= 0)


def places(flags: Bool[np.ndarray, "*segments N"]) -> str:
    """The flagged samples of a record, or of its segments. A run of them is given by its ends."""
    edges = np.argwhere(np.diff(np.atleast_2d(flags), prepend=False, append=False))
    names = [
        f"{start}"
        + f" to {end - 1}" * (end > start + 1)
        + _of_segment(row if flags.ndim > 1 else -1)
        for (row, start), (_, end) in zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)
    ]
    return f"sample{'s' * bool(flags.sum() > 1)} {listing(names)}"


def _glitch_places(found: Findings) -> str:
    names = [f"{x}{_of_segment(row)}" for row, x in sorted(found.places.tolist()) if x >= 0]
    return f"sample{'s' * bool(found.glitches > 1)} {listing(names, int(found.glitches))}"


def sentences(model: "Fit | ChannelFit", name: Naming) -> dict[str, str]:
    """One sentence for each kind of finding, on all the series that have it."""
    assert model._findings is not None  # only a fit in the making has none
    found, searched = model._findings.of(...), model.outliers is not None

    def where(values: Int[np.ndarray, "*series"]) -> str:
        return f"{listing(list(map(name, np.argwhere(values))))}: " if values.ndim else ""

    def size(values: Int[np.ndarray, "*series"]) -> str:
        return f"{'up to' if np.count_nonzero(values) > 1 else 'about'} {values.max()}"

    said = {}
    if (glitches := found.glitches).any():
        rows = np.argwhere(glitches)
        each = [(i, _glitch_places(found.of(tuple(i)))) for i in rows[:_MAX_LISTED]]
        named = [f"{name(i)} ({text})" if len(i) else text for i, text in each]
        advice = (
            "set them to NaN"
            if searched
            else 'pass outliers="gaps" (--outliers on the command line)'
        )
        said["glitches"] = (
            "a few samples dominate the fit, and raise the spectrum by "
            f"{size(found.glitch_decibels)} dB: {listing(named, len(rows))}; "
            f"if they are glitches, {advice}"
        )
    if (loudness := found.loudness_decibels).any():
        said["loudness"] = (
            f"{where(loudness)}the loudness varies, so the spectrum is an average that lies "
            f"{size(loudness)} dB above the quieter half of the record; fit loud and quiet "
            "stretches apart, or use a spectrogram"
        )
    if (trend := found.trend_percent).any():
        has_lines = (lines := getattr(model, "_lines", None)) is not None and np.any(
            np.asarray(lines.power)
        )
        said["trend"] = (
            f"{where(trend)}a trend holds {size(trend)}% of the variance"
            f"{' that is not in lines' * bool(has_lines)}, and raises the lowest frequencies; "
            'pass detrend="linear" (--detrend linear on the command line)'
        )
    if (lag := found.lag).any():
        said["correlation"] = (
            f"{where(lag)}the prediction errors still correlate at a lag of {lag.max()}, so the "
            f"spectrum misses some detail; raise order from {model.order} (--order on the command "
            "line)"
        )
    return said
