"""The summary and the plot of a model of several channels."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxspec.channels.bins import Binned
from jaxspec.inputs import checks
from jaxspec.inputs.clock import Shown
from jaxspec.model import bins
from jaxspec.report import findings, plots, summary, times
from jaxspec.runtime.status import lacks_estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxspec.channels.model import ChannelFit

_MAX_PAIRS, _MAX_PANELS = 8, 8
_SURE = 0.999  # the level of the band that a listed link must pass, since many are looked at
_LEAST = 0.01  # of its low edge; the skirts of a needle can reach less
_TESTED = 64  # peaks of the coherence, and as many frequencies that are evenly spaced


def _labels(model: "ChannelFit") -> list[str]:
    return list(model._names or map(str, range(model.channels)))


def _titles(model: "ChannelFit") -> list[str]:
    return list(model._names) or [f"channel {i}" for i in range(model.channels)]


def _listed(model: "ChannelFit", indices: np.ndarray) -> str:
    return findings.listing([_labels(model)[i] for i in indices])


def _beyond_note(lag: int, order: int) -> str:
    return (
        f"channels are related at a lag of {lag} samples, past the order, {order}, so their "
        "coherence may be too low; csd, coherence and transfer allow for one long delay"
    )


def _rows(model: "ChannelFit") -> dict[str, str]:
    order, linked = int(model.order_used), np.asarray(model.linked)
    rows = {
        "status": str(model.status),
        "model": f"{model.channels} channels; vector AR of order {order}",
    }
    if not linked.all():
        groups = [f"({_listed(model, np.flatnonzero(x))})" for x in np.unique(linked, axis=0)[::-1]]
        rows["groups"] = f"no relation was found between {findings.listing(groups)}"
    if model._delay is not None:
        rows["delay"] = f"the second channel was advanced by {model._delay} samples for the fit"
    if lag := int(model.lag_beyond):
        rows["limit"] = _beyond_note(lag, order)
    if model.outliers is not None:
        rows["outliers"] = f"{int(np.sum(model.outliers))} fitted across"
    return rows | findings.sentences(model, lambda index: _titles(model)[index[0]])


def _links(model: "ChannelFit", shown: Shown) -> list[str]:
    """A table of the pairs whose band leaves zero, each at the frequency where it does so most."""
    (fs, unit, tick), (i, j) = shown, np.nonzero(np.triu(model.linked, 1))
    if not len(i):
        return []
    freqs = np.fft.rfftfreq(bins.default_nfft(model.order), 1 / fs)
    coherence = np.asarray(model.coherence(freqs, fs))[:, i, j]
    highest = np.pad(coherence.max(1), 1, "reflect")
    peaks = highest[1:-1] * (highest[1:-1] >= np.maximum(highest[:-2], highest[2:]))
    count = min(_TESTED, 8 * _TESTED // model.channels)  # the band of many channels is costly
    tested = np.append(np.argsort(-peaks)[:count], np.arange(0, len(freqs), len(freqs) // count))
    low = np.asarray(model.coherence_band(freqs[tested], _SURE, fs)[0])[:, i, j]
    passed = np.argsort(-low.max(0), kind="stable")[: np.sum(low.max(0) >= _LEAST)]
    if not len(passed):
        return summary.aligned({"links": "none is certain: every band of coherence reaches zero"})
    labels = _labels(model)
    table = [("channels", "mean coherence", "surest", "at frequency", "period", "at least")]
    for k in passed[:_MAX_PAIRS]:
        curve, f = coherence[:, k], float(freqs[best := tested[low[:, k].argmax()]])
        where = f"{f:.3g}" + " Hz" * (unit == "Hz"), summary.period(f, f / 100, tick) if f else ""
        sizes = f"{curve.mean():.3f}", f"{curve[best]:.3f}"
        table.append(
            (f"{labels[i[k]]} and {labels[j[k]]}", *sizes, *where, f"{low[:, k].max():.3f}")
        )
    width = max(12, *(len(row[0]) for row in table))
    lines = [f"{{:>{width}}}{{:>16}}{{:>10}}{{:>15}}{{:>15}}{{:>10}}".format(*x) for x in table]
    more = len(passed) - _MAX_PAIRS
    return lines + [f"{'':<12} and {more} pairs that are less coherent"] * (more > 0)


def describe(model: "ChannelFit", fs: float) -> str:
    if model.shape:
        return summary.of_batch(model, f"models of {model.channels} channels")
    if lacks_estimate(code := int(model.status)):
        guilty = np.flatnonzero(np.asarray(model._posterior.codes) == code)
        named = f" from channel {_listed(model, guilty)}" * (0 < len(guilty) < model.channels)
        return f"No estimate{named}. {model.status}"
    shown = model._clock.shown(fs)
    rows = summary.aligned(_rows(model) | times.rows(model, shown))
    return "\n".join(rows + _links(model, shown))


def _chosen(
    model: "ChannelFit", channels: Sequence[int] | None, names: Sequence[str] | None
) -> dict:
    """The name of each channel to draw."""
    count, names = model.channels, _titles(model) if names is None else list(names)
    if len(names) != count:
        raise ValueError(f"names must have one for each of the {count} channels, not {len(names)}")
    channels = range(count) if channels is None else channels
    if not 1 <= len(channels) <= _MAX_PANELS:
        raise ValueError(f"a picture holds 1 to {_MAX_PANELS} channels; pick them with channels=")
    return {(i := checks.integer("a channel", x, 0, count - 1)): str(names[i]) for x in channels}


def draw(
    model: "ChannelFit",
    figure: "Figure | None",
    fs: float,
    level: float | None,
    log: bool,
    channels: Sequence[int] | None,
    names: Sequence[str] | None,
) -> np.ndarray:
    fs, unit, _ = model._clock.shown(fs)
    shown, grid = _chosen(model, channels, names), bins.Bins(bins.default_nfft(model.order))
    spectra, drawn = Binned(model, fs, grid, list(shown)), slice(int(log), None)
    density = np.einsum("iif->if", spectra.spectra()).real
    density[:, [0, -1]] *= 2  # these bins are half as wide
    freqs, density = spectra.freqs[drawn], 10 * np.log10(density[:, drawn])
    coherence, influence = (np.asarray(x(freqs, fs)) for x in (model.coherence, model.granger))
    band = None if level is None else np.array(model.coherence_band(freqs, level, fs))
    if figure is None:
        size = 1.5 + 2.4 * len(shown), 1 + 1.8 * len(shown)
        figure = cast("Figure", plots.pyplot().figure(figsize=size, layout="constrained"))
    axes = figure.subplots(len(shown), len(shown), sharex=True, squeeze=False)
    most = max(0.05, influence[:, list(shown)][..., list(shown)].max())
    plain = {"fontsize": "small", "parse_math": False, "usetex": False}
    for (row, i), (column, j) in itertools.product(enumerate(shown), repeat=2):
        ax = axes[row, column]
        if row == column:
            ax.plot(freqs, density[row], "k")
            # The margin keeps the slight ripple of a flat spectrum from filling the panel.
            ax.set_ylim(density[row].min() - 3, density[row].max() + 3)
            ax.set_title(f"{shown[i]}: spectrum (dB)", **plain)
        elif row < column:
            ax.plot(freqs, coherence[:, i, j], "C2")
            if band is not None:
                ax.fill_between(freqs, *band[:, :, i, j], color="C2", alpha=0.25, linewidth=0)
            ax.set_ylim(-0.02, 1.02)
            ax.set_title(f"{shown[i]}, {shown[j]}: coherence", **plain)
        else:
            for a, b in ((j, i), (i, j)):
                ax.plot(freqs, influence[:, b, a], label=f"{shown[a]} → {shown[b]}")
            labels = [x.get_label() for x in ax.lines]
            legend = ax.legend(ax.lines, labels, loc="upper right", fontsize="small")
            for text in legend.get_texts():
                text.update(plain)
            ax.set_ylim(-0.02 * most, 1.6 * most)  # the top is for the legend
            ax.set_title("influence (nats)", **plain)
        ax.set_xscale("log" if log else "linear")
        ax.margins(x=0)
    for ax in axes[-1]:
        ax.set_xlabel(plots.frequency_label(unit))
    return axes
