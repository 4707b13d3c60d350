"""The summary and the plot of a model of several channels."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxspec.channels.model import ChannelFit
from jaxspec.inputs import checks
from jaxspec.model import bins
from jaxspec.report import findings, plots, summary, times
from jaxspec.runtime.status import lacks_estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PAIRS, _MAX_PANELS = 8, 8


def _freqs(model: ChannelFit, fs: float) -> np.ndarray:
    return np.fft.rfftfreq(bins.default_nfft(model.order), 1 / fs)


def _numbers(indices: np.ndarray) -> str:
    return findings.listing([str(x) for x in indices])


def beyond_note(lag: int, order: int) -> str:
    return (
        f"channels are related at a lag of {lag} samples, past the order, {order}, so their "
        "coherence is too low; shift one of them, raise order, or decimate"
    )


def _rows(model: ChannelFit) -> dict[str, str]:
    order, linked = int(model.order_used), np.asarray(model.linked)
    rows = {
        "status": str(model.status),
        "model": f"{model.channels} channels; vector AR of order {order}",
    }
    if not linked.all():
        groups = [f"({_numbers(np.flatnonzero(x))})" for x in np.unique(linked, axis=0)[::-1]]
        rows["groups"] = f"no relation was found between {findings.listing(groups)}"
    if lag := int(model.lag_beyond):
        rows["limit"] = beyond_note(lag, order)
    if model.outliers is not None:
        rows["outliers"] = f"{int(np.sum(model.outliers))} fitted across"
    return rows | findings.sentences(model, lambda index: f"channel {index[0]}")


def describe(model: ChannelFit, fs: float) -> str:
    if model.shape:
        return summary.of_batch(model, f"models of {model.channels} channels")
    if lacks_estimate(code := int(model.status)):
        guilty = np.flatnonzero(np.asarray(model._posterior.codes) == code)
        named = f" from channel {_numbers(guilty)}" * (0 < len(guilty) < model.channels)
        return f"No estimate{named}. {model.status}"
    fs, unit, tick = shown = model._clock.shown(fs)
    lines = summary.aligned(_rows(model) | times.rows(model, shown))
    freqs, (i, j) = _freqs(model, fs), np.nonzero(np.triu(model.linked, 1))
    if len(i):
        coherence = np.asarray(model.coherence(freqs, fs))[:, i, j]
        table = [("channels", "mean coherence", "highest", "at frequency", "period")]
        for k in np.argsort(-coherence.max(0), kind="stable")[:_MAX_PAIRS]:
            curve, f = coherence[:, k], freqs[np.argmax(coherence[:, k])]
            where = (
                f"{f:.3g}" + " Hz" * (unit == "Hz"),
                summary.period(f, f / 100, tick) if f else "",
            )
            table.append(
                (f"{i[k]} and {j[k]}", f"{curve.mean():.3f}", f"{curve.max():.3f}", *where)
            )
        lines += ["{:>12}{:>16}{:>10}{:>15}{:>15}".format(*cells) for cells in table]
    if len(i) > _MAX_PAIRS:
        lines.append(f"{'':<12} and {len(i) - _MAX_PAIRS} pairs whose highest coherence is lower")
    return "\n".join(lines)


def _chosen(count: int, channels: Sequence[int] | None, names: Sequence[str] | None) -> dict:
    """The name of each channel to draw."""
    names = [f"channel {i}" for i in range(count)] if names is None else list(names)
    if len(names) != count:
        raise ValueError(f"names must have one for each of the {count} channels, not {len(names)}")
    channels = range(count) if channels is None else channels
    if not 1 <= len(channels) <= _MAX_PANELS:
        raise ValueError(f"a picture holds 1 to {_MAX_PANELS} channels; pick them with channels=")
    return {(i := checks.integer("a channel", x, 0, count - 1)): str(names[i]) for x in channels}


def draw(
    model: ChannelFit,
    figure: "Figure | None",
    fs: float,
    level: float | None,
    log: bool,
    channels: Sequence[int] | None,
    names: Sequence[str] | None,
) -> np.ndarray:
    fs, unit, _ = model._clock.shown(fs)
    shown, freqs = _chosen(model.channels, channels, names), _freqs(model, fs)[int(log) :]
    density = 10 * np.log10(2 * np.diagonal(np.real(model.spectrum(freqs, fs)), 0, 1, 2))
    coherence, influence = (np.asarray(x(freqs, fs)) for x in (model.coherence, model.granger))
    band = None if level is None else np.array(model.coherence_band(freqs, level, fs))
    if figure is None:
        size = 1.5 + 2.4 * len(shown), 1 + 1.8 * len(shown)
        figure = cast("Figure", plots.pyplot().figure(figsize=size, layout="constrained"))
    axes = figure.subplots(len(shown), len(shown), sharex=True, squeeze=False)
    most = max(0.05, 1.05 * influence[:, list(shown)][..., list(shown)].max())
    plain = {"fontsize": "small", "parse_math": False, "usetex": False}
    for (row, i), (column, j) in itertools.product(enumerate(shown), repeat=2):
        ax = axes[row, column]
        if row == column:
            ax.plot(freqs, density[:, i], "k")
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
            for text in ax.legend(ax.lines, [x.get_label() for x in ax.lines]).get_texts():
                text.update(plain)
            ax.set_ylim(-0.02 * most, most)
            ax.set_title("influence (nats)", **plain)
        ax.set_xscale("log" if log else "linear")
        ax.margins(x=0)
    for ax in axes[-1]:
        ax.set_xlabel(plots.frequency_label(unit))
    return axes
