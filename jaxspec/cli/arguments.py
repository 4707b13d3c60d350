"""The commands and their flags. Nothing here imports JAX or NumPy, so `--help` answers at once."""

import argparse
from collections.abc import Callable
from pathlib import Path

from jaxspec import __version__

# A test holds these to the library's own.
KERNELS = ("lattice", "auto", "di", "tc", "dc", "sharp", "resonant", "boosted", "ss")
UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
FALSE_ALARM = 0.01

Add = Callable[..., object]
Parser = argparse.ArgumentParser

_ABOUT = """\
Estimate the power spectrum of a time series, with nothing to tune.

examples:
  jaxspec demo
  jaxspec psd data.csv --fs 100 --plot spectrum.png --output spectrum.csv
  jaxspec cycles data.csv --time date --column level

the common flags (jaxspec COMMAND --help lists them all):
  --column NAME   the column to analyse
  --fs HZ         the sampling rate
  --time COLUMN   the column of times, in place of --fs
  --plot IMAGE    save a picture
  --output CSV    save the table"""


def _common(parser: Parser, choose: Callable[[Add], None]) -> Add:
    add = parser.add_argument_group("common flags").add_argument
    text = "a table, workbook, array or recording (default: standard input)"
    add("file", metavar="FILE", nargs="?", default="-", help=text)
    choose(add)
    add("--fs", type=float, metavar="HZ", help="the sampling rate (default: the file's own, or 1)")
    text = "the times or dates of the samples, even or not; none takes the rows as they stand"
    add("--time", metavar="COLUMN", help=text)
    add("--plot", type=Path, metavar="IMAGE", help="save a picture (.png, .svg or .pdf)")
    add("--output", type=Path, metavar="CSV", help="save the table in this file")
    return add


def _one_column(add: Add) -> None:
    text = "the column to analyse, by name or by index from 0 (default: the only one of samples)"
    add("--column", metavar="NAME", help=text)


def _two_columns(add: Add) -> None:
    text = "two columns, by name or by index from 0 (default: the only two of samples)"
    add("--columns", nargs=2, metavar=("X", "Y"), help=text)


def _estimate(parser: Parser, errors: bool = True) -> Add:
    add = parser.add_argument_group("the estimate").add_argument
    text = "with dates, give cycles per second, minute, hour, day, week, month or year"
    add("--unit", choices=UNITS, metavar="UNIT", help=text)
    trends = ["constant", "linear", "none"]
    text = "the trend to remove (default: constant, which is the mean)"
    add("--detrend", default="constant", choices=trends, help=text)
    add("--outliers", action="store_true", help="find glitches, and treat them as missing")
    if errors:
        text = "the standard error of each sample; that noise is left out of the spectrum"
        add("--errors", metavar="COLUMN", help=text)
    text = "the probability that the band holds the true value (default: 0.9)"
    add("--level", type=float, default=0.9, metavar="P", help=text)
    add("--log", action="store_true", help="give the picture a logarithmic frequency axis")
    add("--nfft", type=int, metavar="N", help="the size of the frequency grid, as in SciPy")
    text = "the order of the autoregressive model (default: it grows with the record)"
    add("--order", type=int, metavar="N", help=text)
    return add


def _reading(parser: Parser) -> None:
    add = parser.add_argument_group("if the file is not read as it should be").add_argument
    text = "a value that marks a missing sample; it can be repeated; none keeps even -999"
    add("--fill", action="append", default=[], metavar="VALUE", help=text)
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by index from 0")
    add("--skip", type=int, default=0, metavar="LINES", help="pass over this many lines at the top")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1251")
    add("--delimiter", metavar="MARK", help="between columns: one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def _demo(parser: Parser) -> None:
    text = "where to save the picture (default: sunspots.png)"
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help=text)


def _psd(parser: Parser) -> None:
    _common(parser, _one_column)
    text = f"lattice, the default estimator; or, for the paper's, one of {', '.join(KERNELS[1:])}"
    _estimate(parser)("--kernel", default=KERNELS[0], choices=KERNELS, metavar="NAME", help=text)
    _reading(parser)


def _cycles(parser: Parser) -> None:
    add = _common(parser, _one_column)
    text = "the accepted chance that pure noise lists a cycle (default: 0.01)"
    add("--false-alarm", type=float, default=FALSE_ALARM, metavar="P", help=text)
    add("--fmax", type=float, metavar="F", help="the highest frequency to search")
    _estimate(parser)
    _reading(parser)


def _coherence(parser: Parser) -> None:
    _common(parser, _two_columns)
    _estimate(parser, errors=False)
    _reading(parser)


def _study(parser: Parser) -> None:
    add = parser.add_argument
    add("--runs", type=int, default=100, help="simulated records in each experiment (default: 100)")
    add("--seed", type=int, default=0, help="the seed of all random numbers (default: 0)")
    text = "for the scores and the figures (default: jaxspec-study)"
    add("--output", type=Path, default=Path("jaxspec-study"), metavar="FOLDER", help=text)
    text = "the precision of the fits (default: float64)"
    add("--dtype", choices=("float64", "float32"), default="float64", help=text)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


# The flags of each command, what it does, and the arguments of an example.
_COMMANDS = {
    "demo": (_demo, "show the spectrum of the sunspot record, beside Welch's", "--plot demo.png"),
    "psd": (
        _psd,
        "estimate the power spectral density of a record in a file",
        "data.csv --fs 100 --plot spectrum.png --output spectrum.csv",
    ),
    "cycles": (
        _cycles,
        "list the significant cycles of a record in a file",
        "data.csv --time date --column level --unit year",
    ),
    "coherence": (
        _coherence,
        "estimate the coherence of two columns of a file",
        "data.csv --columns input output --fs 100 --plot pair.png",
    ),
    "study": (_study, "reproduce the experiments of Zorzi's paper", "--runs 1000"),
}


def parser() -> Parser:
    # Abbreviated flags are off, since a new flag would break the scripts that used one.
    style = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
    found = Parser("jaxspec", "%(prog)s COMMAND [flags]", _ABOUT, **style)
    found.add_argument("--version", action="version", version=f"jaxspec {__version__}")
    commands = found.add_subparsers(
        title="commands", prog="jaxspec", dest="command", required=True, metavar="COMMAND"
    )
    for name, (flags, text, example) in _COMMANDS.items():
        usage = f"%(prog)s {'FILE ' * example.startswith('data')}[flags]"
        about = f"{text[0].upper()}{text[1:]}.\n\nexample:\n  jaxspec {name} {example}"
        flags(commands.add_parser(name, help=text, usage=usage, description=about, **style))
    return found
