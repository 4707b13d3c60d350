"""Whether the default finds the known cycles of real records, and what its tools cost there.

It knows the records by their file names, and passes over any that the folder lacks.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import jaxspec
from benchmarks.common import interleaved, machine, table

# The rate, the row, the known frequencies, and how near to each a peak must lie.
RECORDS = {
    "soi_rec": (12, 1, [1.0], 0.02),
    "tide": (24, 0, [0.9295, 1.0027, 1.8960, 1.9323, 2.0, 3.8645, 3.9323], 0.005),
    "star": (1, 0, [1 / 29.07, 1 / 23.98], 0.0002),
    "temperature": (24, 0, [1.0, 2.0, 3.0], 0.005),
    "ecg": (360, 0, [1.24, 2.48, 60.0], 0.03),
    "eeg": (500, 4, [10.5], 0.2),
    "eeg64": (160, 0, [60.0], 0.2),
    "virgo": (4096, 0, [50.0], 0.05),
    "bearing": (48828, 0, [], 0),
}


def misses(found, freqs):
    """How far each known frequency lies from the nearest of the peaks or cycles found."""
    return np.abs(np.asarray(freqs)[:, None] - found.frequency).min(1, initial=np.inf)


def welch_lines(y, fs):
    """The lines that have a prominence of 10 dB in Welch's spectrum, and the width of its bins."""
    f, density = signal.welch(y, fs, nperseg=16384)
    return f[signal.find_peaks(10 * np.log10(density), prominence=10)[0]], f[1]


def comb(y, model, fs):
    lines, step = welch_lines(y, fs)
    miss = misses(model.peaks(fs), lines)
    return f"{np.sum(miss <= step)} of Welch's {len(lines)} lines have a peak within a bin"


def whiteness(y, model, fs):
    f, density = signal.welch(np.asarray(model.whiten(y)), fs, nperseg=8192)
    level = 10 * np.log10(density[(f > 20) & (f < 1800)] * fs / 2)
    return f"whitened, {np.sum(np.abs(level) > 3)} of {len(level):,} bins are off by over 3 dB"


def known(model, fs, freqs, tolerance):
    miss = misses(model.peaks(fs), freqs)
    return f"{np.sum(miss <= tolerance)} of {len(miss)} within {tolerance}; worst {miss.max():.2g}"


def costs(y, fs, folder):
    model = jaxspec.fit(y)
    freqs = np.linspace(0, fs / 2, 8 * model.order + 1)  # the default grid of psd
    calls = {
        "fit": lambda: jaxspec.fit(y),
        "summary": lambda: model.summary(fs),
        "band": lambda: model.band(freqs, 0.9, fs),
        "band_power": lambda: model.band_power(0, fs / 2, fs),
        "whiten": lambda: model.whiten(y),
        "save": lambda: model.save(folder / "model"),
    }
    times = interleaved(calls, 5)
    rows = ([name, f"{x:.3f}", f"{x / times['fit']:.2f}"] for name, x in times.items())
    table(["on virgo, warm", "seconds", "fits"], rows)


def draw(axes, name, y, model, fs):
    filled = np.nan_to_num(y - np.nanmean(y))
    f, density = signal.welch(filled, fs, "blackmanharris", min(len(y) // 3, 16384))
    for ax in axes:
        ax.plot(f, 10 * np.log10(density), color="0.65", linewidth=0.6)
        model.plot(ax, fs=fs, log=ax is axes[1], linewidth=0.7)
        ax.set(title=name, xlabel="", ylabel="dB")
    axes[1].set(xlim=(f[1], fs / 2))


def report(folder, picture):
    paths = [path for name in RECORDS if (path := folder / f"{name}.npy").exists()]
    if not paths:
        raise SystemExit(f"{folder} has none of {', '.join(f'{name}.npy' for name in RECORDS)}")
    figure, rows = Figure(figsize=(16, 2.3 * len(paths)), layout="constrained"), []
    for path, axes in zip(paths, figure.subplots(len(paths), 2, squeeze=False), strict=True):
        name, (fs, row, freqs, tolerance) = path.stem, RECORDS[path.stem]
        y = np.atleast_2d(np.load(path))[row].astype(float)
        model = jaxspec.fit(y, missing="gaps" if np.isnan(y).any() else "raise")
        found = [known(model, fs, freqs, tolerance)] if freqs else [comb(y, model, fs)]
        found += [whiteness(y, model, fs)] if name == "virgo" else []
        rows.append([name, f"{len(y):,}", model.order_used, model.status.name, "; ".join(found)])
        draw(axes, name, y, model, fs)
    table(["record", "N", "order", "status", "cycles"], rows)
    if picture:
        figure.savefig(picture, dpi=90)
    if (folder / "virgo.npy").exists():
        with tempfile.TemporaryDirectory() as scratch:
            costs(np.load(folder / "virgo.npy").astype(float).ravel(), 4096, Path(scratch))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of .npy records, as docs/accuracy.md lists")
    parser.add_argument("--plot", metavar="PNG", help="draw each spectrum beside Welch's")
    arguments = parser.parse_args()
    print(machine())
    report(arguments.folder, arguments.plot)
