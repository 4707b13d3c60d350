"""The figures that the commands save. They use no window, and leave pyplot's state alone."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspec.api.cycles import Cycles
from jaxspec.channels.model import ChannelFit
from jaxspec.report.plots import LEGEND_ABOVE, require_matplotlib
from jaxspec.study import paper
from jaxspec.study.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _figure(width: float, height: float) -> "Figure":
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def file_format(path: Path) -> str:
    """The format that a path's ending names, if matplotlib can write it."""
    known, ending = _figure(1, 1).canvas.get_supported_filetypes(), path.suffix[1:].lower()
    if ending not in known or ending == "pgf":  # that one passes its text to LaTeX
        raise ValueError(f"cannot save a plot as {path.name!r}; end its name in .png, .svg or .pdf")
    return ending


def render(figure: "Figure", path: Path) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=file_format(path), dpi=110)
    return picture.getvalue()


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def spectrum(plot: Callable[..., "Axes"], title: str, unit: str, level: float) -> "Figure":
    figure = _figure(8, 4)
    ax = plot(figure.subplots(), level=level)
    ax.set_xlabel(f"frequency ({unit})", parse_math=False, usetex=False)
    title = f"{_short(title, 40)}, with a {100 * level:g}% band"
    ax.set_title(title, loc="left", parse_math=False, usetex=False)
    ax.margins(x=0)
    ax.grid(alpha=0.3)
    return figure


def matrix(model: ChannelFit, names: list[str], unit: str, style: dict) -> "Figure":
    figure = _figure(9, 5.5)
    for ax in model.plot(figure, names=[_short(x, 24) for x in names], **style)[-1]:
        ax.set_xlabel(f"frequency ({unit})", parse_math=False, usetex=False)
    return figure


def demo(time: np.ndarray, y: np.ndarray, cycles: Cycles, welch: tuple) -> "Figure":
    figure = _figure(10, 3.6)
    left, right = figure.subplots(1, 2)
    left.plot(time, y, "0.3", linewidth=1)
    left.set(xlabel="year", ylabel="sunspot number")
    right.plot(welch[0], 10 * np.log10(welch[1]), "C1", linewidth=1, label="Welch")
    right.set_xlabel("frequency (cycles per year)")
    cycles.plot(right, color="C0", label="jaxspec, with its 90% band")
    right.legend(**LEGEND_ABOVE)
    return figure


def priors(draws: dict[str, np.ndarray]) -> "Figure":
    figure = _figure(7, 4.5)
    axes = figure.subplots(len(draws), sharex=True)
    for ax, (name, b) in zip(axes, draws.items(), strict=True):
        ax.plot(b.T, linewidth=1)
        ax.set(title=f"{name} prior, λ = 1, β = 0.85", ylabel="coefficient $b_k$")
    axes[-1].set_xlabel("lag $k$")
    return figure


def example(record: paper.Example, results: Results) -> "Figure":
    figure = _figure(11, 4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    left.plot(record.angles, record.truth, "k", linewidth=2, label="truth")
    for name, density in record.spectra.items():
        left.plot(record.angles, density, label=f"{name}, df {record.df[name]:.1f}")
    left.axvline(paper.POLE_ANGLE, color="gray", linestyle="--")
    left.set(xlabel="frequency (radians per sample)", ylabel="power spectral density")
    left.set_title("The record with the median error")
    names = list(results)
    right.boxplot([s.df[~s.failed] for s in results.values()], tick_labels=names, sym=".")
    places = [names.index(name) + 1 for name in paper.PRINTED_DF]
    right.plot(places, list(paper.PRINTED_DF.values()), "rD", label="the paper's record")
    right.set(ylabel="degrees of freedom", title=f"{len(results['ME'].df):,} records")
    figure.legend(loc="outside lower center", ncols=7, frameon=False)
    return figure


def errors(results: Results, title: str) -> "Figure":
    figure = _figure(7, 4)
    ax = figure.subplots()
    labels = [f"{name}\n{np.sum(s.non_minimum_phase)} unstable" for name, s in results.items()]
    ax.boxplot([s.error[~s.failed] for s in results.values()], tick_labels=labels, sym="r+")
    ax.set(yscale="log", ylabel="relative squared error, e")
    ax.set_title(f"{title}, {len(results['ME'].df):,} runs")
    ax.grid(axis="y", alpha=0.3)
    return figure
