"""`jaxspec demo`: the spectrum of the yearly sunspot record, beside Welch's."""

import argparse
from importlib import resources
from pathlib import Path

import jax
import numpy as np
from scipy import signal

from jaxspec.api.cycles import cycles
from jaxspec.cli import figures
from jaxspec.io.writing import check_writable, replacing

_SEGMENT = 128  # years, of Welch's estimate
_LEGEND = """\
A resonance is a rhythm whose phase drifts, and a line is a steady sinusoid. The frequency and the
width of the peak are in cycles per year. The power is the variance that the cycle adds, and the
false alarm is the chance that noise alone would show so strong a cycle."""


def run(args: argparse.Namespace) -> None:
    if args.plot:
        figures.file_format(args.plot)
        check_writable(args.plot)
    table = resources.files("jaxspec").joinpath("data/sunspots.csv").read_text("utf-8")
    years, counts = np.loadtxt(table.splitlines(), delimiter=",", skiprows=3, unpack=True)
    f, density = welch = signal.welch(counts, nperseg=_SEGMENT)
    top = f[density.argmax()]
    with jax.enable_x64(True):
        found = cycles(counts)
        period, error = found.period[0], found.frequency_error[0] * found.period[0] ** 2
        print(f"The yearly sunspot numbers, from {years[0]:.0f} to {years[-1]:.0f}\n")
        print(f"main period  {period:.1f} years, with a standard error of {error:.1f}")
        print(
            f"by Welch     {1 / top:.1f} years, on a grid with steps of {f[1] / top**2:.1f}, from "
            f"segments of {_SEGMENT} years"
        )
        print(f"\n{found}\n\n{_LEGEND}\n")
        path = args.plot or Path("sunspots.png")
        try:
            picture = figures.render(figures.demo(years, counts, found, welch), path)
            with replacing(path) as stream:
                stream.write(picture)
        except (ImportError, OSError) as error:
            if args.plot:
                raise
            print(f"The picture was not saved: {error}")
        else:
            print(f"The picture of both spectra is in {path}.")
