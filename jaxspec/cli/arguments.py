"""The commands and their flags. Nothing here imports JAX or NumPy, so `--help` answers at once."""

import argparse
from collections.abc import Callable
from pathlib import Path

from jaxspec import __version__

# A test holds these to the library's own.
KERNELS = ("lattice", "auto", "di", "tc", "dc", "sharp", "resonant", "boosted")
UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
FALSE_ALARM = 0.01

Add = Callable[..., object]


def _column(add: Add) -> None:
    text = "a column's name, in any case, or its index from 0"
    add("--column", metavar="NAME", help=text)
    text = "the standard error of each sample, which is left out of the spectrum"
    add("--errors", metavar="COLUMN", help=text)


def _record(add: Add) -> None:
    add("file", metavar="FILE", nargs="?", default="-", help="a table, array or sound; - is stdin")
    add("--fs", type=float, metavar="HZ", help="the sampling rate (default: the format's, or 1)")
    add("--time", metavar="COLUMN", help="the times of the samples, which need not be even")
    text = "with dates, give cycles per this unit and not hertz: second to year"
    add("--unit", choices=UNITS, metavar="UNIT", help=text)
    add("--output", type=Path, metavar="CSV", help="write the table here, not to stdout")
    add("--plot", type=Path, metavar="IMAGE", help="save a picture (.png, .svg or .pdf)")
    add("--log", action="store_true", help="give the picture a logarithmic frequency axis")
    add("--order", type=int, help="the AR order (default: grows with the record)")
    trends = ["constant", "linear", "none"]
    add("--detrend", default="constant", choices=trends, help="what to remove (default: constant)")
    add("--outliers", action="store_true", help="find glitches, and estimate across them")
    add("--nfft", type=int, help="the size of the frequency grid")
    add("--level", type=float, default=0.9, help="the probability of the band (default: 0.9)")
    add(
        "--fill",
        action="append",
        default=[],
        metavar="VALUE",
        help="a value that marks a gap; repeatable",
    )
    add("--sheet", metavar="NAME", help="of a workbook, or its index from 0 (default: the first)")
    add("--skip", type=int, default=0, metavar="LINES", help="pass over this many lines at the top")
    add("--encoding", help="of a text file, such as cp1251 (default: detected)")
    add("--delimiter", help="one character, tab or space (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")


def _demo(add: Add) -> None:
    add("--plot", type=Path, metavar="IMAGE", help="the picture's path (default: sunspots.png)")


def _psd(add: Add) -> None:
    _column(add)
    text = "the prior (default: lattice)"
    add("--kernel", default=KERNELS[0], choices=KERNELS, help=text)
    _record(add)


def _cycles(add: Add) -> None:
    _column(add)
    text = "the share of records with no cycle that may list one (default: 0.01)"
    add("--false-alarm", type=float, default=FALSE_ALARM, metavar="P", help=text)
    add("--fmax", type=float, help="the highest frequency to list")
    _record(add)


def _coherence(add: Add) -> None:
    text = "two columns, by name or by index from 0 (default: the two that are not the time)"
    add("--columns", nargs=2, metavar=("X", "Y"), help=text)
    _record(add)


def _study(add: Add) -> None:
    add("--runs", type=int, default=100, help="records in each experiment (default: 100)")
    add("--seed", type=int, default=0, help="the root of all random numbers (default: 0)")
    add(
        "--output",
        type=Path,
        default=Path("jaxspec-study"),
        metavar="FOLDER",
        help="for the tables and figures (default: jaxspec-study)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


_COMMANDS = {
    "demo": (_demo, "estimate the spectrum of the bundled sunspot record"),
    "psd": (_psd, "estimate the spectrum of a record in a file"),
    "cycles": (_cycles, "list the significant cycles of a record in a file"),
    "coherence": (_coherence, "estimate the coherence of two columns of a file"),
    "study": (_study, "reproduce the paper's experiments"),
}


def parser() -> argparse.ArgumentParser:
    # Abbreviated flags are off, since a new flag would break the scripts that used one.
    found = argparse.ArgumentParser(
        "jaxspec", description="Kernel-based maximum-entropy spectra.", allow_abbrev=False
    )
    found.add_argument("--version", action="version", version=f"jaxspec {__version__}")
    commands = found.add_subparsers(dest="command", required=True)
    for name, (flags, text) in _COMMANDS.items():
        flags(
            commands.add_parser(name, help=text, description=text, allow_abbrev=False).add_argument
        )
    return found
