"""How often two periods show in a record that is too short for them to beat once."""

import argparse
from pathlib import Path

import numpy as np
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with star.npy")
    arguments = parser.parse_args()
    star = np.load(arguments.folder / "star.npy").astype(float).ravel()
    stretches = np.lib.stride_tricks.sliding_window_view(star, DAYS)[::10]
    rows = ([name, sum(resolves(*f(y)) for y in stretches)] for name, f in METHODS.items())
    table(["method", f"stretches of {len(stretches)} in which it shows both periods"], rows)
