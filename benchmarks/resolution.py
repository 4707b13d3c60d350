"""A picture of two periods that a record is too short to show in Welch's spectrum."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import jaxspec
from benchmarks.common import table

PERIODS, DAYS, NFFT = np.array([29.07, 23.98]), 100, 4096
METHODS = {
    "jaxspec.psd": lambda y: jaxspec.psd(y, nfft=NFFT),
    "Welch, with the longest segment": lambda y: signal.welch(y, nperseg=DAYS, nfft=NFFT),
    "the same, with no taper": lambda y: signal.welch(y, 1.0, "boxcar", DAYS, nfft=NFFT),
}


def resolves(f, density):
    """Whether each period has a peak within 5% that stands out by 3 dB."""
    peaks = f[signal.find_peaks(10 * np.log10(density), prominence=3)[0]]
    return (np.abs(peaks * PERIODS[:, None] - 1) < 0.05).any(1).all()


def draw(y, path):
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 2))
    left.plot(y, ".", color="0.3", markersize=4)
    left.set(xlabel="day", ylabel="brightness", title=f"A variable star, for {DAYS} days")
    for (name, method), colour in zip(METHODS.items(), ("C0", "C1", "0.65"), strict=True):
        f, density = method(y)
        right.plot(f, 10 * np.log10(density), colour, label=name, zorder=1 + (colour == "C0"))
    right.vlines(1 / PERIODS, -20, 60, "k", ":", linewidth=0.8, label="its known periods")
    right.set(xlim=(0.005, 0.1), ylim=(-20, 60), xlabel="cycles a day", ylabel="density, dB")
    right.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with star.npy")
    parser.add_argument("picture", metavar="PNG", help="of the first stretch")
    arguments = parser.parse_args()
    star = np.load(arguments.folder / "star.npy").astype(float).ravel()
    stretches = np.lib.stride_tricks.sliding_window_view(star, DAYS)[::10]
    rows = ([name, sum(resolves(*f(y)) for y in stretches)] for name, f in METHODS.items())
    table(["method", f"stretches of {len(stretches)} in which it shows both periods"], rows)
    draw(stretches[0], arguments.picture)
