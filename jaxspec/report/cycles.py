"""The table of tested cycles, as text and as HTML, and their labels in a plot."""

import math
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspec.inference.cycles.aliases import Alias
from jaxspec.inference.cycles.detection import LEAST_FALSE_ALARM, RATES
from jaxspec.inputs.clock import Shown
from jaxspec.model.fit import Fit
from jaxspec.report import plots, summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = (
    *("frequency", "frequency_error", "period", "power", "power_error", "width", "width_error"),
    *(
        "is_line",
        "false_alarm",
        "fundamental",
        "amplitude",
        "amplitude_error",
        "phase",
        "phase_error",
    ),
)
_HEADER = "period", "kind", "power", "width", "false alarm"
MAX_ROWS, _MAX_LABELS = 30, 10

Columns = dict[str, np.ndarray]


class Context(NamedTuple):
    """What a table of cycles is shown with. Its frequencies are in cycles per step."""

    model: Fit
    fs: float
    false_alarm: float
    least_amplitudes: dict[float, float]  # by frequency, if no cycle was found
    aliases: list[Alias]
    beyond: list[float]  # lines above the search

    @property
    def shown(self) -> Shown:
        return self.model._clock.shown(self.fs)

    def converted(self, columns: Columns) -> Columns:
        """In the unit that is shown."""
        return columns | {name: columns[name] * (self.shown.fs / self.fs) for name in RATES}

    def period(self, frequency: float, precision: float) -> str:
        """Of a frequency in cycles per step, which has this relative precision."""
        fs, _, tick = self.shown
        return summary.period(frequency * fs, abs(frequency) * fs * precision, tick)

    def notes(self) -> list[str]:
        """On aliases."""
        notes = [
            f"the period {self.period(x.line, 1e-4)} has an alias, {self.period(x.rival, 1e-4)}, "
            f"that fits nearly as well (the odds are {max(math.exp(x.log_odds), 1):.0f} to 1)"
            for x in self.aliases
        ]
        if periods := ", ".join(self.period(x, 1e-4) for x in self.beyond):
            notes.append(f"a cycle lies above the search, at a period of {periods}; raise fmax")
        return notes


def with_error(value: float, error: float) -> str:
    """Both to the place of the error's first digit, or of its second after a 1 or a 2."""
    place = math.floor(math.log10(error / 3))
    first = math.floor(math.log10(max(abs(value), error)))
    shift = 0 if -5 < first < 6 else first
    pair = (f"{round(x, -place) / 10.0**shift:.{max(shift - place, 0)}f}" for x in (value, error))
    return ("({} ± {})e" + f"{shift:+03d}" if shift else "{} ± {}").format(*pair)


def _place(frequency: float, error: float, tick: float) -> list[str]:
    """A frequency and its period."""
    time, unit = summary.in_natural_unit(1 / abs(frequency), tick)
    return [with_error(frequency, error), with_error(time, time * error / abs(frequency)) + unit]


def _cells(row: dict[str, float], tick: float) -> list[str]:
    frequency, error, chance = row["frequency"], row["frequency_error"], row["false_alarm"]
    number = round(frequency / row["fundamental"])
    kind = "line" if row["is_line"] else "resonance"
    return [
        *_place(frequency, error, tick),
        f"  harmonic {number}" if number > 1 else kind,
        with_error(row["power"], row["power_error"]),
        "" if row["is_line"] else with_error(row["width"], row["width_error"]),
        f"{chance:.1g}" if chance else f"<{LEAST_FALSE_ALARM:g}",
    ]


def _unlisted(columns: Columns, members: np.ndarray, tick: float) -> list[str]:
    """The row of a fundamental that only its harmonics show."""
    base = float(columns["fundamental"][members[0]])
    precision = math.hypot(*(columns["frequency"] / columns["frequency_error"])[members])
    return [*_place(base, abs(base) / precision, tick), "fundamental", "not seen", "", ""]


def _table(columns: Columns, context: Context, most: int) -> list[list[str]]:
    """The header and the `most` significant cycles, with each harmonic under its fundamental."""
    columns, tick = context.converted(columns), context.shown.tick
    freqs, bases = columns["frequency"], columns["fundamental"]
    rows = [[summary.frequency_header(context.shown), *_HEADER]]
    for base in dict.fromkeys(bases[:most]):
        members = np.flatnonzero(bases == base)
        if base not in freqs:
            rows.append(_unlisted(columns, members, tick))
        shown = members[(members < most) | (freqs[members] == base)]
        for i in shown[np.argsort(np.abs(freqs[shown]))]:
            rows.append(_cells({name: float(x[i]) for name, x in columns.items()}, tick))
    return rows


def _caption(columns: Columns, context: Context, most: int) -> str:
    count, level = (
        len(columns["frequency"]),
        f"at a false-alarm probability of {context.false_alarm:g}",
    )
    if count:
        cut = f"; the {most} most significant are shown" * (count > most)
        return f"{count} cycle{'s' * (count > 1)} {level}, with standard errors{cut}"
    limits = [
        f"{summary.rounded(x, x / 10)} at a period of {context.period(f, 0.1)}"
        for f, x in context.least_amplitudes.items()
    ]
    return (
        f"No cycle {level}. A sinusoid would be found half the time if its amplitude were "
        f"{', '.join(limits[:-1])}, or {limits[-1]}."
    )


def text(columns: Columns, context: Context, most: int) -> str:
    rows = _table(columns, context, most) if len(columns["frequency"]) else []
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(
        [_caption(columns, context, most), *lines, *(f"Note: {x}." for x in context.notes())]
    )


def html(columns: Columns, context: Context) -> str:
    caption = f"<p>{escape(_caption(columns, context, MAX_ROWS))}</p>"
    notes = "".join(f"<p>Note: {escape(x)}.</p>" for x in context.notes())
    if not len(columns["frequency"]):
        return caption + notes
    header, *body = _table(columns, context, MAX_ROWS)

    def row(tag: str, cells: list[str]) -> str:
        style = 'style="text-align: left; white-space: pre; padding: 0.2em 0.6em"'
        return f"<tr>{''.join(f'<{tag} {style}>{escape(x)}</{tag}>' for x in cells)}</tr>"

    rows = "".join(row("td", x) for x in body)
    return f"{caption}<table><thead>{row('th', header)}</thead><tbody>{rows}</tbody></table>{notes}"


def label(ax: "Axes", columns: Columns, context: Context) -> "Axes":
    """Mark each cycle above the curve, and name those of the most significant that have room."""
    columns = context.converted(columns)
    curve, freqs, errors = ax.lines[-1], columns["frequency"], columns["frequency_error"]
    grid, decibels = (np.asarray(x) for x in curve.get_data())
    low, high = ax.get_ylim()
    reach, on_curve = 2 * (grid[1] - grid[0]) + columns["width"], freqs.clip(grid[0], grid[-1])
    tops = [decibels[np.abs(grid - f) <= x].max() for f, x in zip(on_curve, reach, strict=True)]
    heights = np.array(tops) + (high - low) / 30
    for line, marker in ((True, "v"), (False, "o")):
        if (kind := columns["is_line"] == line).any():
            style = {"color": "C3", "markersize": 4, "label": "line" if line else "resonance"}
            ax.plot(freqs[kind], heights[kind], marker, **style)
    ax.set_ylim(low, max(high, heights.max(initial=low) + (high - low) / 4))
    scale = np.log if ax.get_xscale() == "log" else np.asarray
    places, named = scale(freqs) / np.ptp(scale(np.append(grid, freqs))), []
    for i, (freq, error) in enumerate(zip(freqs, errors, strict=True)):
        if len(named) < _MAX_LABELS and all(abs(places[i] - places[j]) > 0.02 for j in named):
            period = summary.period(freq, max(error, abs(freq) / 1000), context.shown.tick)
            style = {"textcoords": "offset points", "rotation": 90, "ha": "center", "size": "small"}
            ax.annotate(period, (freq, heights[i]), (0, 6), **style)
            named.append(i)
    if len(freqs):
        ax.legend(title="cycles, by period", title_fontsize="small", **plots.LEGEND_ABOVE)
    return ax
